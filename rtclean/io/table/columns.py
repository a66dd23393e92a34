"""What a table's columns are, from their names and from how each program lays out its export."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rtclean.channels.names import Channel
from rtclean.io.table.cells import is_missing, is_number, number, time_of_day
from rtclean.io.table.shape import UNIT, Shape, padded
from rtclean.io.timing import TIME_UNITS, USUAL_RATES, unix_unit

# Columns that say more about another column, and are no channels themselves.
DETAILS = ("event date", "event duration", "sampling rate", "markerindex", "markertype")
_TIME_UNIT = "|".join(TIME_UNITS.values())
_TIME = re.compile(
    r"(?:(?:unix|lsl|original|elapsed|date|device|board)[ _]?)?"
    r"(?:t\b|t(?=_)|time[ _]?stamps?|times?|seconds|zeit|temps|tiempo|(?=milli|micro|nano))"
    rf"(?:[ _/]*({_TIME_UNIT})|:\s*[\d.]+\s*hz)?",
    re.I,
)
MARKERS = re.compile(
    r"(?:marker|event|trigger|stim|stimulus|stimulation|annotation|label|class|condition)s?"
    r"[ _-]?(?:\d*|channel|id|code|name|valueint)",
    re.I,
)
_IN_MICROVOLTS = re.compile(r"EEG\..+|EXG Channel \d+", re.I)  # Emotiv and OpenBCI
_LISTED_NAMES = re.compile(
    r"(?:^|[,;\t])\W{0,9}(?:labels|columns|channels|(?:channel[ _]?|ch_)names) ?[:=](?=([^:=\n]+))",
    re.I | re.M,
)
_STATED_RATE = re.compile(
    r"(?:sampl(?:e|ing)[ _]?(?:rate|freq\w*)|\b(?:sfreq|srate|fs|sampling(?=:))\b|^time(?=:\s*[\d.]+\s*hz))"
    r"\W*(?:hz\W*)?(?:eeg_)?(\d+(?:\.\d+)?)\s*(k(?=hz))?",
    re.I | re.M,
)
_MUSE = {"tp9", "af7", "af8", "tp10"}


def describe(shape: Shape) -> list[Channel]:
    """Each column as far as its name and first rows tell. Kinds include "time" and "trigger"."""
    names = shape.names
    if not any(names):
        names = _openbci_names(shape) or _names_in_title(shape) or names
    columns = [named_column(name, unit) for name, unit in zip(names, shape.units, strict=True)]
    if {column.name.lower() for column in columns} >= _MUSE and columns[0].name.lower() == "timestamps":
        columns = [replace(c, kind="EEG", unit="µV") if c.name.lower() in _MUSE else c for c in columns]
    for i, column in enumerate(columns):
        cells = [row[i] for row in shape.sample if not is_missing(row[i])]
        if i in shape.numeric:
            if not column.kind:
                with suppress(ValueError):  # a bad cell is reported when the rows are read
                    values = np.array([number(cell, shape.decimal) for cell in cells])
                    columns[i] = by_values(column, values, is_first=i == 0)
        elif cells and column.kind != "trigger":
            is_time = np.isfinite([time_of_day(cell) for cell in cells])
            if is_time.mean() > 0.9:
                columns[i] = replace(column, kind="time", unit="s")
    return columns


def stated_rate(shape: Shape) -> float | None:
    """The rate in the title, in OpenViBE's `Time:256Hz`, or in the extra column of its older format."""
    time_names = [name for name in shape.names if _TIME.fullmatch(name)]
    if match := _STATED_RATE.search("\n".join([shape.title, shape.names[0], *time_names])):
        return float(match[1]) * (1000 if match[2] else 1)
    column = find_column(shape, "sampling rate")
    return _first_number(shape, column) if column else None


def find_column(shape: Shape, name: str) -> int | None:
    return next((i for i, other in enumerate(shape.names) if other.lower() == name), None)


