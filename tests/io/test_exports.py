"""The text that acquisition programs export."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtclean import UserError
from rtclean.io import load_signal, open_recording

X = np.random.default_rng(0).normal(0, 20, (600, 16)).round(2)
UNIX = 1_700_000_000.0


def save(tmp_path, head, rows, delimiter=","):
    text = "".join(delimiter.join(map(str, row)) + "\n" for row in rows)
    (tmp_path / "a.csv").write_text(head + text)
    return tmp_path / "a.csv"


def check(path, sfreq, names, markers):
    eeg = load_signal(path)
    assert (eeg.sfreq, eeg.ch_names, eeg.markers) == (sfreq, tuple(names), markers)
    np.testing.assert_array_equal(eeg.data, X[:, : len(names)])


@pytest.mark.parametrize("rate", ["128", "eeg_128;mot_32;pm_0.1;pow_8"])
def test_emotivpro(tmp_path, rate):
    head = (
        f"title:a, start timestamp:{UNIX}, headset type:EPOCX, sampling rate:{rate}, samples:600\n"
        "Timestamp,OriginalTimestamp,EEG.Counter,EEG.Interpolated,EEG.AF3,EEG.T7,EEG.RawCq,EEG.BatteryPercent,"
        "MarkerIndex,MarkerType,MarkerValueInt,EEG.MarkerHardware,CQ.AF3,MOT.AccX,POW.AF3.Theta,PM.Focus.Raw\n"
    )
    rows = []
    for i, x in enumerate(X):
        marker = (1, 1, "22.000000") if i == 450 else ("", "", "")
        sparse = ("" if i % 4 else 0.9, "" if i % 16 else 3.5, 0.4 if i == 500 else "")
        rows.append((*[UNIX + i / 128] * 2, i % 128, 0, *x[:2], 900, 80, *marker, int(i == 9), 4, *sparse))
    check(save(tmp_path, head, rows), 128, ["EEG.AF3", "EEG.T7"], [(9, "1"), (450, "22")])


@pytest.mark.parametrize(("width", "stated"), [(4, True), (16, True), (8, False)])
def test_openbci_without_a_header(tmp_path, width, stated):
    count = f"%Number of channels = {width}\n" if stated else ""
    head = f"%OpenBCI Raw EEG Data\n{count}%Sample Rate = 125.0 Hz\n"
    rows = [
        (i % 256, *x[:width], 0.04, 0.42, 0.2, f"12:00:{i / 125:06.3f}", int(UNIX * 1000) + 8 * i)
        for i, x in enumerate(X)
    ]
    check(save(tmp_path, head, rows, ", "), 125, [f"EXG Channel {i}" for i in range(width)], [])


def test_openbci_with_a_header(tmp_path):
    head = (
        "%OpenBCI Raw EXG Data\n%Number of channels = 2\n%Sample Rate = 250 Hz\nSample Index, EXG Channel 0, "
        "EXG Channel 1, Accel Channel 0, Other, Other, Timestamp, Marker Channel, Timestamp (Formatted)\n"
    )
    rows = [
        (
            i % 256,
            *x[:2],
            0.1,
            192,
            0,
            f"{UNIX + i / 250:.12E}",
            3.0 * (i == 400),
            f"2023-11-14 22:13:{i / 250:06.3f}",
        )
        for i, x in enumerate(X)
    ]
    check(save(tmp_path, head, rows, ", "), 250, ["EXG Channel 0", "EXG Channel 1"], [(400, "3")])


def test_muse_lsl(tmp_path):
    rows = [(f"{UNIX + i / 256:.3f}", *x[:5], int(i == 33)) for i, x in enumerate(X)]
    path = save(tmp_path, "timestamps,TP9,AF7,AF8,TP10,Right AUX,Marker0\n", rows)
    check(path, 256, ["TP9", "AF7", "AF8", "TP10"], [(33, "1")])
    assert open_recording(path).start.timestamp() == UNIX


@pytest.mark.filterwarnings("ignore:pkg_resources")
@pytest.mark.parametrize("name", ["CYTON_BOARD", "CYTON_DAISY_BOARD", "SYNTHETIC_BOARD", "UNICORN_BOARD"])
def test_brainflow_as_its_own_writer_saves_it(tmp_path, name):
    from brainflow import BoardIds, BoardShim, DataFilter

    board = BoardShim.get_board_descr(BoardIds[name])
    data = np.ones((board["num_rows"], len(X)))
    data[board["eeg_channels"]] = X.T[: len(board["eeg_channels"])]
    data[board["package_num_channel"]] = np.arange(len(X)) % 256
    data[board["timestamp_channel"]] = UNIX + np.arange(len(X)) // 4 * 4 / board["sampling_rate"]
    data[board["marker_channel"]] = 7 * (np.arange(len(X)) == 400)
    DataFilter.write_file(data, str(tmp_path / "a.csv"), "w")
    check(tmp_path / "a.csv", board["sampling_rate"], board["eeg_names"].split(","), [(400, "7")])


@pytest.mark.parametrize(("title", "end"), [("Pilot, day 2\n\n", ()), ("", ("",))])
def test_brainflow_after_a_spreadsheet(tmp_path, title, end):
    rows = [(i % 256, *x[:8], *[0] * 13, UNIX + i / 250, 7 * (i == 99), *end) for i, x in enumerate(X)]
    check(save(tmp_path, title, rows), 250, ["Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2"], [(99, "7")])


def test_a_first_row_of_zeros_is_left_out_with_a_note(tmp_path):
    rows = [(i % 256, *x[:8], *[0] * 13, UNIX + i / 250, 0) for i, x in enumerate(X)]
    eeg = load_signal(save(tmp_path, "", [["0.000000"] * 24, *rows], "\t"))
    np.testing.assert_array_equal(eeg.data, X[:, :8])
    assert "Left out line 1, which holds only zeros." in eeg.notes


@pytest.mark.parametrize("first", [0.0, "", "inf"])
def test_openvibe(tmp_path, first):
    events = {64: ("769:32779", "0.5:0.515625", "2:0"), 65: ("769:32779", "0.53125:0.546875", "2:0")}
    rows = [(i / 128 or first, i // 32, *x[:2], *events.get(i, ("", "", ""))) for i, x in enumerate(X)]
    path = save(tmp_path, "Time:128Hz,Epoch,O1,O2,Event Id,Event Date,Event Duration\n", rows)
    check(path, 128, ["O1", "O2"], [(64, "769"), (66, "32779"), (68, "769"), (70, "32779")])
    assert open_recording(path).durations == {(64, "769"): 2, (68, "769"): 2}


@pytest.mark.parametrize("rest", [(), ("",)])
def test_openvibe_before_version_2(tmp_path, rest):
    rows = [(i / 512, *x[:2], *(rest if i else (512,))) for i, x in enumerate(X)]
    check(save(tmp_path, "Time (s);O1;O2;Sampling Rate\n", rows, ";"), 512, ["O1", "O2"], [])


# A header, and a row in which {t} is the time and {x} a sample.
LAYOUTS = [
    ("title:a, sampling rate:128\nTimestamp,EEG.Counter,EEG.AF3,MarkerValueInt\n", "170000000{t},1,{x},"),
    ("%OpenBCI Raw EEG Data\n%Sample Rate = 250 Hz\n", "1, {x}, {x}, {x}, {x}, 0.1, 12:00:0{t}"),
    ("timestamps,TP9,AF7,AF8,TP10,Marker0\n", "{t},{x},{x},{x},{x},0"),
    ("Time:128Hz,Epoch,O1,Event Id,Event Date,Event Duration\n", "{t},0,{x},1:2,{t}:{t},0:0"),
    ("Time (s);O1;Sampling Rate\n", "{t};{x};128"),
    ("", "\t".join(["1", *["{x}"] * 21, "170000000{t}", "0"])),
]
DAMAGE = ["", ",", ";", "\n", ":", '"', "x", "-", "0", "nan", "inf", "e999", "9" * 30, "."]


@settings(max_examples=200)
@given(
    layout=st.sampled_from(LAYOUTS),
    edits=st.lists(st.tuples(st.integers(0, 250), st.integers(0, 8), st.sampled_from(DAMAGE)), max_size=3),
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_damaged_export_is_read_or_refused_in_plain_words(tmp_path, layout, edits):
    text = layout[0] + "".join(layout[1].format(t=i / 128, x=X[i, 0]) + "\n" for i in range(6))
    for at, removed, added in edits:
        text = text[:at] + added + text[at + removed :]
    try:
        eeg = load_signal(save(tmp_path, text, []))
        assert eeg.data.shape[1] == len(eeg.ch_names)
        assert all(0 <= sample < len(eeg.data) for sample, _ in eeg.markers)
    except UserError as error:
        assert edits
        assert error.__cause__ is None  # a cause would be an exception that the reader did not foresee
