"""`rtclean calibrate ica`: its page, and an operator's review."""

import json
import re
import shlex
from base64 import b64decode
from xml.etree import ElementTree

import numpy as np
import pytest

from rtclean import Cleaner
from rtclean.cli import run_command
from tests.evaluation.layout import assert_nothing_is_lost, skip_drawing
from tests.helpers import band_noise, rms, stream

NAMES, SFREQ = ["Fp1", "<b>&", "Cz", "O1"], 128


def recording():
    """(data, its blinks, its steady 21 Hz line). The rule removes the first and keeps the second."""
    rng, n = np.random.default_rng(0), 30 * SFREQ
    blinks = np.outer(np.tile(np.append(np.zeros(344), 250 * np.hanning(40)), 10), [1, 0.3, 0.1, 0.02])
    line = np.outer(np.sin(2 * np.pi * 21 / SFREQ * np.arange(n)), [5, 5, 30, 10])
    line += np.outer(band_noise(rng, n, 1, SFREQ, 2, 8), [0.5, 0.5, 3, 1])
    brain = band_noise(rng, n, 2, SFREQ, 2, 8) @ [[1, 8, 2, 1], [1, 1, 3, 9]]
    return brain + blinks + line, blinks, line


def calibrate(*words):
    return run_command(["calibrate", "ica", *map(str, words)])


def cleaned(model):
    return stream(Cleaner(SFREQ, NAMES, model=model, prefilter=False), recording()[0])


