import errno
import io
import struct
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import pyxdf

from rtclean import UserError
from rtclean.io import load_signal, open_recording
from rtclean.io.xdf_clocks import as_stamped, dejittered, load_synchronised
from rtclean.io.xdf_streams import XdfFile
from tests.io.xdf_files import DTYPES, Track, chunk, labelled, xdf

DATA = np.random.default_rng(0).normal(0, 20, (3000, 2)).round()
TIMES = 700 + np.arange(3000) / 100
ROWS, CODES = [205, 330, 340, 1512, 2749], ["1", "2", "2", "30", "1"]
MARKERS = list(zip(ROWS, CODES, strict=True))
EEG = Track(DATA, TIMES, rate=100)
CUES = Track(CODES, TIMES[ROWS], "Markers", format="string", name="cues")
UNIX = 1.75e9


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr("rtclean.io.recording._VALUES_PER_CHUNK", 1)  # so that each file has seams
    return tmp_path / "a.xdf"


@pytest.fixture
def opened(path):
    def opened(*tracks, **how):
        path.write_bytes(xdf(*tracks, **how))
        return open_recording(path)

    return opened


def assert_as_pyxdf(path, tolerance):
    file = XdfFile(path)
    for theirs in pyxdf.load_xdf(path, dejitter_timestamps=False)[0]:
        batches = list(load_synchronised(file, file.streams[theirs["info"]["stream_id"]])())
        values = [row for batch in batches for row in batch["values"].tolist()]
        assert values == np.array(theirs["time_series"]).tolist()
        stamps = [stamp for batch in batches for stamp in batch["stamp"]]
        np.testing.assert_allclose(stamps, theirs["time_stamps"], rtol=0, atol=tolerance)
    assert not file.damaged


@pytest.mark.parametrize("name", ["clock_resets", "minimal", "empty_streams"])
def test_real_files_give_pyxdfs_values_and_stamps(shared_data, name):
    assert_as_pyxdf(shared_data / "files" / f"{name}.xdf", 1e-5)


def test_a_real_files_markers_fall_on_the_samples_that_pyxdf_gives(shared_data):
    path = shared_data / "files" / "clock_resets.xdf"
    cues, eeg = pyxdf.load_xdf(path)[0]
    rows = [np.abs(eeg["time_stamps"] - stamp).argmin() for stamp in cues["time_stamps"]]
    expected = [(row, text) for row, (text,) in zip(rows, cues["time_series"], strict=True)]
    assert open_recording(path).markers == expected
    file = XdfFile(path)
    ends, stamps = dejittered(as_stamped(load_synchronised(file, file.streams[2])), [12876])
    np.testing.assert_allclose(stamps, eeg["time_stamps"][ends.astype(int)], rtol=0, atol=1e-5)


@pytest.mark.parametrize("every", [0.01, 100])
@pytest.mark.parametrize("form", DTYPES)
def test_every_number_format_with_stamps_left_out_in_short_and_long_chunks(path, form, every):
    some = set(np.random.default_rng(0).choice(np.arange(1, 400), 300))
    path.write_bytes(xdf(Track(DATA[:400], TIMES[:400], rate=100, format=form, unstamped=some), every=every))
    assert_as_pyxdf(path, 1e-9)


def test_drifting_and_restarted_clocks_with_bad_measurements(path, opened):
    rng = np.random.default_rng(1)
    times = TIMES + 60 * (np.arange(3000) >= 1500)
    eeg = replace(EEG, times=times, clock=lambda t: 1.0001 * t + (9000 if t < 770 else -765))
    cues = replace(CUES, times=times[ROWS], clock=lambda t: 0.9999 * t - 321)
    errors = iter(rng.normal(0, 3e-5, 99) + 0.08 * (np.arange(99) % 13 == 12))
    assert opened(eeg, cues, offset_error=lambda: next(errors)).markers == MARKERS
    assert_as_pyxdf(path, 2e-4)


def test_a_clock_that_restarts_within_its_earlier_range(opened):
    times = TIMES + 10 * (np.arange(3000) >= 1500)
    eeg = replace(EEG, times=times, clock=lambda t: t - (690 if t < 722 else 712))
    assert opened(eeg, replace(CUES, times=times[ROWS])).markers == MARKERS


def test_the_garbage_that_a_closing_outlet_adds_is_left_out(path):
    one = struct.pack("<I", 1)
    garbage = chunk(3, one + struct.pack("<BBBd2f", 1, 1, 8, 9e5, 1e9, 1e9))
    path.write_bytes(xdf(EEG) + garbage + chunk(4, one + struct.pack("<dd", 9e5, -7e5)))
    np.testing.assert_array_equal(open_recording(path).read(), DATA)
    assert_as_pyxdf(path, 1e-9)


