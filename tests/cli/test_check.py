import json
import os
import signal

import numpy as np
import pytest

from rtclean.cli import run_command
from rtclean.service import check
from rtclean.sources.drivers import lsl as lsl_driver
from tests.helpers import EEG, clenching
from tests.service.running import Command
from tests.sources.drivers.emulators import outlet, push_past, unique

HEALTHY = clenching(8, 256, 8, 0)[0]
HUMMING = HEALTHY + np.outer(800 * np.sin(2 * np.pi * 60 / 256 * np.arange(len(HEALTHY))), np.arange(8) == 2)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, data in (("healthy", HEALTHY), ("hum", HUMMING), ("short", HEALTHY[:300])):
        np.savez(name, data=data, sfreq=256, ch_names=EEG)
    return tmp_path


def test_a_file_gives_a_report_and_an_exit_status(folder, capsys):
    assert run_command(["check", "healthy.npz"]) == 0
    assert run_command(["check", "file:hum.npz", "--report", "r.json"]) == 1
    channels = json.loads((folder / "r.json").read_text())["channels"]
    verdicts = {name: found["verdict"] for name, found in channels.items()}
    assert verdicts == dict.fromkeys(EEG, "ok") | {"C3": "hum"}
    assert channels["C3"]["hum_uv"] == pytest.approx(800 / np.sqrt(2), rel=0.02)
    assert f"C3: {channels['C3']['advice']}" in capsys.readouterr().out


def test_a_files_name_may_hold_a_colon_and_duration_limits_what_is_judged(folder):
    name = "at 10:30.npz" if os.name == "posix" else str(folder / "late.npz")
    np.savez(name, data=np.vstack([HEALTHY, HUMMING]), sfreq=256, ch_names=EEG)
    assert run_command(["check", name]) == 1
    assert run_command(["check", name, "--duration", "7.5", "--report", "r.json"]) == 0
    assert json.loads((folder / "r.json").read_text())["seconds"] == 7


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "Name a source"),
        ("short.npz", "at least 2 s"),
        ("nope.edf", "nope.edf"),
        ("lls:amp", "Unknown source"),
        ("sim --duration 0.5", "at least 2 s"),
        ("hum.npz --report hum.npz --overwrite", "is the source"),
    ],
)
def test_a_mistake_exits_with_2(folder, capsys, arguments, words):
    assert run_command(["check", *arguments.split()]) == 2
    assert words in capsys.readouterr().err


def test_a_cleaned_signal_is_refused_since_its_hum_is_hidden(folder, capsys):
    assert run_command(["clean", "hum.npz", "-o", "cleaned.edf", "--method", "savgol"]) == 0
    assert run_command(["check", "cleaned.edf"]) == 2
    assert "Check the raw source" in capsys.readouterr().err


def test_a_source_that_sends_nothing_is_no_pass(monkeypatch, capsys):
    monkeypatch.setattr(lsl_driver, "SEARCHES_S", (0.1, 0.2))
    monkeypatch.setattr(check, "MAX_SILENCE_S", 0.3)
    amplifier = outlet(unique(), EEG)
    assert run_command(["check", f"lsl:{amplifier.get_info().name()}", "--wait", "60"]) == 2
    assert "No electrode can be judged" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_watching_follows_the_cap_and_ends_with_its_last_verdict():
    amplifier = outlet(name := unique(), EEG)
    with Command("check", f"lsl:{name}", "--watch", "--wait", 60, "--stall", 60) as watching:
        watching.expect("Ctrl-C stops")
        push_past(amplifier, HUMMING)
        watching.expect("7 ok; hum: C3")
        push_past(amplifier, HEALTHY)
        watching.expect("8 ok")
        watching.process.send_signal(signal.SIGINT)
        assert watching.finish() == 0