def cards(page):
    return re.findall(r"<h3>Component (\d+) <span class=\w+>([^<]*)", page.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ica")
    np.savez(folder / "a.npz", data=recording()[0], sfreq=SFREQ, ch_names=NAMES)
    # Behind this filter the blink splits into two components, and one of them is doubtful.
    flags = ["--set", "prefilter.low=1", "--set", "prefilter.notch_order=1"]
    assert calibrate(folder / "a.npz", "-o", folder / "ica.json", *flags) == 0
    return folder


def test_the_page_shows_every_component_and_the_doubtful_one_first(folder, browser):
    eye, kept = "removed as eye, by the rule", "kept, by the rule"
    assert cards(folder / "ica.html") == [("3", eye), ("1", eye), ("2", kept), ("4", kept)]
    page = (folder / "ica.html").read_text(encoding="utf-8")
    figures = [ElementTree.fromstring(b64decode(svg)) for svg in re.findall(r'base64,([^"]+)"', page)]
    assert len(figures) == 4 * 3
    assert "<b>" not in page
    assert_nothing_is_lost(browser, folder / "ica.html")


def test_a_review_needs_no_recording_and_can_be_undone(folder, tmp_path):
    data, blinks, line = recording()
    first, changed, undone = folder / "ica.json", tmp_path / "changed.json", tmp_path / "undone.json"
    assert calibrate(first, "--remove", "2", "--keep", "1,3", "-o", changed) == 0
    assert rms(data - cleaned(changed) - line) < 0.2 * rms(line)  # steady, so a gate would never open on it
    assert rms(data - cleaned(first) - blinks) < 0.5 * rms(blinks)
    assert [(c["number"], c["decided_by"]) for c in json.loads(changed.read_text())["artifacts"]] == [
        (2, "operator")
    ]
    assert calibrate(changed, "--remove", "1,3", "--keep", "2", "-o", undone) == 0
    np.testing.assert_array_equal(cleaned(undone), cleaned(first))
    assert not list(tmp_path.glob("*.html"))


def test_a_review_with_the_recording_draws_the_page_and_does_not_refit(folder, tmp_path, monkeypatch):
    skip_drawing(monkeypatch)
    fields = json.loads((folder / "ica.json").read_text())
    last = next(c for c in fields["kept"] if c["number"] == 4)
    last["mixing"] = [1.0, 2.0, 3.0, 4.0]
    (tmp_path / "in.json").write_text(json.dumps(fields))
    assert (
        calibrate(tmp_path / "in.json", folder / "a.npz", "--remove", "4", "-o", tmp_path / "out.json") == 0
    )
    assert ("4", "removed, by the operator") in cards(tmp_path / "out.html")
    page = (tmp_path / "out.html").read_text(encoding="utf-8")
    assert re.search(r"ica \(model out.json, .*\) cleaned [\d.]+% of the time", page)
    assert "removes 3 of its 4 components. An operator decided on 1" in page
    assert json.loads((tmp_path / "out.json").read_text())["artifacts"][-1]["mixing"] == [1, 2, 3, 4]


def test_blinks_that_the_rule_cannot_place_are_doubtful_and_its_own_page_is_replaced(
    folder, tmp_path, capsys
):
    (tmp_path / "ica.html").write_bytes((folder / "ica.html").read_bytes())
    assert calibrate(folder / "a.npz", "--labels", "a,b,c,d", "-o", tmp_path / "ica.json") == 0
    assert "Doubtful, and worth a look: 1." in capsys.readouterr().out
    assert cards(tmp_path / "ica.html")[0] == ("1", "kept, by the rule")


def test_a_review_without_the_recording_leaves_no_page_with_old_verdicts(folder, tmp_path, capsys):
    for name in ("ica.json", "ica.html"):
        (tmp_path / name).write_bytes((folder / name).read_bytes())
    (tmp_path / "old.html").write_bytes((folder / "ica.html").read_bytes())
    (tmp_path / "mine.html").write_text("mine")
    for output in ("old.json", "mine.json", "ica.copy"):
        assert calibrate(tmp_path / "ica.json", "--keep", "1", "-o", tmp_path / output, "--overwrite") == 0
    assert sorted(page.name for page in tmp_path.glob("*.html")) == ["ica.html", "mine.html"]
    assert "old.html, which showed the old verdicts" in capsys.readouterr().out


def printed(after, output):
    """The words of the command that follows this text, without the program."""
    return shlex.split(output.split(after)[1].splitlines()[0])[1:]


def test_the_printed_commands_carry_all_that_the_calibration_needs(tmp_path, monkeypatch, capsys):
    skip_drawing(monkeypatch)
    monkeypatch.chdir(tmp_path)
    np.savez("a.npz", data=np.repeat(recording()[0], 2, axis=0), sfreq=2 * SFREQ, ch_names=NAMES)
    needed = ["--mains", "50", "--set", "ica.gate=false", "--set", "prefilter.low=1.0"]
    needed += ["--refs", "Fp1", "--ignore", "O1", "--decimate", "2"]
    assert calibrate("a.npz", "-o", "ica.json", "--method", "ica", "--set", "ica.components=3", *needed) == 0
    output = capsys.readouterr().out
    assert printed("Use it with: ", output) == [
        "run",
        "SOURCE",
        "--method",
        "ica",
        "--model",
        "ica.json",
        *needed,
    ]

    assert run_command(printed("To change a verdict: ", output)) == 0
    usage = printed("Use it with: ", capsys.readouterr().out)
    assert usage[2:] == ["--method", "ica", "--model", "reviewed.json", *needed]
    assert run_command(["clean", "a.npz", "-o", "clean.csv", *usage[2:]]) == 0


def test_a_rate_that_a_live_source_would_lose_is_kept_by_the_printed_command(folder, tmp_path, capsys):
    fields = json.loads((folder / "ica.json").read_text()) | {"sfreq": 4800}
    (tmp_path / "fast.json").write_text(json.dumps(fields))
    assert calibrate(tmp_path / "fast.json", "-o", tmp_path / "out.json") == 0
    assert printed("Use it with: ", capsys.readouterr().out)[-2:] == ["--decimate", "1"]


def test_a_settings_file_may_hold_what_only_other_commands_use(folder, tmp_path, capsys):
    (tmp_path / "lab.toml").write_text('method = "rls"\n[rls]\ntaps = 4\n[ica]\nevery = 5')
    assert calibrate(folder / "ica.json", "--config", tmp_path / "lab.toml", "-o", tmp_path / "out.json") == 0
    assert printed("Use it with: ", capsys.readouterr().out)[2:-1] == ["--method", "ica", "--model"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("ica.json --remove 9 -o new.json", "no component 9. They are numbered from 1 to 4"),
        ("ica.json --remove 2 --keep 2 -o new.json", "both removed and kept"),
        ("ica.json --keep eyes -o new.json", "numbers of components"),
        ("ica.json --remove 2 -o ica.json --overwrite", "is under review"),
        ("old.json --keep 1 -o new.json", "too old to review"),
        ("ica.json a.npz --ignore Cz -o new.json", "Missing from this signal: Cz"),
        ("a.npz -o mine.json", "mine.html exists"),
        ("a.npz -o new.html", "both name one file"),
        ("a.npz --sfreq 512 -o new.json", "needs 10 s of signal or more, and the recording has 7.5"),
        ("a.npz --method car -o new.json", "--method has no effect"),
        ("a.npz --model ica.json -o new.json", "--model has no effect"),
        ("a.npz --no-prefilter --mains 50 -o new.json", "--mains has no effect"),
        ("a.npz --no-prefilter --set prefilter.low=1 -o new.json", "prefilter.low has no effect"),
        ("a.npz --set rls.taps=4 -o new.json", "rls.taps has no effect"),
        ("a.npz --set ica.every=5 -o new.json", "ica.every has no effect"),
        ("ica.json a.npz --set ica.algorithm=infomax -o new.json", "ica.algorithm has no effect"),
        ("ica.json --unit mV -o new.json", "--unit has no effect"),
    ],
)
def test_a_mistake_exits_with_2_and_writes_nothing(folder, monkeypatch, capsys, words, message):
    monkeypatch.chdir(folder)
    (folder / "mine.html").write_text("mine")
    (folder / "old.json").write_text(
        json.dumps(json.loads((folder / "ica.json").read_text()) | {"version": 1})
    )
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert calibrate(*words.split()) == 2
    assert message in " ".join(capsys.readouterr().err.split())
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
