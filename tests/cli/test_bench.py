"""That the bench measures and adds up. How fast this computer is does not matter here."""

import json

import pytest

from rtclean.cli import run_command
from rtclean.cli.bench import display
from rtclean.cli.bench.command import plan
from rtclean.cli.bench.measure import summary_row
from rtclean.cli.bench.processes import Shape
from rtclean.methods import DEFAULT_METHOD
from tests.release.surface import missing_from_report
from tests.service.running import Command
from tests.sources.drivers.emulators import Sender, eeg, outlet, unique


def test_a_sweep_gives_a_table_json_and_a_plot(tmp_path):
    case = ["--method", "savgol", "--channels", 3, "--sfreq", 200, "--chunk", 5, "--duration", 1.5]
    with Command("bench", *case, "--report", tmp_path / "b.json", "--plot", tmp_path / "b.svg") as bench:
        assert bench.finish() == 0, bench.output
    assert all(word in bench.output for word in ("relay", "3/200/5", "jitter", "transport", "group delay"))
    assert "savgol: 3 channels, 200 Hz, chunks of 5" in (tmp_path / "b.svg").read_text(encoding="utf-8")
    report = json.loads((tmp_path / "b.json").read_text())
    assert missing_from_report("bench", report) == []
    relay, savgol = report["cases"]
    assert (report["version"], relay["method"], relay["delay_ms"]) == (1, "relay", 0)
    assert 0 < report["group_delay_ms"]["10"] < report["group_delay_ms"]["5"]
    for row in (relay, savgol):
        ages = row["age_ms"]
        assert row["delay_ms"] < ages["p50"] <= ages["p95"] <= ages["p99"] <= ages["max"]
        assert (row["dropped"], row["mean_ms"]["chunk"]) == (0, 10)
    # A backlog adds to this part, so its exact value is tested on a simulated clock, in test_loop.py.
    assert savgol["mean_ms"]["delay"] > savgol["delay_ms"] - 5 and savgol["delay_ms"] > 30
    assert relay["memory_mb"] > 10 and savgol["mean_ms"]["compute"] > 0


@pytest.mark.parametrize(
    ("p99", "dropped", "bypassed", "verdict", "words"),
    [
        (89, 0, 0, "yes", "keeps up in every case"),
        (91, 0, 0, "late", "m is sometimes late"),
        (89, 1, 0, "no", "m does not keep up"),
        (89, 0, 1, "no", "m does not keep up"),
    ],
)
def test_the_verdict_and_the_parts_of_the_age(p99, dropped, bypassed, verdict, words):
    observed = {"age_ms": {"mean": 55, "p99": p99}, "dropped": dropped}
    report = {"delay_ms": 60, "samples_bypassed": bypassed, "mean_ms": {"held": 52, "compute": 1}}
    row = summary_row("m", Shape(8, 200, 5), observed, report)
    assert row["mean_ms"] == {"chunk": 10, "delay": 42, "compute": 1, "transport": 2}
    assert row["keeps_up"] == verdict and words in display.conclusion([row])[0]


def test_the_default_sweep_spans_real_amplifiers_and_a_given_one_is_a_grid():
    cases = plan((), [], [], [], 5)
    assert {8, 64, 256} <= {shape.channels for shape in cases}
    assert {128, 1000, 2400} <= {shape.sfreq for shape in cases}
    assert all(DEFAULT_METHOD in methods for methods in cases.values())
    assert plan(["rls"], [8, 16], [500], [], 2) == {Shape(n, 500, 2, 2): ["rls"] for n in (8, 16)}


def test_the_age_of_a_running_stream(tmp_path):
    name = unique()
    with Sender(outlet(name), eeg(256 * 120, 2), 256, size=16, stamp=lambda times: times - 5):
        assert run_command(["bench", f"lsl:{name}", "--duration", "1", "--report", f"{tmp_path}/b.json"]) == 0
    found = json.loads((tmp_path / "b.json").read_text())["stream"]
    assert (found["channels"], found["sfreq"], found["unix_stamps"]) == (2, 256, False)
    assert 5020 < found["age_ms"]["p50"] < 6000


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--channels 8;64", "numbers with commas"),
        ("--channels 5000", "5000 channels"),
        ("--chunk 0", "A chunk holds"),
        ("--method rsl", "Unknown method"),
        ("--method rls --n-refs 0", "needs reference channels"),
        ("--plot b.gif", ".png"),
        ("--duration nan", "--duration"),
        ("sim", "lsl:NAME"),
        ("lsl:amp --method rls", "measured as it is"),
    ],
)
def test_a_mistake_exits_with_2_before_anything_is_measured(capsys, arguments, words):
    assert run_command(["bench", *arguments.split()]) == 2
    out, error = capsys.readouterr()
    assert words in error and "Measuring" not in out
