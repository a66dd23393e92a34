import csv
import errno
from datetime import UTC, datetime

import edfio
import mne
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from rtclean import UserError
from rtclean.channels.names import Channel
from rtclean.io import Recording, load_signal, open_recording
from rtclean.io.recording import chunks_of
from rtclean.io.writing import write_recording
from tests.io import samples

CHANNELS = (Channel("C3", "EEG", "µV"), Channel("HEOG", "EOG", "µV"), Channel("Counter", "misc"))
MARKERS = [(0, "start"), (10, 'Rückfuß, "links"'), (10, "0"), (11, "13"), (12, "13"), (13, "13")]
START = datetime(2024, 5, 15, 12, 0, 53, tzinfo=UTC)


def made(n=1001, sfreq=256.0, markers=MARKERS, channels=CHANNELS):
    data = np.c_[np.random.default_rng(0).normal(0, 20, (n, 2)), np.arange(n) % 256]
    return data, Recording(sfreq, channels, n, chunks_of(data), list(markers), start=START)


@pytest.mark.parametrize(("suffix", "error"), [("csv", 1e-6), ("edf", 0.002), ("fif", 1e-5), ("FIF", 1e-5)])
@pytest.mark.parametrize(
    ("n", "sfreq"), [(1001, 256.0), (1024, 256.0), (997, 160.0), (700, 250.5), (14, 500.0)]
)
def test_what_is_written_reads_back(tmp_path, monkeypatch, suffix, error, n, sfreq):
    monkeypatch.setattr("rtclean.io.recording._VALUES_PER_CHUNK", 1)
    data, recording = made(n, sfreq)
    path = tmp_path / f"a.{suffix}"
    assert write_recording(path, recording) == []
    assert list(tmp_path.iterdir()) == [path]
    eeg = load_signal(path)
    assert (eeg.sfreq, eeg.ch_names, eeg.refs) == (sfreq, ("C3", "HEOG"), ("HEOG",))
    assert sorted(eeg.markers) == sorted(MARKERS)
    np.testing.assert_allclose(eeg.data, data[:, :2], atol=error)
    np.testing.assert_array_equal(open_recording(path).read()[:, 2], data[:, 2])


def test_edfio_reads_our_edf(tmp_path):
    data, recording = made(1000, 250.0)
    recording.durations = {(0, "start"): 1.5}
    write_recording(tmp_path / "a.edf", recording)
    edf = edfio.read_edf(tmp_path / "a.edf")
    assert (edf.labels, edf.duration, edf.is_continuous) == (("C3", "HEOG", "Counter"), 4, True)
    assert (edf.startdate, edf.starttime) == (START.date(), START.time())
    assert edf.annotations[0] == edfio.EdfAnnotation(0, 1.5, "start")
    assert edf.signals[0].physical_dimension == "uV"
    np.testing.assert_allclose(edf.signals[0].data, data[:, 0], atol=0.002)


def test_what_edf_cannot_hold_is_said(tmp_path):
    channels = (Channel("A very long name, Ä", "EEG", "µV"), CHANNELS[1], Channel("Timestamp", "time"))
    data, recording = made(channels=channels)
    data[5, :2], data[:, 2] = (np.nan, 2e5), 1.7e9
    notes = " ".join(write_recording(tmp_path / "a.edf", recording))
    for said in ("left out: Timestamp", "as 0 in: A very", "as A very long name.", "1 µV in: HEOG"):
        assert said in notes
    assert open_recording(tmp_path / "a.edf").read()[5] == pytest.approx([0, 2e5], abs=2)


def test_what_fif_cannot_hold_is_said(tmp_path):
    channels = (Channel("Stirn-ä", "EEG", "µV"), Channel("Stirn-a", "EEG", "µV"), CHANNELS[2])
    data, recording = made(markers=[(3, "左手"), (5, "a:b")], channels=channels)
    recording.start = datetime(2050, 1, 1, tzinfo=UTC)
    (note,) = write_recording(tmp_path / "a.fif", recording)
    assert note == "Renamed to fit FIF: Stirn-ä as Stirn-a, Stirn-a as Stirn-a-2."
    eeg = load_signal(tmp_path / "a.fif")
    assert (eeg.ch_names, eeg.markers) == (("Stirn-a", "Stirn-a-2"), recording.markers)
    np.testing.assert_allclose(eeg.data, data[:, :2], atol=1e-5)


