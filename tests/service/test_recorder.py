import errno
import logging
import re
import subprocess
import sys
import threading

import numpy as np
import pytest
import pyxdf

from rtclean import UserError
from rtclean.channels.names import Channel
from rtclean.io import load_signal, open_recording
from rtclean.io.xdf_writer import XdfStream, file_header
from rtclean.service import recorder as module
from rtclean.service.recorder import Recorder
from tests.helpers import ROOT
from tests.sources.drivers.emulators import wait_until

NAME = '<amp> & "µ" ]]>'
CHANNELS = (Channel("</label>C3", "EEG", "µV"), Channel("Jaw", "EMG", "µV"))
DATA = np.random.default_rng(0).normal(60_000, 20, (2000, 2))
STAMPS = 5000 + np.arange(2000) / 250 + 3 * (np.arange(2000) >= 1000)  # with a gap


@pytest.fixture
def load(caplog):
    def load(path):
        with caplog.at_level(logging.WARNING):
            streams, _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
        assert not caplog.records
        return streams

    return load


@pytest.fixture
def session(tmp_path):
    recorder = Recorder(tmp_path / "a.xdf")
    clean = recorder.declare("out", "clean", 250, CHANNELS[:1], details={"method": "rls"})
    raw = recorder.declare(NAME, "raw", 250, CHANNELS)
    recorder.declare("unused\0", "clean", 250, CHANNELS[:1])
    for at in range(0, 2000, 8):
        recorder.push(raw, DATA[at : at + 8], STAMPS[at : at + 8])
        recorder.push(clean, DATA[at : at + 8, :1] - 60_000, STAMPS[at : at + 8])
    markers = recorder.declare("cues", "markers")
    for stamp, text in ((1.0, "too early"), (STAMPS[999], "<left> ü"), (STAMPS[1500] + 0.001, "x" * 300)):
        recorder.mark(markers, stamp, text)
    recorder.close()
    assert (recorder.error, recorder.dropped) == (None, 0)
    return recorder.path


def test_pyxdf_reads_every_sample_stamp_and_name_with_no_warning(session, load):
    clean, unused, raw, markers, _gaps = load(session)
    np.testing.assert_array_equal(raw["time_series"], DATA)
    np.testing.assert_array_equal(raw["time_stamps"], STAMPS)
    np.testing.assert_array_equal(clean["time_series"], (DATA[:, :1] - 60_000).astype("f4"))
    assert raw["info"]["name"] == [NAME]
    assert raw["info"]["desc"][0]["channels"][0]["channel"][0]["label"] == ["</label>C3"]
    assert raw["footer"]["info"]["sample_count"] == ["2000"]
    assert clean["info"]["desc"][0]["rtclean"][0]["method"] == ["rls"]
    assert len(unused["time_stamps"]) == 0
    assert markers["time_series"][1] == ["<left> ü"]


def test_a_recording_reads_back_raw_unless_another_stream_is_chosen(session):
    eeg = load_signal(session)
    np.testing.assert_array_equal(eeg.data, DATA)
    assert (eeg.sfreq, eeg.refs, eeg.markers) == (250, ("Jaw",), [(999, "<left> ü"), (1500, "x" * 300)])
    assert any("1 gap" in note for note in eeg.notes)
    for choice in ("out", "1"):
        np.testing.assert_allclose(load_signal(f"{session}#{choice}").data, DATA[:, :1] - 60_000, atol=1e-5)
    with pytest.raises(UserError, match=r"no signal stream 'nope'.*1 = 'out'.*2 = '<amp>"):
        open_recording(f"{session}#nope")


def test_two_amplifiers_need_a_choice(tmp_path):
    recorder = Recorder(tmp_path / "a.xdf")
    for _ in range(2):
        recorder.push(recorder.declare("amp", "raw", 250, CHANNELS), DATA, STAMPS)
    recorder.close()
    for choice in ("", "#amp"):
        with pytest.raises(UserError, match=r"Several streams fit.*a\.xdf#1"):
            open_recording(f"{recorder.path}{choice}")


def test_a_newer_format_is_refused(session):
    session.write_bytes(re.sub(rb"<rtclean_version>\d", b"<rtclean_version>9", session.read_bytes()))
    with pytest.raises(UserError, match=r"version 9.*Upgrade"):
        open_recording(session)


