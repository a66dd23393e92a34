"""A recording with gaps, in pyxdf at its defaults and in rtclean."""

import numpy as np
import pytest
import pyxdf

from rtclean.channels.names import Channel
from rtclean.io import load_signal
from rtclean.io.xdf_gaps import GapFinder
from rtclean.io.xdf_writer import XdfStream, file_header
from rtclean.service.recorder import Recorder
from tests.sources.drivers.emulators import wait_until
from tests.timestamps.delivery import backdated, true_times

CHANNELS = (Channel("C3", "EEG", "µV"), Channel("C4", "EEG", "µV"))


def record(path, sfreq, stamps, data, cues):
    """`cues` are (stamp, text). Returns what pyxdf reads at its defaults, by name."""
    recorder = Recorder(path)
    signals = [recorder.declare(role, role, sfreq, CHANNELS) for role in ("raw", "clean", "quality")]
    markers = recorder.declare("cues", "markers")
    for stamp, text in cues:
        recorder.mark(markers, stamp, text)
    for rows in (slice(sfreq), slice(sfreq, None)):  # the first second shows how steady the stamps are
        for number in signals:
            recorder.push(number, data[rows], stamps[rows])
        wait_until(lambda: all(stream["samples"] for stream in recorder.contents()["streams"]))
    recorder.close()
    assert (recorder.error, recorder.dropped) == (None, 0)
    return {stream["info"]["name"][0]: stream for stream in pyxdf.load_xdf(path)[0]}


def stretches(stamps, sfreq, size):
    """Through a finder, `size` samples at a time."""
    finder, found = GapFinder(sfreq, 1), []
    for at in range(0, len(stamps), size):
        part = stamps[at : at + size]
        found += finder.split([(part, part[:, None])], last=at + size >= len(stamps))
    np.testing.assert_array_equal(np.concatenate([stretch.stamps for stretch in found]), stamps)
    return found


@pytest.mark.parametrize(
    ("sfreq", "losses"),
    [(256, {3000: 128}), (256, {900: 1, 2000: 499, 2520: 30, 4000: 700}), (1000, {5: 40, 4000: 999})],
)
def test_markers_stay_on_their_samples_and_rtclean_reads_only_what_was_measured(tmp_path, sfreq, losses):
    lost = np.concatenate([np.arange(at, at + count) for at, count in losses.items()])
    stamps = np.delete(true_times(30, sfreq), lost)
    data = np.random.default_rng(0).normal(0, 20, (len(stamps), 2))
    rows = range(1, len(stamps), 97)
    held = record(tmp_path / "a.xdf", sfreq, stamps, data, [(stamps[row], "cue") for row in rows])

    def nearest(signal, markers):  # as EEGLAB places its events
        return [np.abs(held[signal]["time_stamps"] - at).argmin() for at in held[markers]["time_stamps"]]

    for signal in ("raw", "clean"):
        np.testing.assert_allclose(
            held[signal]["time_series"][nearest(signal, "cues")], data[rows], rtol=1e-6
        )
    assert held["rtclean-gaps"]["time_series"] == [["boundary"]] * 2 * len(losses)
    edges = np.reshape(nearest("raw", "rtclean-gaps"), (-1, 2))
    filled = np.concatenate([np.arange(start + 1, stop) for start, stop in edges])
    np.testing.assert_array_equal(np.delete(held["raw"]["time_series"], filled, axis=0), data)
    assert (held["quality"]["time_series"][filled] == 1).all()

    eeg = load_signal(tmp_path / "a.xdf")
    np.testing.assert_array_equal(eeg.data, data)
    assert eeg.markers == [(row, "cue") for row in rows]
    assert list(eeg.gaps) == (np.flatnonzero(np.diff(stamps) > 1.5 / sfreq) + 1).tolist()


@pytest.mark.parametrize("true_rate", [512, 509])
@pytest.mark.parametrize(("size", "jitter"), [(1, 1e-4), (16, 1e-3), (32, 3e-3)])
def test_a_loss_in_unsteady_stamps_is_filled_and_a_late_chunk_is_not(true_rate, size, jitter):
    times = np.delete(true_times(30, true_rate), slice(8192, 8192 + 256))
    stamps = backdated(times, 512, size, jitter)[0]
    stamps[4096:4160] = np.linspace(stamps[4159] - 0.02, stamps[4159], 64)
    (gap,) = (stretch.gap for stretch in stretches(stamps, 512, 96) if stretch.gap)
    assert gap.start == stamps[8191] and len(gap.stamps) == pytest.approx(256, abs=1)


@pytest.mark.parametrize("stamps", [true_times(8, 128), np.full(999, np.nan), np.arange(999) // 30 * 0.12])
def test_stamps_at_another_rate_or_without_sense_hold_no_gaps(stamps):
    assert not any(stretch.gap for stretch in stretches(stamps, 256, 50))


def test_samples_without_stamps_are_real_in_another_programs_file(tmp_path):
    stream, stamps = XdfStream(1, "amp", "clean", 250, CHANNELS), true_times(2, 250)
    data = np.random.default_rng(0).normal(0, 20, (500, 2)).astype("f4")
    chunks = stream.samples(stamps[:250], data[:250]) + stream.samples(stamps[250:], data[250:], filled=True)
    (tmp_path / "a.xdf").write_bytes(file_header().replace(b"rtclean", b"another") + stream.header() + chunks)
    np.testing.assert_array_equal(load_signal(tmp_path / "a.xdf").data, data)
