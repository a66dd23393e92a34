"""A channel that its file marks as bad is left out by every command, and stays marked."""

import json
from contextlib import closing
from pathlib import Path

import mne
import numpy as np
import pytest

from rtclean.cli import run_command
from rtclean.decoding.calibration import Calibration
from rtclean.io import load_signal, open_recording
from rtclean.settings import load_settings
from tests.decoding.signals import MOTOR, SFREQ, imagery_run
from tests.helpers import EEG, clenching

DATA = clenching(10, 250, n_refs=0)[0]
DATA[1500:1750, 4] += np.random.default_rng(0).normal(0, 300, 250)
GOOD = tuple(name for name in EEG if name != "C4")


def save(path, data, names, sfreq, bads, markers=()):
    raw = mne.io.RawArray(data.T * 1e-6, mne.create_info(list(names), sfreq, "eeg"), verbose="error")
    raw.info["bads"] = bads
    for sample, text in markers:
        raw.annotations.append(sample / sfreq, 0, text)
    raw.save(path, verbose="error")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("bad_raw.fif", DATA, EEG, 250, ["C4"])


def test_the_others_come_out_as_with_ignore(capsys):
    save("plain_raw.fif", DATA, EEG, 250, [])
    assert run_command(["clean", "plain_raw.fif", "-o", "ignored.fif", "--ignore", "C4"]) == 0
    assert run_command(["clean", "bad_raw.fif", "-o", "out.fif"]) == 0
    assert "marks them as bad: C4." in capsys.readouterr().out
    np.testing.assert_array_equal(load_signal("out.fif").data, load_signal("ignored.fif").data)
    raw = mne.io.read_raw("out.fif", verbose="error")
    assert raw.info["bads"] == ["C4"]
    np.testing.assert_allclose(raw.get_data("C4")[0] * 1e6, DATA[:, 4], atol=1e-3)


@pytest.mark.parametrize("flags", [[], ["--decimate", "2"], ["--labels", "A,B,C,D,E,F,G,H"]])
def test_the_mark_lasts_through_edf_and_back_to_fif(flags):
    assert run_command(["clean", "bad_raw.fif", "-o", "out.edf", "--method", "none", *flags]) == 0
    assert run_command(["clean", "out.edf", "-o", "out.fif", "--method", "none"]) == 0
    raw = mne.io.read_raw("out.fif", verbose="error")
    assert (raw.info["bads"], raw.get_channel_types()) == ([raw.ch_names[4]], ["eeg"] * 8)


def test_a_csv_keeps_the_channel_in_microvolts_and_the_loss_of_the_mark_is_said(capsys):
    assert run_command(["clean", "bad_raw.fif", "-o", "out.csv", "--method", "none"]) == 0
    assert "--ignore C4" in capsys.readouterr().out
    np.testing.assert_allclose(open_recording("out.csv").read()[:, 4], DATA[:, 4], atol=1e-3)


def test_every_reader_leaves_it_out_unless_it_is_named():
    assert load_signal("bad_raw.fif").ch_names == GOOD
    with closing(load_settings().feed("file:bad_raw.fif")) as feed:
        assert feed.open().ch_names == GOOD
    run_command(["check", "bad_raw.fif", "--report", "check.json"])
    assert tuple(json.loads(Path("check.json").read_text())["channels"]) == GOOD
    assert load_signal("bad_raw.fif", load_settings(flags={"eeg": "C3,C4"}).input).ch_names == ("C3", "C4")


def test_a_calibration_leaves_out_what_any_of_its_files_marks(capsys):
    for seed, bads in enumerate(([], ["F3"])):
        run = imagery_run(seed=seed)
        save(f"{seed}_raw.fif", run.data, MOTOR, SFREQ, bads, run.markers)
    command = "calibrate imagery 0_raw.fif 1_raw.fif -o c.json --method car --no-electrodes"
    assert run_command(command.split()) == 0
    assert list(Calibration.load("c.json").channels) == [name for name in MOTOR if name != "F3"]
    assert "run SOURCE --method car --ignore F3" in capsys.readouterr().out
