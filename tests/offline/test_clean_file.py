"""A cleaned file says what was done."""

import hashlib
import json

import edfio
import mne
import numpy as np
import pytest

from rtclean import __version__
from rtclean.cli import run_command
from rtclean.io import load_signal, open_recording
from rtclean.methods.spatial import CommonAverage
from rtclean.provenance import Provenance, is_offline
from tests.helpers import EEG, ROOT, clenching
from tests.io import samples

DATA, _, DURING = clenching(16, 250, n_refs=0)
DATA += 30 * np.sin(2 * np.pi * 60 * np.arange(len(DATA)) / 250)[:, None]
MARKERS = [(0, "2"), (1000, "1"), (1300, "2"), (2100, "1")]


def clean(source, target, *flags):
    assert run_command(["clean", str(source), "-o", str(target), *flags]) == 0
    return mne.io.read_raw(target, verbose="error") if target.suffix != ".csv" else None


@pytest.fixture
def source(tmp_path):
    samples.npz(tmp_path / "in.npz", DATA, ch_names=EEG, onsets=[0, 1000, 1300, 2100], labels=[2, 1, 2, 1])
    return tmp_path / "in.npz"


def stated(raw):
    texts = [*raw.annotations.description, raw.info["description"] or ""]
    (text,) = [text for text in texts if text.startswith("rtclean:settings ")]
    return json.loads(text.partition(" ")[2])


def spans(raw):
    marked = np.zeros(raw.n_times, bool)
    for span in raw.annotations:
        if span["description"] == "rtclean:cleaned":
            marked[slice(*raw.time_as_index([span["onset"], span["onset"] + span["duration"]]))] = True
    return marked


@pytest.mark.parametrize("suffix", ["edf", "fif"])
def test_mne_reads_the_band_the_cleaning_and_its_spans_and_drops_no_epoch(source, suffix):
    out = source.with_name(f"out.{suffix}")
    raw = clean(source, out, "--set", "prefilter.low=0.5", "--set", "wiener-net.strength=1.5")
    assert (raw.info["highpass"], raw.info["lowpass"]) == (0.5, 100)
    about = stated(raw)
    digest = hashlib.sha256((ROOT / "models" / "wiener-net.onnx").read_bytes()).hexdigest()[:12]
    assert (about["version"], about["method"], about["mode"]) == (__version__, "wiener-net", "offline")
    assert (about["model"], about["settings"]["wiener-net.strength"]) == (f"wiener-net.onnx@{digest}", 1.5)
    assert spans(raw)[DURING].mean() > 0.9 and spans(raw)[~DURING].mean() < 0.3
    epochs = mne.Epochs(raw, tmin=0, tmax=0.2, baseline=None, verbose="error").drop_bad(verbose="error")
    assert not any(epochs.drop_log) and len(epochs[["1", "2"]]) == 4

    back = load_signal(out)
    assert (back.markers, back.provenance.method) == (MARKERS, "wiener-net")
    again = clean(out, source.with_name(f"again.{suffix}"), "--method", "none", "--set", "prefilter.high=40")
    assert (again.info["highpass"], again.info["lowpass"]) == (0.5, 40)
    assert (stated(again)["method"], stated(again)["model"]) == ("wiener-net,none", about["model"])
    assert np.mean(spans(again) != spans(raw)) < 0.01
    clean(out, source.with_name("out.csv"), "--method", "none")
    assert open_recording(source.with_name("out.csv")).markers == MARKERS


def test_an_edf_header_states_the_filters_of_the_channels_that_got_them(source):
    out = source.with_name("out.edf")
    raw = clean(source, out, "--method", "none", "--refs", "Fp1", "--set", "prefilter.high=200")
    edf = edfio.read_edf(out)
    assert edf.local_recording_identification.endswith(f"rtclean_{__version__} method=none")
    assert edf.get_signal("Fp1").prefiltering == ""
    assert edf.get_signal("Oz").prefiltering.startswith("HP:0.1Hz LP:112.5Hz N:60Hz zero-phase order=2 ")
    assert list(raw.annotations.description) == ["2", "1", "2", "1"]