def test_stamps_that_come_in_bursts_do_not_move_the_markers(opened):
    bursts = replace(EEG, stamp=lambda t: (round(100 * t) // 10 * 10 + 4.5) / 100)
    assert opened(bursts, CUES).markers == MARKERS


LINE = np.zeros(3000)
for _row, _code in MARKERS:
    LINE[_row : _row + 5] = int(_code)
EMOTIV = np.c_[UNIX + TIMES[ROWS], LINE[ROWS], UNIX + TIMES[ROWS] + 0.2]
MARKER_STREAMS = {
    "text with a rate": replace(CUES, rate=10),
    "numbers with a rate": replace(CUES, rate=10, format="int16", values=LINE[ROWS]),
    "typed stim": Track(LINE[ROWS], TIMES[ROWS], "stim"),
    "named triggers": Track(LINE[ROWS], TIMES[ROWS], "", name="MyTriggers"),
    "bare integers": Track(LINE[ROWS], TIMES[ROWS], "", format="int32"),
    "a sampled line": Track(LINE, TIMES, "Trigger", 100),
    "a sampled line that rests high": Track(0xFF00 + LINE, TIMES, "Trigger", 100, "int32"),
    "g.tec's, with a 0 after each pulse": Track(
        np.c_[LINE[ROWS], 0 * LINE[ROWS]].ravel(),
        np.c_[TIMES[ROWS], TIMES[ROWS] + 0.005].ravel(),
        "Markers",
        name="gUSBamp-1Markers",
    ),
    "Emotiv": Track(
        EMOTIV,
        TIMES[ROWS] + 0.2,
        "Markers",
        format="double64",
        desc=labelled("MarkerTime", "MarkerValue", "CurrentTime"),
    ),
}


@pytest.mark.parametrize("kind", MARKER_STREAMS)
def test_every_kind_of_marker_stream(opened, kind):
    gaze = Track(DATA[:5], TIMES[ROWS], "Gaze", name="eyes")
    assert opened(MARKER_STREAMS[kind], gaze, EEG).markers == MARKERS


@pytest.mark.parametrize(
    ("signal", "cues"),
    [
        ({"stamp": lambda t: UNIX + t, "clock": lambda t: 1.0001 * t}, {}),
        ({"stamp": lambda t: 1000 * (UNIX + t)}, {}),
        ({}, {"stamp": lambda t: UNIX + t}),
        ({}, {"stamp": lambda t: t - 690}),
    ],
)
def test_markers_on_another_clock_are_placed_by_the_order_of_the_chunks(opened, signal, cues):
    recording = opened(replace(EEG, **signal), replace(CUES, **cues))
    assert [text for _, text in recording.markers] == CODES
    (error,) = {sample - row for (sample, _), row in zip(recording.markers, ROWS, strict=True)}
    assert abs(error) <= 50
    assert any(note.startswith("Warning") and "another clock" in note for note in recording.notes)


def test_a_smaller_disagreement_of_clocks_is_only_pointed_out(opened):
    recording = opened(EEG, replace(CUES, stamp=lambda t: t + 8))
    assert recording.markers[0] == (ROWS[0] + 800, "1")
    assert any("check both clocks" in note for note in recording.notes)


@pytest.mark.parametrize("every", [0.5, 100])
@pytest.mark.parametrize("per_second", [1, 1000])
def test_streams_that_share_unix_time_need_no_help(opened, per_second, every):
    eeg, cues = replace(EEG, stamp=lambda t: per_second * (UNIX + t)), replace(CUES, stamp=lambda t: UNIX + t)
    recording = opened(eeg, replace(cues, clock=lambda t: t + 55), every=every)
    assert (recording.markers, recording.notes) == (MARKERS, [])


def test_channels_are_named_as_they_are_live(opened):
    recording = opened(replace(EEG, type="ExG", desc=labelled("Fz", "Oz", tag="name")))
    assert [channel.name for channel in recording.channels] == ["Fz", "Oz"]


def test_of_a_whole_session_the_raw_signal_and_each_cue_once_are_read(path):
    def own(kind, more=""):
        return {"name": kind, "desc": f"<rtclean><kind>{kind}</kind>{more}</rtclean>"}

    uneven = TIMES + 0.2 * np.sin(TIMES / 3)  # true stamps, which no line may replace
    cues = replace(CUES, times=uneven[ROWS])
    passed_on = replace(cues, values=[*CODES[:4], "box"], times=cues.times + 0.002, **own("markers"))
    tracks = [
        Track(DATA / 2, uneven, rate=100, **own("clean", "<method>rls</method>")),
        Track(DATA, uneven, rate=100, **own("raw")),
        Track(0 * DATA, uneven, "Quality", 100, **own("quality")),
        Track(DATA[::25], uneven[::25], "Scores", 4, **own("scores")),
        Track(["2"] * 120, uneven[::25], "Markers", format="string", **own("decisions")),
    ]
    path.write_bytes(xdf(*tracks, cues, passed_on))
    raw, clean = load_signal(path), load_signal(f"{path}#clean")
    np.testing.assert_array_equal(raw.data, DATA)
    np.testing.assert_array_equal(clean.data, DATA / 2)
    assert raw.markers == clean.markers == [*MARKERS, (ROWS[-1], "box")]
    assert (open_recording(path).cleaned_streams, raw.provenance) == (("clean",), None)
    assert clean.provenance.method == "rls"


def test_reading_goes_on_after_damage_and_markers_keep_their_samples(path):
    content = bytearray(xdf(EEG, CUES))
    content[15_000:17_000] = bytes(2000)
    path.write_bytes(content)
    recording = open_recording(path)
    data = recording.read()
    assert 2500 <= len(data) < 3000 and "damaged" in recording.notes[0]
    np.testing.assert_array_equal(data[-1900:], DATA[-1900:])
    np.testing.assert_array_equal(data[[sample for sample, _ in recording.markers]], DATA[ROWS])


def test_garbage_inside_a_chunk_is_not_taken_for_samples(path):
    content = bytearray(xdf(EEG))
    start = content.index(DATA[1010].astype("<f4").tobytes() + struct.pack("<Bd", 8, TIMES[1011]))
    content[start : start + 100] = b"\x7e" * 100
    path.write_bytes(content)
    recording = open_recording(path)
    np.testing.assert_array_equal(recording.read(), np.delete(DATA, np.s_[1000:1050], axis=0))
    assert "damaged" in recording.notes[0]


def test_one_long_chunk_that_is_cut_gives_most_of_its_samples(path):
    path.write_bytes(xdf(EEG, every=100)[:40_000])
    data = open_recording(path).read()
    assert len(data) > 2000
    np.testing.assert_array_equal(data, DATA[: len(data)])


@pytest.mark.parametrize("unstamped", [set(), set(range(1, 3000, 3))], ids=["stamped", "some unstamped"])
def test_a_long_chunk_cut_at_any_byte_of_a_sample_gives_only_true_samples(path, caplog, unstamped):
    content = xdf(replace(EEG, unstamped=unstamped), every=100)
    for size in range(18_000, 18_018):
        path.write_bytes(content[:size])
        recording = open_recording(path)
        np.testing.assert_array_equal(recording.read(), DATA[: recording.n_samples])
        assert recording.n_samples >= 1000 and "cut short" in recording.notes[0]
    assert not caplog.records


def test_a_chunk_of_strings_that_lies_costs_only_itself_and_is_not_logged(path, caplog):
    huge_count = struct.pack("<IBI", 2, 4, 2**32 - 1) + b"\0\1\1a"
    huge_text = struct.pack("<IBBBBQ", 2, 1, 1, 0, 8, 2**60) + b"a"
    path.write_bytes(xdf(EEG, CUES) + chunk(3, huge_count) + chunk(3, huge_text))
    recording = open_recording(path)
    assert recording.markers == MARKERS and "damaged" in recording.notes[0]
    assert not caplog.records


@pytest.mark.filterwarnings("error")
def test_a_signalling_nan_is_a_missing_value_and_no_warning(path):
    marked = DATA.copy()
    marked[7, 0] = 12345.5
    path.write_bytes(xdf(replace(EEG, values=marked)).replace(struct.pack("<f", 12345.5), b"\1\0\x80\x7f"))
    assert np.argwhere(np.isnan(load_signal(path).data)).tolist() == [[7, 0]]


def test_a_full_disk_is_not_taken_for_damage(path, monkeypatch):
    class Full(io.BytesIO):
        def write(self, content):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("tempfile.TemporaryFile", Full)
    path.write_bytes(xdf(EEG))
    with pytest.raises(UserError, match=r"No space left.*TMPDIR"):
        open_recording(path)


def test_a_file_that_grows_while_it_is_read_keeps_its_length(path):
    content = xdf(EEG)
    path.write_bytes(content[:30_000])
    recording = open_recording(path)
    path.write_bytes(content)
    assert sum(map(len, recording.chunks())) == recording.n_samples


def test_memory_does_not_grow_with_the_length(path):
    peaks = []
    for n in (1500, 1500, 15_000):  # the first pays for the imports
        path.write_bytes(xdf(Track(np.zeros((n, 8)), 700 + np.arange(n) / 500, rate=500), CUES, every=1))
        tracemalloc.start()
        assert sum(map(len, open_recording(path).chunks())) == n
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
