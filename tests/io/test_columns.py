"""Files with columns that are not EEG, a start of zeros, or drift."""

import edfio
import numpy as np
import pytest

from rtclean import Cleaner
from rtclean.channels.roles import ChannelSettings
from rtclean.io import load_signal, open_recording
from tests.channels.sources import Source

CAP = ["Fz", "C3", "Cz", "C4"]


def save(tmp_path, head, *parts, delimiter=","):
    rows = np.hstack([np.asarray(part).astype(object) for part in parts])
    (tmp_path / "a.csv").write_text(head + "".join(delimiter.join(map(str, row)) + "\n" for row in rows))
    return tmp_path / "a.csv"


def test_a_column_that_rests_at_first_is_judged_by_the_rest_of_the_file(tmp_path):
    s = Source(100, 32)
    eeg = s.eeg(5).round(2)
    eeg[:2500, 4] = 50
    path = save(tmp_path, "elapsed_s,a,b,c,d,e,block\n", s.t, eeg, 1 * (s.t > 21))
    found = load_signal(path)
    assert (found.sfreq, found.ch_names) == (100, tuple("abcde"))
    np.testing.assert_array_equal(found.data, eeg)
    assert load_signal(path, ChannelSettings(triggers="block")).markers == [(2101, "1")]


def test_names_and_rate_in_the_title(tmp_path):
    s = Source(128)
    title = f"title:a, sampling:128, subject:, labels:COUNTER {' '.join(CAP)} GYROX, chan:6, units:emotiv\n"
    found = load_signal(save(tmp_path, title, s.i % 128, s.eeg(4) + 4200, s.noise(), delimiter=", "))
    assert (found.sfreq, found.ch_names, len(found.data)) == (128, tuple(CAP), s.n)


def test_an_event_in_a_row_of_its_own_is_a_marker_and_no_sample(tmp_path):
    s = Source(256)
    times = np.array([[f"2024-01-01 12:00:{t:06.3f}"] for t in s.t[:, 0]])
    path = save(tmp_path, "TimeStamp,Alpha_TP9,RAW_TP9,RAW_AF7,Elements\n", times, s.eeg(3) + 840)
    lines = path.read_text().splitlines()
    lines[401:401] = [f"{times[400, 0]},,,,/muse/elements/{event}" for event in ("blink", "jaw_clench")]
    path.write_text("\n".join(lines))
    found = load_signal(path)
    assert (found.ch_names, len(found.data)) == (("RAW_TP9", "RAW_AF7"), s.n)
    assert found.markers == [(400, "/muse/elements/blink"), (400, "/muse/elements/jaw_clench")]


def test_zeros_in_place_of_a_header_are_no_sample(tmp_path):
    s = Source()
    head = "%OpenBCI Raw EEG Data\n%Number of channels = 4\n%Sample Rate = 250 Hz\n" + "0.0," * 5 + "0.0\n"
    times = np.array([[f"12:00:{t:06.3f}"] for t in s.t[:, 0]])
    eeg = s.eeg(4) + 2e4
    found = load_signal(save(tmp_path, head, s.i % 256, eeg, times, delimiter=", "))
    np.testing.assert_array_equal(found.data, eeg)
    assert found.markers == []


@pytest.mark.parametrize(
    ("rows", "offset"), [(0, 47_000), (0, 840), (slice(20), -4200), (1, 47_000), (slice(500, 503), 4200)]
)
def test_rows_of_zeros_leave_no_spike(rows, offset):
    data = Source().eeg(4) + offset
    data[rows] = 0
    assert np.abs(Cleaner(250, CAP, method="none").process(data)).max() < 100


@pytest.mark.parametrize("scale", [1, 1e-3, 1e-6])
@pytest.mark.parametrize("trouble", ["drift", "hum", "a railed start"])
def test_the_unit_is_told_through_drift_hum_and_a_railed_start(tmp_path, scale, trouble):
    s = Source(128, 14)
    eeg = s.eeg(4)
    if trouble == "drift":
        eeg += 3e4 * np.exp(-s.t / 15)
    elif trouble == "hum":
        eeg += 2500 * np.sin(2 * np.pi * 50.05 * s.t)
    else:
        eeg[: 11 * 128] = 187_500
    found = load_signal(save(tmp_path, f"time,{','.join(CAP)}\n", s.t, eeg * scale))
    np.testing.assert_allclose(found.data, eeg)
    assert not any("implausible" in note for note in found.notes)


def test_openvibes_events_keep_their_rows_when_the_time_skips(tmp_path):
    s = Source()
    times = (s.t + 0.04 * (s.i >= 300)).round(4)
    events = np.full((s.n, 3), "", object)
    for row, dated in (100, 100), (298, 303), (700, 700):
        events[row] = 33025, times[dated, 0], 0
    head = "Time:250Hz,Epoch,O1,O2,Event Id,Event Date,Event Duration\n"
    found = open_recording(save(tmp_path, head, times, s.i // 10, s.eeg(2), events))
    assert [row for row, _ in found.markers] == [100, 303, 700]


@pytest.mark.parametrize("name", ["COUNTER", "seq"])
def test_a_counter_that_edf_has_scaled_still_shows_losses(tmp_path, name):
    s = Source(128)
    count = (s.i + 3 * (s.i >= 300)) % 128
    columns = zip([*CAP, name], np.hstack((s.eeg(4), count)).T, strict=True)
    edfio.Edf([edfio.EdfSignal(x, 128, label=label) for label, x in columns]).write(tmp_path / "a.edf")
    assert any("1 gap with 3 lost samples" in note for note in load_signal(tmp_path / "a.edf").notes)