@pytest.mark.parametrize(("flags", "band"), [([], (0.1, 70)), (["--decimate", "2"], (0.1, 50))])
def test_with_no_prefilter_the_band_is_the_sources_own_or_the_decimators(tmp_path, flags, band):
    filters = {"C3": "HP:0.1Hz LP:70Hz", "EMG": "HP:10Hz LP:70Hz"}
    signals = [edfio.EdfSignal(DATA[:, 0], 250, label=name, prefiltering=f) for name, f in filters.items()]
    edfio.Edf(signals).write(tmp_path / "in.edf")
    raw = clean(tmp_path / "in.edf", tmp_path / "out.fif", "--method", "none", "--no-prefilter", *flags)
    assert (raw.info["highpass"], raw.info["lowpass"]) == pytest.approx(band)
    assert (stated(raw)["prefilter"], len(raw.annotations)) == ("false", 0)


def test_a_change_of_level_across_a_gap_does_not_ring(tmp_path):
    rows = np.delete(np.arange(4000), np.r_[2048:2100])
    data = np.c_[np.random.default_rng(0).normal(0, 5, len(rows)) + 300 * (rows > 2048), rows % 256]
    samples.npz(tmp_path / "in.npz", data, ch_names=["Cz", "Counter"])
    clean(tmp_path / "in.npz", tmp_path / "out.csv", "--method", "none")
    assert np.abs(load_signal(tmp_path / "out.csv").data).max() < 40


@pytest.mark.parametrize("suffix", ["edf", "fif"])
@pytest.mark.parametrize("method", ["none", "car"])
def test_a_file_states_that_it_was_cleaned_offline_even_after_another_cleaning(source, suffix, method):
    live, offline, twice = (source.with_name(f"{name}.{suffix}") for name in ("live", "offline", "twice"))
    clean(source, live, "--method", method, "--as-live")
    clean(source, offline, "--method", method)
    clean(offline, twice, "--method", "savgol", "--as-live")
    chains = [Provenance.stated_in(open_recording(path).description) for path in (live, offline, twice)]
    assert [is_offline(provenance) for provenance in chains] == [False, True, True]


@pytest.mark.parametrize(("suffix", "flags"), [("edf", []), ("fif", ["--as-live"])])
def test_doubts_are_printed_and_annotated_and_never_become_markers(
    source, capsys, monkeypatch, suffix, flags
):
    process = CommonAverage.process

    def doubting(stage, x):
        stage.doubt = "Too loud, for now: relax." if np.abs(x).max(initial=0) > 1000 else ""
        return process(stage, x)

    monkeypatch.setattr(CommonAverage, "process", doubting)
    data = DATA.copy()
    data[1500:2250, 0] += 2000 * np.sin(np.arange(750))
    samples.npz(source, data, ch_names=EEG, onsets=[0, 1000, 1300, 2100], labels=[2, 1, 2, 1])
    out = source.with_name(f"out.{suffix}")
    clean(source, out, "--method", "car", "--no-prefilter", *flags)
    assert "Warning: In doubt from 6.0 to 9.0 s: Too loud, for now: relax." in capsys.readouterr().out
    again = clean(out, source.with_name(f"again.{suffix}"), "--method", "none")
    (doubt,) = [found for found in again.annotations if found["description"].startswith("rtclean:doubt")]
    assert doubt["description"] == "rtclean:doubt Too loud, for now: relax."
    assert (doubt["onset"], doubt["duration"]) == pytest.approx((6, 3), abs=0.02)
    assert load_signal(out).markers == MARKERS


def test_the_filters_are_printed_and_so_is_what_could_not_be_cleaned(source, capsys):
    clean(source, source.with_name("out.csv"), "--set", "prefilter.low=0.5")
    said = capsys.readouterr().out
    assert "from 0.5 to 100 Hz, with zero phase. Notches: 60 Hz." in said and "Not cleaned" not in said
    samples.npz(source, DATA[:375], ch_names=EEG, onsets=None, labels=None)
    clean(source, source.with_name("short.csv"))
    assert "Warning: Not cleaned from 0.0 to 1.5 s" in capsys.readouterr().out


def test_a_dropout_of_all_channels_is_named_once(tmp_path, capsys):
    data = DATA.copy()
    data[2000:2250] = np.nan
    samples.npz(tmp_path / "in.npz", data, ch_names=EEG)
    clean(tmp_path / "in.npz", tmp_path / "out.csv", "--method", "none")
    assert "not EEG in the output: every channel (1 s)." in capsys.readouterr().out