def brainflow_layout(
    width: int, time_column: int, sfreq: float | None
) -> tuple[list[Channel], float | None, str] | None:
    """(columns, rate, note) if a BrainFlow board has this shape. Its files name neither board nor column."""
    boards = [b for b in _boards() if b["num_rows"] == width and b["timestamp_channel"] == time_column]
    if not boards:
        return None
    rates = [board["sampling_rate"] for board in boards]
    if sfreq:
        nearest = min(rates, key=lambda rate: abs(rate - sfreq))
        if abs(nearest / sfreq - 1) < 0.05:
            boards = [board for board in boards if board["sampling_rate"] == nearest]
            sfreq = float(nearest)
    elif len(set(rates)) == 1:
        sfreq = float(rates[0])

    columns = [Channel(f"Other {i}", "misc") for i in range(width)]
    board = max(boards, key=lambda b: len(b["eeg_channels"]))
    for n, i in enumerate(board.get("accel_channels", ())):
        columns[i] = Channel(f"Accel Channel {n}", "misc")
    columns[board["package_num_channel"]] = Channel("Sample Index", "misc")
    labels = board.get("eeg_names", "").split(",")
    boards_agree = all(other.get("eeg_names") == board.get("eeg_names") for other in boards)
    if not boards_agree or len(labels) != len(board["eeg_channels"]):
        labels = [f"EXG Channel {n}" for n in range(len(board["eeg_channels"]))]
    for label, i in zip(labels, board["eeg_channels"], strict=True):
        columns[i] = Channel(label, "EEG", "µV")
    columns[time_column] = Channel("Timestamp", "time")
    columns[board["marker_channel"]] = Channel("Marker Channel", "trigger")
    note = f"Read as a BrainFlow file of {' or '.join(dict.fromkeys(b['name'] for b in boards))}."
    if len({tuple(b["eeg_channels"]) for b in boards}) > 1:
        note += f" These differ in their EEG columns; all {len(board['eeg_channels'])} were taken as EEG."
    return columns, sfreq, note


def _first_number(shape: Shape, column: int) -> float | None:
    """A bad cell is passed over here, and reported with its line when the rows are read."""
    for row in shape.sample:
        with suppress(ValueError):
            value = number(row[column], shape.decimal)
            if np.isfinite(value):
                return value
    return None


def _boards() -> list[dict[str, Any]]:
    with warnings.catch_warnings(action="ignore"):  # about pkg_resources
        from brainflow import BoardIds, BoardShim

        found = [BoardShim.get_board_descr(board) for board in BoardIds if board >= BoardIds.SYNTHETIC_BOARD]
    needed = ("eeg_channels", "timestamp_channel", "marker_channel", "package_num_channel")
    return [board for board in found if all(key in board for key in needed)]


def named_column(name: str, unit: str) -> Channel:
    name = " ".join(name.split())
    with_unit = re.fullmatch(r"(.+?) ?[(\[](\w{1,12})[)\]]", name)
    if with_unit and UNIT.fullmatch(with_unit[2]):
        name, unit = with_unit.groups()
    if time := _TIME.fullmatch(name):
        if ":" in name:  # OpenViBE's Time:256Hz
            unit = "s"
        return Channel(name, "time", time[1] or unit)
    if MARKERS.fullmatch(name):
        return Channel(name, "trigger")
    if not unit and _IN_MICROVOLTS.fullmatch(name):
        unit = "µV"
    return Channel(name, "", unit)


def by_values(column: Channel, values: np.ndarray, is_first: bool) -> Channel:
    """No EEG looks like Unix time, and none in the first column rises at every sample."""
    if len(values) < 3 or not np.isfinite(values).all() or np.abs(values).max() > 1e30:
        return column
    steps = np.diff(values)
    if unix_unit(values[0]) and 0 <= values[-1] - values[0] < 1e-5 * values[0]:
        return Channel(column.name or "Timestamp", "time", column.unit)
    if is_first and (steps > 0).all() and steps.max() <= 2.01 * steps.min():
        if not column.name:
            return Channel("index", "misc") if (steps == 1).all() else Channel("time", "time")
        if len(values) > 100 and np.abs(USUAL_RATES * steps.mean() - 1).min() < 0.005:
            return Channel(column.name, "time", column.unit)
    return column


def _names_in_title(shape: Shape) -> list[str] | None:
    """Emotiv's TestBench writes `labels:COUNTER INTERPOLATED AF3 ...` in its title, and no header."""
    for match in _LISTED_NAMES.finditer(shape.title):
        cells = re.split("[,;\t]", match[1])
        for listed in (cells[0].split(), cells):  # with spaces between the names, or with delimiters
            names = [cell.strip(" \"'[]") for cell in listed]
            names = [name for name in names if name]
            if shape.numeric[-1] < len(names) <= len(shape.names) and not any(map(is_number, names)):
                return padded(names, len(shape.names))
    return None


def _openbci_names(shape: Shape) -> list[str] | None:
    """Up to version 4 the GUI wrote no header: index, EEG, accelerometer or aux, then one or two times."""
    if "openbci" not in shape.title.lower():
        return None
    names = padded(["Sample Index"], len(shape.names))
    signals = [i for i in shape.numeric[1:] if not unix_unit(_first_number(shape, i) or 0)]
    stated = re.search(r"number of channels\W*(\d+)", shape.title, re.I)
    count = int(stated[1]) if stated else max((n for n in (4, 8, 16) if n <= len(signals)), default=0)
    for n, i in enumerate(signals):
        kind = "Accel" if n < count + 3 else "Aux"
        names[i] = f"EXG Channel {n}" if n < count else f"{kind} Channel {n - count}"
    return names