def test_markers_that_fif_moves_are_counted(tmp_path):
    info = mne.create_info(["Cz"], 1000, "eeg")
    raw = mne.io.RawArray(np.zeros((1, 100)), info, first_samp=36_000_000, verbose="error")
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    recording = open_recording(tmp_path / "a_raw.fif")
    recording.markers = [(sample, f"{sample}") for sample in range(10, 18)]
    (note,) = write_recording(tmp_path / "b.fif", recording)
    moved = set(open_recording(tmp_path / "b.fif").markers) - set(recording.markers)
    assert f"move {len(moved)} late" in note


def test_fif_keeps_unix_times(tmp_path):
    data, recording = made(channels=(*CHANNELS[:2], Channel("Timestamp", "time")))
    data[:, 2] = 1.7e9 + np.arange(len(data)) / 256
    write_recording(tmp_path / "a.fif", recording)
    np.testing.assert_array_equal(open_recording(tmp_path / "a.fif").read()[:, 2], data[:, 2])


def test_fif_keeps_positions_bad_channels_durations_and_its_first_sample(tmp_path):
    samples.fif(tmp_path / "a_raw.fif", bads=["Cz"])
    write_recording(tmp_path / "b_raw.fif", open_recording(tmp_path / "a_raw.fif"))
    a, b = (mne.io.read_raw_fif(tmp_path / f"{name}_raw.fif", verbose="error") for name in "ab")
    assert (b.first_samp, b.info["bads"], b.get_channel_types()) == (777, ["Cz"], ["eeg", "eeg", "eog"])
    np.testing.assert_allclose(b.info["chs"][0]["loc"][:3], [-0.06, 0, 0.06])
    np.testing.assert_allclose(b.annotations.onset, a.annotations.onset)
    assert list(b.annotations.duration) == [0.5, 0.5]
    np.testing.assert_array_equal(b.get_data(), a.get_data())


def test_a_fif_too_long_for_one_file_is_split_and_reads_back(tmp_path, monkeypatch):
    save = mne.io.BaseRaw.save
    monkeypatch.setattr(mne.io.BaseRaw, "save", lambda *a, **k: save(*a, **k, split_size=1_200_000))
    data, recording = made(30_000)
    write_recording(tmp_path / "a.fif", recording)
    assert (tmp_path / "a-2.fif").exists()
    np.testing.assert_allclose(load_signal(tmp_path / "a.fif").data, data[:, :2], atol=1e-5)


@given(
    markers=st.lists(st.tuples(st.integers(0, 5), st.text(max_size=6) | st.sampled_from(["0", "NA", "1.0"])))
)
@example(markers=[(1, "=1+1"), (2, "'@x"), (3, "-1"), (4, '["a"]'), (5, "a\nb")])
def test_any_marker_survives_csv_and_none_is_a_formula(tmp_path, markers):
    channels = (Channel("=cmd()", "EEG", "µV"), Channel("a,b", "EEG", "µV"), CHANNELS[2])
    markers.sort(key=lambda marker: marker[0])
    write_recording(tmp_path / "a.csv", made(20, markers=markers, channels=channels)[1], overwrite=True)
    eeg = load_signal(tmp_path / "a.csv")
    assert (eeg.ch_names, eeg.markers) == (("=cmd()", "a,b"), markers)
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as file:
        assert not any(cell.startswith(("=", "@")) for row in csv.reader(file) for cell in row)


@pytest.mark.parametrize("suffix", ["csv", "edf", "fif"])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, suffix):
    data, recording = made()

    def chunks():
        yield data[:500]
        raise OSError(errno.ENOSPC, "No space left on device")

    recording.chunks = chunks
    path = tmp_path / f"a.{suffix}"
    path.write_text("old")
    with pytest.raises(UserError, match="--overwrite"):
        write_recording(path, recording)
    with pytest.raises(UserError, match="No space left"):
        write_recording(path, recording, overwrite=True)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
