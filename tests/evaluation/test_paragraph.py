"""The paragraph for a paper says what really ran."""

import re

import numpy as np
import pytest

from rtclean import __version__
from rtclean.cli import run_command
from rtclean.evaluation.comparison import compare
from rtclean.evaluation.page import paragraph
from rtclean.evaluation.paragraph import Run, methods_paragraph, run_as_live
from rtclean.evaluation.scene import load_stretch, set_scene
from rtclean.io import open_recording
from rtclean.offline.cleaner import OfflineCleaner
from rtclean.provenance import Provenance
from rtclean.settings import load_settings
from rtclean.signal import Signal
from tests.helpers import EEG, REFS, clenching

SFREQ = 128
SIGNAL = Signal(clenching(16, SFREQ)[0], SFREQ, (*EEG, *REFS), tuple(REFS))
FLAGS = {"refs": ",".join(REFS)}


def text_of(*assignments, **flags):
    return methods_paragraph([[run_as_live(SIGNAL, load_settings(None, flags, assignments))]])


def evaluated(file, method):
    settings = load_settings(flags=FLAGS)
    return paragraph(compare(set_scene(load_stretch(str(file), settings), settings), [method]))


def cleaned(folder, *flags):
    np.savez(folder / "a.npz", data=SIGNAL.data, sfreq=SFREQ, ch_names=SIGNAL.ch_names)
    file = folder / "clean_raw.fif"
    assert (
        run_command(["clean", str(folder / "a.npz"), "-o", str(file), "--refs", FLAGS["refs"], *flags]) == 0
    )
    return file


def test_a_chain_has_its_order_its_settings_and_the_band_in_use():
    text = text_of("rls.taps=3", "prefilter.low=0.5", method="rls,car", mains=50)
    assert f"causally, as in live use, with rtclean {__version__} at 128 Hz" in text
    assert "from 0.5 to 57.6 Hz (order 2 at each edge, forwards only). Mains hum was notched at 50 Hz" in text
    assert "rls followed by car (rls.taps = 3; given the reference channels Jaw, Neck, HEOG)" in text


def test_nothing_is_claimed_that_did_not_run():
    text = text_of(method="none", prefilter=False)
    assert "No band-pass or notch" in text and "No method of artifact removal" in text
    assert "%" not in text
    assert "No lasting mains notch" in text_of("prefilter.notch_width=0", method="none", mains=50)


def test_offline_cleaning_and_the_model_are_named():
    settings = load_settings()
    cleaner = settings.cleaner(256, EEG, (), kind=OfflineCleaner)
    text = methods_paragraph([[Run.of(cleaner, 256, None, settings)]])
    assert "processed offline" in text and "0.1 to 100 Hz" in text and "forwards and backwards" in text
    name, digest = cleaner.provenance.model.split("@")
    assert f"wiener-net (model {name}, SHA-256 starting {digest})" in text


def test_the_share_of_time_is_that_which_clean_marks(tmp_path):
    spans = open_recording(cleaned(tmp_path, "--method", "rls", "--as-live")).history.spans
    marked = sum(stop - start for start, stop in spans) / SIGNAL.duration
    stated = re.search(r"cleaned ([\d.]+)% of the time \(16 s", evaluated(tmp_path / "a.npz", "rls"))
    assert 0.2 < marked < 0.9
    assert float(stated[1]) == pytest.approx(100 * marked, abs=0.1)


def test_an_earlier_cleaning_is_told_apart_from_this_one(tmp_path):
    file = cleaned(tmp_path, "--method", "rls", "--set", "prefilter.high=40")
    now, earlier, filters, *_ = re.split(r"\. ", evaluated(file, "median"))
    assert "causally" in now
    assert "already been processed offline" in earlier and "0.1 to 40 Hz" in earlier and "rls" in earlier
    assert "0.1 to 57.6 Hz" in filters and "forwards only" in filters


def test_what_holds_for_some_recordings_says_how_many():
    run = run_as_live(SIGNAL, load_settings(flags={"method": "none"}))
    other = run.model_copy(update={"earlier": Provenance("unheard-of", "true", settings="{")})
    text = methods_paragraph([[run], [run], [other]])
    assert "3 EEG recordings" in text
    assert "In 1 recording, the input had already been processed" in text
    assert "with a band-pass filter and unheard-of" in text
