"""`rtclean run --record`, in a process of its own."""

import json
from contextlib import closing

import numpy as np
import psutil
import pytest
import pyxdf

from rtclean import Cleaner
from rtclean.cli import run_command
from rtclean.io import load_signal
from rtclean.sources import lsl
from tests.helpers import EEG, clenching, stream
from tests.io import samples
from tests.service.running import PATIENT, Command, Reader
from tests.sources.drivers.emulators import unique, wait_until


def recording(source, path, *flags):
    return Command("run", source, "--name", unique(), "--record", path, *flags, python=PATIENT)


def by_kind(path):
    streams, _ = pyxdf.load_xdf(path)
    return {s["info"]["desc"][0]["rtclean"][0]["kind"][0]: s for s in streams}


def test_cleaning_the_recorded_raw_stream_gives_the_recorded_clean_one(tmp_path):
    samples.npz(tmp_path / "in.npz", samples.DATA[:650])
    with recording(f"file:{tmp_path / 'in.npz'}", tmp_path / "a.xdf", "--method", "rls") as run:
        assert run.finish() == 0
    eeg, streams = load_signal(tmp_path / "a.xdf"), by_kind(tmp_path / "a.xdf")
    np.testing.assert_array_equal(eeg.data, samples.DATA[:650])
    assert (eeg.refs, eeg.markers) == (("HEOG",), samples.MARKERS)
    again = stream(Cleaner(eeg.sfreq, eeg.ch_names, eeg.refs, "rls"), eeg.data)
    np.testing.assert_allclose(streams["clean"]["time_series"], again, atol=1e-4)
    np.testing.assert_array_equal(streams["clean"]["time_stamps"], streams["raw"]["time_stamps"])


def test_clean_as_live_gives_what_the_service_publishes(tmp_path):
    source, data = tmp_path / "in.npz", clenching(3, 250, n_refs=0, first=2.2)[0]
    data[100:110, 2] = np.nan
    samples.npz(source, data, ch_names=EEG)
    with recording(f"file:{source}", tmp_path / "a.xdf") as run:
        assert run.finish() == 0
    assert run_command(["clean", str(source), "-o", str(tmp_path / "out.csv"), "--as-live"]) == 0
    published = by_kind(tmp_path / "a.xdf")["clean"]["time_series"]  # float32
    np.testing.assert_allclose(load_signal(tmp_path / "out.csv").data, published, atol=1e-4)
    assert published[600:].std() < 0.8 * data[600:].std()


def test_raw_and_clean_are_written_as_they_come_and_outlast_a_kill(tmp_path):
    """That a kill loses at most a second is tested in test_recorder.py, on the recorder's own clock."""

    def both_reach(timestamp):
        streams = by_kind(tmp_path / "a.xdf")
        return all(
            kind in streams and (streams[kind]["time_stamps"] > timestamp).any() for kind in ("raw", "clean")
        )

    with recording("sim", tmp_path / "a.xdf", "--method", "none") as run:
        run.expect("Ready")
        later = lsl.local_clock() + 1
        wait_until(lambda: both_reach(later))
        run.process.kill()
    assert both_reach(later)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="needs a limit on another process's files")
def test_a_full_disk_stops_the_recording_and_not_the_stream(tmp_path):
    flags = ["--method", "none", "--report", tmp_path / "report.json"]
    with recording("sim", tmp_path / "a.xdf", *flags) as run:
        name = run.expect("Ready").split()[3]
        psutil.Process(run.process.pid).rlimit(psutil.RLIMIT_FSIZE, (30_000, 30_000))
        run.expect("Recording stopped")
        with closing(Reader(name)) as reader:
            reader.take(300)
        run.process.terminate()
        assert run.finish() == 0
    report, clean = json.loads((tmp_path / "report.json").read_text()), by_kind(tmp_path / "a.xdf")["clean"]
    assert report["samples_out"] == report["samples_in"]
    assert "Recording stopped" in report["recording_error"]
    assert report["samples_out"] > len(clean["time_stamps"]) + report["sfreq"]