def test_a_file_cut_anywhere_keeps_the_chunks_before_the_cut(tmp_path):
    stream = XdfStream(1, "amp", "raw", 250, CHANNELS)
    whole = file_header() + stream.header() + stream.samples(STAMPS[:50], DATA[:50])
    rest = stream.samples(STAMPS[50:52], DATA[50:52])
    for cut in range(1, len(rest)):
        (tmp_path / "a.xdf").write_bytes(whole + rest[:cut])
        recording = open_recording(tmp_path / "a.xdf")
        np.testing.assert_array_equal(recording.read(), DATA[:50])
        assert "cut short" in recording.notes[0]


def test_never_overwrites_unasked(session, load):
    before = session.read_bytes()
    with pytest.raises(UserError, match="--overwrite"):
        Recorder(session)
    assert session.read_bytes() == before
    Recorder(session, overwrite=True).close()
    assert load(session) == []
    with pytest.raises(UserError, match="Cannot record"):
        Recorder(session.parent / "nowhere/a.xdf")


# Samples come at 100 Hz for as long as the recorder asks to wait, so the computer's speed plays no part.
KILLED = """
import os, pathlib, sys, time
import numpy as np
from rtclean.channels.names import Channel
from rtclean.service.recorder import Recorder
recorder = Recorder(pathlib.Path(sys.argv[1]))
raw = recorder.declare("amp", "raw", 100, [Channel("Cz")])
numbers = iter(range(150))

def wait(seconds):
    for _ in range(round(100 * seconds)):
        n = next(numbers)
        recorder.push(raw, np.array([[n]]), np.array([1 + n / 100]))
        if n == 149:
            os._exit(9)

recorder._closing.wait = wait
time.sleep(120)
"""


def test_after_a_kill_at_most_a_second_is_missing(tmp_path, load):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path / "a.xdf"], cwd=ROOT).returncode == 9
    kept = load(tmp_path / "a.xdf")[0]["time_series"][:, 0]
    assert len(kept) >= 150 - 100
    np.testing.assert_array_equal(kept, np.arange(len(kept)))


class SmallDisk:
    def __init__(self, file, room):
        self.file, self.room, self.ready = file, room, threading.Event()

    def write(self, data):
        self.ready.wait()
        if self.file.tell() >= self.room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return self.file.write(data[: self.room - self.file.tell()])

    def __getattr__(self, name):
        return getattr(self.file, name)


def test_a_full_disk_stops_the_recording_and_leaves_a_whole_file(tmp_path, load):
    recorder = Recorder(tmp_path / "a.xdf")
    raw = recorder.declare("amp", "raw", 250, CHANNELS)
    recorder.push(raw, DATA[:100], STAMPS[:100])
    wait_until(lambda: recorder.path.stat().st_size > 2500)
    recorder._file = SmallDisk(recorder._file, 10_000)
    recorder._file.ready.set()
    recorder.push(raw, DATA[100:], STAMPS[100:])
    wait_until(lambda: recorder.error)
    recorder.push(raw, DATA, STAMPS)
    recorder.close()
    assert "No space left" in recorder.error
    np.testing.assert_array_equal(load(recorder.path)[0]["time_series"], DATA[:100])


def test_a_stalled_disk_blocks_nobody_and_what_it_costs_is_counted(tmp_path, monkeypatch, load):
    monkeypatch.setattr(module, "MAX_WAITING", 10_000)
    recorder = Recorder(tmp_path / "a.xdf")
    recorder._file = SmallDisk(recorder._file, 10**9)
    raw, cues = recorder.declare("amp", "raw", 250, CHANNELS), recorder.declare("cues", "markers")
    for at in range(0, 2000, 10):
        recorder.push(raw, DATA[at : at + 10], STAMPS[at : at + 10])
    recorder.mark(cues, STAMPS[-1], "go")
    recorder._file.ready.set()
    recorder.close()
    samples, markers = load(recorder.path)
    assert recorder.dropped == 2000 - len(samples["time_stamps"]) > 1500
    assert markers["time_series"] == [["go"]]
