"""High rates, and calibrations that name channels and markers as their files spell them."""

import json
from pathlib import Path

import numpy as np
import pytest

from rtclean.cli import run_command
from rtclean.io import load_signal
from tests.decoding.signals import MOTOR, SFREQ, imagery_run, marked, save
from tests.helpers import EEG, clenching
from tests.io import samples


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        assert run_command(line.split()) == 0

    return run


def decoded_accuracy(run, arguments):
    run(f"decode imagery {arguments} --calibration c.json --report scores.json --overwrite")
    return json.loads(Path("scores.json").read_text())["window_accuracy"]


@pytest.mark.parametrize(
    ("sfreq", "flags", "expected"), [(5000, "", 1000), (16384, "", 1024), (5000, "--method none", 5000)]
)
def test_a_high_rate_is_lowered_only_for_a_method_that_needs_it(run, sfreq, flags, expected):
    data = np.random.default_rng(0).normal(0, 20, (3 * sfreq, 3))
    samples.npz("a.npz", data, sfreq=sfreq, onsets=[sfreq], labels=["go"])
    run(f"clean a.npz -o out.csv {flags}")
    cleaned = load_signal("out.csv")
    assert (cleaned.sfreq, cleaned.duration, cleaned.markers) == (expected, 3, [(expected, "go")])


@pytest.mark.parametrize("flags", ["", "--decimate 1"])
def test_a_fast_file_is_decoded_with_its_own_calibration(run, flags):
    slow, factor = imagery_run(each=3), 2560 // SFREQ
    fast = marked(slow.data.repeat(factor, axis=0), [(at * factor, text) for at, text in slow.markers])
    save("a.npz", fast, MOTOR, 2560)
    run(f"calibrate imagery a.npz -o c.json --no-electrodes {flags}")
    assert decoded_accuracy(run, "a.npz") > 90


def test_a_calibration_keeps_a_channel_and_markers_as_it_spelt_them(run):
    names = ["VEO", *MOTOR[1:]]
    plain = imagery_run(each=3)
    typed = [(at, f"Comment/{text}") for at, text in plain.markers]
    typed += [(at + SFREQ, "SyncStatus/Sync On") for at, _ in plain.markers]
    save("plain.npz", plain, names)
    save("typed.npz", marked(plain.data, typed), names)
    classes = "--classes Comment/left=L,Comment/right=R"
    run(f"calibrate imagery plain.npz -o c.json --no-electrodes --eeg {','.join(names)} {classes}")
    stored = json.loads(Path("c.json").read_text())
    assert "VEO" in stored["channels"]
    Path("c.json").write_text(json.dumps(stored | {"markers": {"Comment/left": "L", "Comment/right": "R"}}))
    assert decoded_accuracy(run, "plain.npz") == decoded_accuracy(run, "typed.npz") > 90


def test_an_ica_calibration_keeps_its_channels(run):
    names = [*EEG[:3], "VEO"]
    samples.npz("a.npz", clenching(32, 250, n_eeg=4, n_refs=0)[0], ch_names=names)
    run(f"calibrate ica a.npz -o ica.json --eeg {','.join(names)}")
    run("clean a.npz -o plain.csv --model ica.json")
    run(f"clean a.npz -o named.csv --model ica.json --eeg {','.join(names)}")
    assert Path("plain.csv").read_bytes() == Path("named.csv").read_bytes()
