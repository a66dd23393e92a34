"""Which of the streams that appear during a session are recorded, and how soon they are noticed."""

import threading

import pylsl
import pytest

from rtclean.service.followers import role_of
from rtclean.sources import lsl, lsl_watch
from tests.service.running import serving
from tests.sources.drivers.emulators import unique, wait_until


def described(lsl_type, value_format="string", sfreq=0):
    name = unique()
    return pylsl.StreamInfo(name, lsl_type, 1, sfreq, value_format, name)


@pytest.mark.parametrize(
    ("lsl_type", "value_format", "sfreq", "unasked", "named"),
    [
        ("Markers", "string", 0, "markers", "markers"),
        ("LSL_Marker_Strings", "string", 0, "markers", "markers"),
        ("trigger", "int32", 500, "markers", "markers"),
        ("Stimulus", "int32", 0, "markers", "markers"),
        ("Text", "string", 0, "", "markers"),
        ("", "string", 0, "", "markers"),
        ("", "float32", 0, "", "markers"),
        ("EEG", "float32", 250, "", ""),
    ],
)
def test_a_stream_holds_markers_if_it_or_the_user_says_so(lsl_type, value_format, sfreq, unasked, named):
    (stream,) = lsl.as_streams([described(lsl_type, value_format, sfreq)])
    assert (role_of(stream), role_of(stream, named=True)) == (unasked, named)


@pytest.mark.parametrize("named", [False, True])
def test_notes_are_read_only_if_the_user_names_them(tmp_path, named):
    info = described("Text")
    with serving("sim", record=tmp_path / "a.xdf", record_only=info.name() if named else None) as (
        monitor,
        stop,
    ):
        notes = pylsl.StreamOutlet(info)
        words = "from now on" if named else "name it in --record-only"
        wait_until(lambda: any(info.name() in e.message and words in e.message for e in monitor.entries()))
        assert notes.have_consumers() == named
        notes.push_sample(["Ann is late"])
        if named:
            wait_until(lambda: b"Ann is late" in (tmp_path / "a.xdf").read_bytes())
        stop()
    assert (b"Ann is late" in (tmp_path / "a.xdf").read_bytes()) == named


def test_a_new_stream_is_told_before_the_long_search_ends(monkeypatch):
    over = threading.Event()
    monkeypatch.setattr(lsl, "find_streams", lambda seconds: over.wait(60) and [])
    info = described("Markers")
    _outlet = pylsl.StreamOutlet(info)
    searching = lsl_watch.watch([])
    assert any(stream.name == info.name() for found in searching for stream in found)
    over.set()
    assert list(searching)[-1] == []  # the long search has the last word
