"""A file's counter and timestamps get the checks that a stream's get."""

import numpy as np
import pytest

from rtclean.io import load_signal, open_mapped
from rtclean.io.timing import check_timing, read_time_column
from tests.io import devices, samples
from tests.io.xdf_files import Track, labelled, xdf

EEG = np.random.default_rng(0).normal(0, 20, (4000, 2)).round(2)
KEPT = np.delete(np.arange(4000), np.r_[700, 1900:1904, 3100:3108])
GAPS = {700: 1, 1899: 4, 3095: 8}


def timing(path, sfreq=None):
    recording, _ = open_mapped(path, None, sfreq)
    return recording.timing.gaps, [note for note in recording.notes if note.startswith("Warning")]


def table(path, **columns):
    cells = zip(*(np.asarray(values).astype(str) for values in columns.values()), strict=True)
    path.write_text("\n".join(["# Sampling rate: 250", ",".join(columns), *map(",".join, cells)]))
    return path


def write(path, rows):
    """The samples `rows` of a recording at 250 Hz, or 500 for .easy."""
    counter, c3 = rows % 256, EEG[rows, 0]
    match path.name:
        case "counter.npz":
            samples.npz(path, np.c_[counter, c3], ch_names=["Counter", "C3"])
        case "counter and even times.csv":
            table(path, time=np.arange(len(rows)) / 250, Counter=counter, C3=c3)
        case "counter and bursts.csv":
            table(path, Counter=counter, C3=c3, Timestamp=1.7e9 + (rows // 30 + 1) * 0.12)
        case "times.csv":
            table(path, time=rows / 250, C3=c3)
        case "midnight.csv":
            times = np.datetime64("2024-05-15T23:59:55") + np.timedelta64(4, "ms") * rows
            table(path, Timestamp=np.char.replace(times.astype(str), "T", " "), C3=c3)
        case "stamps.xdf":
            path.write_bytes(xdf(Track(EEG[rows], 50 + rows / 250, rate=250)))
        case "counter.xdf":
            times = 50 + (rows + np.random.default_rng(1).uniform(0, 0.8, len(rows))) / 250
            path.write_bytes(xdf(Track(np.c_[counter, c3], times, rate=250, desc=labelled("Counter", "C3"))))
        case "a.easy":
            path.write_bytes(devices.easy(np.tile(EEG, 4), rows=rows))
        case "sd.txt":
            path.write_bytes(b"".join(np.array(devices.sd_rows(np.tile(EEG, 4)))[rows]))


@pytest.mark.parametrize(
    "name",
    [
        "counter.npz",
        "counter and even times.csv",
        "counter and bursts.csv",
        "times.csv",
        "midnight.csv",
        "stamps.xdf",
        "counter.xdf",
        "a.easy",
        "sd.txt",
    ],
)
def test_losses_are_counted_in_one_line_and_a_whole_file_gets_none(tmp_path, name):
    write(tmp_path / name, np.arange(4000))
    assert timing(tmp_path / name) == ({}, [])
    write(tmp_path / name, KEPT)
    gaps, (warning,) = timing(tmp_path / name)
    assert gaps == GAPS and "3 gaps with 13 lost samples" in warning


def test_a_short_loss_in_unsteady_stamps_is_located_and_moves_no_marker(tmp_path):
    rows = np.delete(np.arange(4000), np.r_[2010:2040])
    times = 50 + rows / 250
    rng = np.random.default_rng(1)
    eeg = Track(EEG[rows], times, rate=250, stamp=lambda t: t + rng.uniform(-0.001, 0.001))
    cues = Track(["a", "b"], times[[2000, 2020]], "Markers", format="string")
    (tmp_path / "a.xdf").write_bytes(xdf(eeg, cues))
    assert timing(tmp_path / "a.xdf")[0] == {2010: 30}
    assert load_signal(tmp_path / "a.xdf").markers == [(2000, "a"), (2020, "b")]


@pytest.mark.parametrize("n", [400, 4000])
@pytest.mark.parametrize("rate", [125, 200, 500])
def test_a_wrong_rate_is_named_with_its_flag(tmp_path, rate, n):
    (tmp_path / "a.xdf").write_bytes(xdf(Track(EEG[:n], 50 + np.arange(n) / rate, rate=250)))
    for path in (tmp_path / "a.xdf", table(tmp_path / "a.csv", time=np.arange(n) / rate, C3=EEG[:n, 0])):
        gaps, (warning,) = timing(path)
        assert not gaps and f"{rate} Hz" in warning and f"--sfreq {rate}" in warning
        assert timing(path, rate) == ({}, [])


def test_a_clock_that_is_set_back_is_no_loss(tmp_path):
    times = 1.7e9 + np.arange(4000) / 250 - 3 * (np.arange(4000) >= 2222)
    gaps, (warning,) = timing(table(tmp_path / "a.csv", Timestamp=times, C3=EEG[:, 0]))
    assert not gaps and "stepped back by 3.000 s" in warning


@pytest.mark.parametrize("name", ["muse-lsl.csv", "openbci-v4-first-20s.txt", "openbci-v6-jaw-blink.txt"])
def test_real_files_with_rounded_and_bunched_stamps_raise_no_alarm(shared_data, name):
    assert timing(shared_data / "files" / name) == ({}, [])


@pytest.mark.parametrize("sfreq", [128, 250, 2048])
@pytest.mark.parametrize(("length", "pause"), [(1, 0.5), (2, 8), (0.5, 3)])
@pytest.mark.parametrize(("scale", "digits"), [(1, 8), (1, 4), (1000, 1)])
def test_the_gaps_between_many_short_parts_are_found(sfreq, length, pause, scale, digits):
    size = round(length * sfreq)
    rows = np.arange(20 * size)
    stamps = (scale * (4 + rows / sfreq + rows // size * pause)).round(digits)
    column = read_time_column(stamps, "")
    assert column.sfreq == sfreq
    gaps = check_timing([stamps * column.unit], None, sfreq, len(rows)).gaps
    assert list(gaps) == list(range(size, len(rows), size))


def test_pauses_do_not_lower_the_rate_of_packets_that_share_a_time():
    rows = np.arange(20 * 256)
    assert read_time_column(rows // 8 * 8 / 256 + rows // 256 * 0.5, "").sfreq == 256


def test_samples_that_are_late_and_catch_up_are_no_gap():
    stamps = np.arange(4000) / 250
    stamps[1999:2100] = stamps[2099] - 1e-4 * np.arange(101)[::-1]
    assert not check_timing([stamps], None, 250, len(stamps)).gaps


@pytest.mark.parametrize("first", [0, 7.7e6, 1.5e9, 1.5e12])
@pytest.mark.parametrize("unit", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize(("sfreq", "packet"), [(256, 8), (250, 1), (500, 20)])
def test_a_devices_own_clock_gives_the_rate_in_any_unit(first, unit, sfreq, packet):
    stamps = np.round(first + np.arange(4000) // packet * packet / sfreq / unit)
    column = read_time_column(stamps, "")
    assert (column.sfreq, column.unit) == (sfreq, unit)
    is_unix_time = 1e9 < first * unit < 4e9
    assert (column.start is not None) == is_unix_time


@pytest.mark.parametrize("name", ["time_us", "Timestamp (µs)", "micros", "TimeUs", "device_time [usec]"])
def test_a_stated_unit_counts_even_if_the_clock_looks_like_unix_time(tmp_path, name):
    rows = "".join(f"{1_500_000_000 + 3000 * i},{x}\n" for i, x in enumerate(EEG[:400, 0]))
    (tmp_path / "a.csv").write_text(f"{name},C3\n{rows}", "utf-8")
    assert load_signal(tmp_path / "a.csv").sfreq == pytest.approx(1000 / 3)


def test_a_known_rate_tells_the_unit_of_steps_of_one(tmp_path):
    (tmp_path / "a.csv").write_text("time,C3\n" + "".join(f"{i},{EEG[i, 0]}\n" for i in KEPT))
    assert timing(tmp_path / "a.csv", 1000)[0] == GAPS
