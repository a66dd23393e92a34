import re

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rtclean import UserError
from rtclean.channels.roles import ChannelSettings
from rtclean.errors import MAX_CHANNELS, MAX_LINE_LENGTH
from rtclean.io import load_signal, open_recording

DATA = np.random.default_rng(0).normal([0, 4200], 20, (400, 2)).round(2)
ROWS = "".join(f"{i / 250:.3f},{a:.2f},{b:.2f}\n" for i, (a, b) in enumerate(DATA))
HEADER = "time,C3,Cz\n"
CLEAN = HEADER + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return tmp_path / "a.csv"

    return save


def each_line(change, text=CLEAN):
    return "".join(f"{change(i, line)}\n" for i, line in enumerate(text.splitlines()))


SAME = {
    "clean": CLEAN,
    "mark and CRLF": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "decimal commas": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "thousands": GERMAN.replace(";42", ";4.2")
    .replace(";41", ";4.1")
    .replace(";4.2,", ";42,")
    .replace(";4.1,", ";41,"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "quoted decimal commas": each_line(lambda i, line: '"' + line.replace(";", '","') + '"', GERMAN),
    "titles": "Pilot study, day 2\nSubject,12\n\nExported 2024-05-15,,\n" + CLEAN,
    "comments": "# made by hand\n# " + HEADER + ROWS + "# the end, at last\n",
    "empty rows": each_line(lambda i, line: line + ("\n\n,,\n  " if i % 50 == 0 else "")),
    "units in the header": "Time (s),C3 (µV),Cz [uV]\n" + ROWS,
    "units row": HEADER + "s,µV,µV\n" + ROWS,
    "dashes under the header": HEADER + "-,-,-\n" + ROWS,
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "a delimiter after the header": HEADER.replace("\n", ",,\n") + ROWS,
    "a delimiter after each row": HEADER + ROWS.replace("\n", ",\n"),
    "and a first column that counts": "Counter,"
    + HEADER
    + each_line(lambda i, line: f"{i + 1},{line},", ROWS),
    "markers that never come": "time,C3,Cz,marker,notes\n" + ROWS,
    "pandas index": each_line(lambda i, line: f"{i - 1 if i else ''},{line}"),
    "R row names": each_line(lambda i, line: f'"{i}",{line}' if i else line),
    "a constant column": each_line(lambda i, line: f"{line},{'S01' if i else 'subject'}"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "milliseconds": HEADER + "".join(f"{4 * i},{a},{b}\n" for i, (a, b) in enumerate(DATA)),
    "times of day": HEADER
    + "".join(f"2024-05-15 12:00:{i / 250:06.3f},{a},{b}\n" for i, (a, b) in enumerate(DATA)),
    "rate in the title": "Sampling rate: 250 Hz\nC3,Cz\n" + "".join(f"{a},{b}\n" for a, b in DATA),
    "cut short": CLEAN + "1.600,3",
    "zeros after a crash": CLEAN + "\0" * 4096,
}


@pytest.mark.parametrize("variant", SAME)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_tables_as_people_save_them(saved, variant, encoding):
    text = SAME[variant]
    if encoding == "utf-16":  # which writes a mark of its own
        text = text.removeprefix("\ufeff")
    eeg = load_signal(saved(text, encoding))
    assert (eeg.sfreq, eeg.ch_names, eeg.markers) == (250, ("C3", "Cz"), [])
    np.testing.assert_array_equal(eeg.data, DATA)


@pytest.mark.parametrize("header", ["", "0,1,2\n"])
def test_without_names_channels_are_numbered(saved, header):
    eeg = load_signal(saved(header + "".join(f"{a},{b},{a}\n" for a, b in DATA)), sfreq=250)
    assert eeg.ch_names == (("0", "1", "2") if header else ("Ch1", "Ch2", "Ch3"))
    np.testing.assert_array_equal(eeg.data[:, :2], DATA)


def test_a_nameless_time_column_is_not_eeg(saved):
    eeg = load_signal(saved(ROWS))
    assert (eeg.sfreq, eeg.ch_names) == (250, ("Ch1", "Ch2"))


@pytest.mark.parametrize("name", ["C3..", "EEG.c3", " c3 "])
def test_a_channel_is_found_however_it_is_spelt(saved, name):
    eeg = load_signal(saved(CLEAN.replace("C3", name)), ChannelSettings(refs=["C3"]))
    assert eeg.refs == (name.strip(),)


REFUSED = {
    "no rate": ("C3,Cz\n1.5,2.5\n2.5,1.5\n", "no time column.*--sfreq"),
    "counted time": ("time,C3\n" + "".join(f"{i},1.5\n" for i in range(50)), "unknown unit.*--sfreq"),
    "stopped clock": ("time,C3\n" + "5,1.5\n" * 50, "does not advance.*--sfreq"),
    "comma with two jobs": (CLEAN.replace(".", ","), "3 name.*6 values.*semicolons"),
    "a name too many": ("time,cue[a,b],Cz\n" + ROWS, "4 name.*3 values"),
    "too many, and delimiters": ("time,Fz,C3,Cz,\n" + ROWS.replace("\n", ",,\n"), "4 name.*3 values"),
    "too many, and markers": ("time,Fz,C3,Cz,marker\n" + ROWS.replace("\n", ",0\n"), "5 name.*4 values"),
    "too many, and both": ("time,Fz,C3,Cz,marker\n" + ROWS.replace("\n", ",go,\n"), "5 name.*4 values"),
    "a name too few": ("C3,Cz\n" + ROWS, "2 name.*3 values"),
    "too few, and delimiters": ("C3,Cz,\n" + ROWS, "2 name.*3 values"),
    "too few, and text": ("C3,Cz,task\n" + ROWS.replace("\n", ",go\n"), "3 name.*4 values"),
    "too few, and no markers": ("C3,Cz,marker\n" + ROWS.replace("\n", ",\n"), "3 name.*4 values"),
    "one column of decimal commas": ("Cz\n" + "1,5\n2,25\n" * 9, "1 name.*2 values"),
    "thousands or decimals": (CLEAN + '1.6,2.5,"4,200"\n', "Line 402, column 3 .Cz.: '4,200' could"),
    "a word": (CLEAN + "1.6,oops,2\n", "Line 402, column 2 .C3.: 'oops' is not a number"),
    "a word in the first row": (HEADER + "0,oops,2\n" + ROWS, "Line 2, column 2"),
    "negatives in brackets": (re.sub(r"-([\d.]+)", r"(\1)", CLEAN), r"column 2 .C3.: '\(.*not a number"),
    "units in the cells": (re.sub(r"(,[-\d.]+)", r"\1 µV", CLEAN), "Line 2, column 2 .C3.: .*not a number"),
    "newest first": (HEADER + "\n".join(ROWS.split()[::-1]), "runs backwards"),
    "totals": (SAME["times of day"] + "Total,5,6\n", "Line 402: 'Total' is not a time"),
    "a short row": (CLEAN + "1.6,2\n1.604,2,3\n", "Line 402 has 2 cell"),
    "a long row": (CLEAN + "1.6,2,3,4\n", "Line 402 has 4 cell"),
    "an open quote": (CLEAN + '1.6,"2,3\n', "Line 402 opens"),
    "only a header": (HEADER, "no table"),
    "a long line": ("1," * MAX_LINE_LENGTH, "Line 1 is longer than"),
    "channels in rows": (("1.5," * 3 * MAX_CHANNELS + "1\n") * 2, "3073 columns"),
    "too fast": ("Sampling rate: 1000000\n" + CLEAN, "outside"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_told_is_named(saved, case):
    text, message = REFUSED[case]
    with pytest.raises(UserError, match=message):
        open_recording(saved(text))


@pytest.mark.parametrize("cell", ["", "NA", "nan", "#DIV/0!"])
def test_a_missing_value_keeps_its_row(saved, cell):
    eeg = load_signal(saved(f"C3,Cz\n{cell},1.5\n" + f"2.5,3.5\n{cell},1.5\n" * 2), sfreq=250)
    assert np.isnan(eeg.data[:, 0]).tolist() == [True, False, True, False, True]
    assert "Values are missing in C3 (3)." in eeg.notes


@pytest.mark.parametrize(
    ("name", "cells", "rest", "markers"),
    [
        ("marker", {350: "left", 360: "0"}, "", [(350, "left"), (360, "0")]),
        ("Marker0", {5: "2", 6: "2", 350: "1.0"}, "0", [(5, "2"), (350, "1")]),
        ("event", {350: "go"}, "0", [(350, "go")]),
        ("task", dict.fromkeys(range(100, 400), "move"), "rest", [(0, "rest"), (100, "move")]),
        ("note", {7: '"eyes,\nshut"', 9: '5" screen'}, "", [(7, "eyes, shut"), (9, '5" screen')]),
    ],
)
def test_marker_columns(saved, name, cells, rest, markers):
    eeg = load_signal(saved(each_line(lambda i, line: f"{line},{cells.get(i - 1, rest) if i else name}")))
    assert (eeg.ch_names, eeg.markers) == (("C3", "Cz"), markers)


def test_a_marker_that_looks_like_a_comment_keeps_its_row(saved):
    eeg = load_signal(saved(each_line(lambda i, line: {0: "marker", 8: "#1"}.get(i, "") + f",{line}")))
    assert (len(eeg.data), eeg.markers) == (400, [(7, "#1")])


def test_times_that_say_more_than_the_rate_are_kept(saved):
    times = np.arange(400) / 250 + 3 * (np.arange(400) >= 200)
    path = saved("time,C3\n" + "".join(f"{t:.3f},1.5\n" for t in times))
    recording = open_recording(path)
    assert (recording.sfreq, [c.name for c in recording.channels]) == (250, ["C3", "timestamp"])
    np.testing.assert_allclose(recording.read()[:, 1], times)
    assert any("1 gap with 750 lost" in note for note in load_signal(path).notes)


def test_a_given_rate_that_the_times_contradict_is_pointed_out(saved):
    assert "is 250 Hz, not the stated 128" in load_signal(saved(CLEAN), sfreq=128).notes[0]


@given(
    sfreq=st.sampled_from([125, 128, 160, 173.61, 250, 256, 333, 500, 512, 1000, 1024, 2400]),
    digits=st.integers(3, 8),
    start=st.sampled_from([0, 12.5, 1.7e9]),
)
def test_the_rate_is_found_from_rounded_times(saved, sfreq, digits, start):
    rows = "".join(f"{start + i / sfreq:.{digits}f},1.5\n" for i in range(2000))
    assert open_recording(saved("time,C3\n" + rows)).sfreq == pytest.approx(sfreq, rel=1e-4 * (sfreq % 1 > 0))


@pytest.mark.parametrize("burst", [8, 120])
def test_the_rate_is_found_from_times_of_arrival(saved, burst):
    rows = "".join(f"{1.7e9 + i // burst * burst / 250.3 + i % burst * 1e-5:.6f},1.5\n" for i in range(9000))
    assert open_recording(saved("Timestamp,C3\n" + rows)).sfreq == 250


@settings(max_examples=100)
@given(
    data=arrays(float, st.tuples(st.integers(2, 12), st.integers(1, 5)), elements=st.floats(-1e5, 1e5)),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    digits=st.integers(0, 6),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "My study\n", "# a comment\n", "Subject: 7\nDate: 2024-05-15\n"]),
)
def test_any_dialect_gives_the_numbers_that_were_written(
    saved, data, dialect, digits, encoding, ending, title
):
    delimiter, decimal = dialect
    cells = [[f"{value:.{digits}f}" for value in (i / 100, *row)] for i, row in enumerate(data)]
    names = tuple(f"E{i}" for i in range(data.shape[1]))
    lines = [delimiter.join(row).replace(".", decimal) for row in [("time", *names), *cells]]
    recording = open_recording(saved((title + "\n".join(lines)).replace("\n", ending), encoding), 100)
    assert tuple(channel.name for channel in recording.channels)[: len(names)] == names
    np.testing.assert_array_equal(recording.read()[:, : len(names)], np.array(cells, float)[:, 1:])


PIECES = [*',,,;\t \n\n\n".-#%', "1", "0", "2.5", "1e999", "nan", "time", "marker", "C3", "12:00:01", "1.7e9"]


@settings(max_examples=300)
@given(
    pieces=st.lists(st.sampled_from(PIECES), max_size=30),
    at=st.integers(0, 90),
    keep=st.sampled_from([0, 90]),
)
@example(pieces=["%OpenBCI\n1,x\n2,3"], at=0, keep=0)
def test_damaged_text_is_read_or_refused_in_plain_words(saved, pieces, at, keep):
    text = CLEAN[:keep]
    try:
        recording = open_recording(saved(text[:at] + "".join(pieces) + text[at:]), 250)
        assert recording.read().shape == (recording.n_samples, len(recording.channels))
    except UserError as error:
        assert error.__cause__ is None  # a cause would be an exception that the reader did not foresee
