"""`rtclean run --record`, in a process of its own."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from uuid import uuid4

import numpy as np
import psutil
import pytest
import pyxdf

from rtclean import Cleaner
from rtclean.cli import run_command
from rtclean.io import load_signal
from rtclean.sources import lsl
from tests.helpers import EEG, ROOT, clenching, stream
from tests.io import samples


@contextmanager
def recording(source, path, *flags):
    """The service's process, once it is ready."""
    command = [sys.executable, "-m", "rtclean", "run", source, "--name", uuid4().hex, "--record", path]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "errors": "replace"}
    with subprocess.Popen([*command, *flags], cwd=ROOT, **pipes) as child:
        try:
            wait_for_line(child, "Ready")
            yield child
        finally:
            child.kill()


def wait_for_line(child, words):
    assert any(words in line for line in child.stdout)


def by_kind(path):
    streams, _ = pyxdf.load_xdf(path)
    return {s["info"]["desc"][0]["rtclean"][0]["kind"][0]: s for s in streams}


def test_cleaning_the_recorded_raw_stream_gives_the_recorded_clean_one(tmp_path):
    samples.npz(tmp_path / "in.npz", samples.DATA[:650])
    with recording(f"file:{tmp_path / 'in.npz'}", tmp_path / "a.xdf", "--method", "rls") as child:
        child.communicate()
    assert child.returncode == 0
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
    with recording(f"file:{source}", tmp_path / "a.xdf") as child:
        child.communicate()
    assert run_command(["clean", str(source), "-o", str(tmp_path / "out.csv"), "--as-live"]) == 0
    published = by_kind(tmp_path / "a.xdf")["clean"]["time_series"]  # float32
    np.testing.assert_allclose(load_signal(tmp_path / "out.csv").data, published, atol=1e-4)
    assert published[600:].std() < 0.8 * data[600:].std()


def test_after_a_kill_raw_and_clean_reach_to_the_last_second(tmp_path):
    with recording("sim", tmp_path / "a.xdf", "--method", "none") as child:
        time.sleep(2.5)
        killed = lsl.local_clock()
        child.kill()
    streams = by_kind(tmp_path / "a.xdf")
    for kind in ("raw", "clean"):
        assert streams[kind]["time_stamps"][-1] > killed - 1


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="needs a limit on another process's files")
def test_a_full_disk_stops_the_recording_and_not_the_stream(tmp_path):
    flags = ["--method", "none", "--report", tmp_path / "report.json"]
    with recording("sim", tmp_path / "a.xdf", *flags) as child:
        psutil.Process(child.pid).rlimit(psutil.RLIMIT_FSIZE, (30_000, 30_000))
        wait_for_line(child, "Recording stopped")
        time.sleep(1.5)
        child.terminate()
        child.communicate()
    report, clean = json.loads((tmp_path / "report.json").read_text()), by_kind(tmp_path / "a.xdf")["clean"]
    assert (child.returncode, report["samples_out"]) == (0, report["samples_in"])
    assert "Recording stopped" in report["recording_error"]
    assert report["samples_out"] > len(clean["time_stamps"]) + report["sfreq"]
