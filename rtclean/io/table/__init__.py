"""Delimited text: plain CSV, and the exports of EmotivPRO, OpenBCI GUI, muse-lsl, BrainFlow and OpenViBE.

`shape` finds the table in the file, `columns` says what each column is, `scan` goes through the rows, and
`cells` reads one cell. `header` checks that the names fit. This module puts them together as a Recording.
"""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtclean.channels.names import Channel
from rtclean.errors import UserError
from rtclean.io.encoding import CODE_PAGES
from rtclean.io.recording import MAX_MARKERS, Recording, chunks_of, numbered
from rtclean.io.table.cells import marker_texts, number
from rtclean.io.table.columns import (
    DETAILS,
    brainflow_layout,
    by_values,
    describe,
    find_column,
    named_column,
    stated_rate,
)
from rtclean.io.table.header import check_header
from rtclean.io.table.scan import MarkerColumn, Rows, Survey, survey
from rtclean.io.table.shape import Shape, find_shape
from rtclean.io.timing import TimeColumn, read_time_column, unix_unit
from rtclean.signal import Marker


class _Event(NamedTuple):
    row: int
    time: float
    text: str
    duration: float


def read_table(path: Path, given_sfreq: float | None) -> Recording:
    shape = find_shape(path)
    columns = describe(shape)
    details = [i for i, column in enumerate(columns) if column.name.lower() in DETAILS]
    numeric = [i for i in shape.numeric if columns[i].kind != "trigger" and i not in details]
    if not numeric:
        raise UserError("Found no column of samples.")
    time_columns = [i for i, column in enumerate(columns) if column.kind == "time"]
    time_column = min(time_columns, key=lambda i: i not in shape.numeric, default=None)  # numbers before text
    others = [i for i in range(len(columns)) if i not in numeric and i not in time_columns]
    always_filled = [i for i in numeric if all(row[i] for row in shape.sample[:-1])]
    rows = Rows(path, shape, min_cells=1 + max(always_filled, default=0))
    found = survey(rows, numeric, others, time_column)
    check_header(shape, rows.max_cells, found)

    notes = [f"Left out line {shape.zero_line}, which holds only zeros."] if shape.zero_line else []
    stated = stated_rate(shape)
    times = TimeColumn(None, "there is no time column")
    if time_column is not None:
        times = read_time_column(found.stamps, columns[time_column].unit, given_sfreq or stated)
    has_names = any(shape.names) or columns[0].name
    if time_column and not has_names and unix_unit(found.last_stamp) == 1:
        # An empty last column is either the markers' or what a trailing delimiter leaves.
        for width in range(len(columns), shape.numeric[-1], -1):
            if board := brainflow_layout(width, time_column, stated or times.sfreq):
                columns[:width], stated, note = board
                notes.append(note)
                break
    sfreq = stated or given_sfreq or _rate_from(times, notes)

    kept = list(numeric)
    markers: list[Marker] = []
    durations: dict[Marker, float] = {}
    for i, cells in found.marker_columns.items():
        column = columns[i]
        is_plain_channel = column.name and not column.kind
        if i in details or not (cells.changes or is_plain_channel):
            continue
        is_openvibe = column.name.lower() == "event id" and find_column(shape, "event date") is not None
        if is_openvibe and time_column in numeric:
            events = _placed(_openvibe_events(shape, found, cells), rows.times(time_column), sfreq)
            markers += events
            durations = {marker: seconds for marker, seconds in events.items() if seconds}
        elif cells.has_text or (column.kind == "trigger" and cells.has_blanks):
            markers += _markers(cells, column.name or str(i + 1), column.kind == "trigger", notes)
        else:
            kept.append(i)
    kept.sort()
    if time_column in kept:
        kept.remove(time_column)
        if not _only_give_the_rate(times, found.stamps[0], found.last_stamp, found.n_samples):
            kept.append(time_column)
    elif time_column is not None and not times.is_even:
        name = columns[time_column].name or str(time_column + 1)
        notes.append(f"Column {name} holds its times as text. They were checked, but are not kept.")
    if not kept:
        raise UserError("Found times but no column of samples.")

    channels = _channels([columns[i] for i in kept])
    recording = Recording(
        sfreq=sfreq,
        channels=channels,
        n_samples=found.n_samples,
        chunks=lambda: rows.samples(kept),
        markers=markers,
        durations=durations,
        notes=notes,
        start=times.start,
    )
    notes += _loss_notes(rows, found, dict(zip(kept, channels, strict=True)))
    notes += _encoding_notes(shape.encoding, channels, markers)
    unit = times.unit
    nothing_to_check = (
        time_column in numeric and time_column not in kept and times.sfreq == (given_sfreq or sfreq)
    )
    if time_column is not None and unit and not nothing_to_check:
        recording.timestamps = lambda: (unit * stamps for stamps in rows.times(time_column))
    return recording


def read_matrix(
    data: np.ndarray,
    names: Sequence[str],
    unit: str,
    beside: Mapping[str, np.ndarray],
    stated_sfreq: float | None,
    given_sfreq: float | None,
) -> tuple[Recording, list[str]]:
    """A table that is already numbers, (samples, columns). A name or the unit is empty if it is unknown.

    `beside` has other columns, each (samples,). Those named as times or markers are added, and are returned.
    """
    columns = [named_column(name, "") for name in names]
    for i, column in enumerate(columns):
        if not column.kind:
            columns[i] = by_values(column, data[:300, i].astype(float), is_first=i == 0)
    columns = [column if column.kind else replace(column, unit=column.unit or unit) for column in columns]
    added = {key: named_column(key.rpartition(".")[2], "") for key in beside}
    added = {key: column for key, column in added.items() if column.kind}
    if added:
        columns += added.values()
        data = np.column_stack([data, *(beside[key] for key in added)])

    notes: list[str] = []
    kept = list(range(len(columns)))
    times = TimeColumn(None, "the file states none and has no time column")
    time_column = next((i for i, column in enumerate(columns) if column.kind == "time"), None)
    if time_column is not None:
        stamps = data[:, time_column].astype(float)
        times = read_time_column(stamps, columns[time_column].unit, given_sfreq or stated_sfreq)
        kept.remove(time_column)
        if not _only_give_the_rate(times, stamps[0], stamps[-1], len(stamps)):
            kept.append(time_column)
    sfreq = stated_sfreq or given_sfreq or _rate_from(times, notes)
    channels = _channels([columns[i] for i in kept])
    chunks = chunks_of(data)
    recording = Recording(sfreq, channels, len(data), lambda: (x[:, kept].astype(float) for x in chunks()))
    recording.notes = notes
    recording.start = times.start
    if seconds := times.unit:
        recording.timestamps = lambda: [seconds * stamps]
    return recording, list(added)


def _rate_from(times: TimeColumn, notes: list[str]) -> float:
    if times.sfreq is None:
        raise UserError(f"The sampling rate is unknown: {times.doubt}. Give it with --sfreq.")
    doubt = f"; {times.doubt}" if times.doubt else ""
    notes.append(f"{times.sfreq:g} Hz, going by the time column{doubt}.")
    return times.sfreq


def _only_give_the_rate(times: TimeColumn, first: float, last: float, n_samples: int) -> bool:
    """Times do if they rise from 0 in even steps. Any others are worth keeping as a channel."""
    if not times.is_even:
        return False
    length = times.step * (n_samples - 1)
    return abs(first) + abs(last - length) < 0.5 * times.step + 1e-5 * length


def _markers(cells: MarkerColumn, name: str, is_trigger: bool, notes: list[str]) -> list[Marker]:
    if len(cells.changes) == 1 and not cells.has_blanks and not is_trigger:
        notes.append(f"Left out column {name}, which says {cells.last.strip()[:40]!r} in every row.")
        return []
    if len(cells.changes) > MAX_MARKERS:
        notes.append(f"Left out column {name}: it changes too often to hold markers.")
        return []
    markers = [(row, text) for row, cell in cells.changes for text in marker_texts(cell)]
    # In a column without blanks, 0 stands for no marker.
    return [(row, text) for row, text in markers if cells.has_blanks or text != "0"]


def _openvibe_events(shape: Shape, found: Survey, ids: MarkerColumn) -> list[_Event]:
    """A cell lists several events with colons, and each has its own time."""

    def changes(name: str) -> dict[int, str]:
        column = find_column(shape, name)
        return dict(found.marker_columns[column].changes) if column in found.marker_columns else {}

    codes_by_row = dict(ids.changes)
    durations_by_row = changes("event duration")
    events = []
    codes = durations = ""
    for row, dates in changes("event date").items():
        # A cell that equals the one above it is not among the changes.
        codes = codes_by_row.get(row, codes)
        durations = durations_by_row.get(row, durations)
        try:
            for code, date, duration in zip(
                codes.split(":"), dates.split(":"), durations.split(":"), strict=True
            ):
                time = number(date, shape.decimal)
                if not abs(time) < 1e15:
                    raise ValueError
                events.append(_Event(row, time, marker_texts(code)[0], number(duration, shape.decimal)))
        except (ValueError, IndexError):
            raise UserError(
                f"The events {codes!r} do not match their dates {dates!r} and durations."
            ) from None
    return events


def _placed(events: list[_Event], time_column: Iterable[np.ndarray], sfreq: float) -> dict[Marker, float]:
    """Markers and their durations. The times may skip or restart, so only those near an event's row count."""
    placed = {}
    waiting = deque(events)
    start = 0
    for times in time_column:
        if not waiting:
            break
        rows = np.flatnonzero(np.abs(times) < 1e15)
        while waiting and waiting[0].row < start + len(times):
            event = waiting.popleft()
            sample = event.row
            near = rows[np.abs(start + rows - event.row) <= sfreq]
            if len(near):
                nearest = near[np.abs(times[near] - event.time).argmin()]
                sample = start + int(nearest)
                if nearest in (near[0], near[-1]):  # the event may lie beyond these rows
                    sample += round((event.time - times[nearest]) * sfreq)
            placed[sample, event.text] = event.duration
        start += len(times)
    return placed


def _channels(columns: list[Channel]) -> tuple[Channel, ...]:
    """With unique names, none of them the `time` that a written CSV begins with."""
    names = []
    unnamed = count(1)
    for column in columns:
        if column.kind == "time" and column.name.lower().partition(":")[0] == "time":
            names.append("timestamp")
        else:
            names.append(column.name or f"Ch{next(unnamed)}")
    return tuple(replace(column, name=name) for column, name in zip(columns, numbered(names), strict=True))


def _loss_notes(rows: Rows, found: Survey, channels: dict[int, Channel]) -> list[str]:
    notes = []
    if rows.cut_line:
        notes.append(f"Left out line {rows.cut_line}, the last, which is incomplete.")
    signals = {i: channel.name for i, channel in channels.items() if channel.kind in ("", "EEG")}
    if holes := [f"{name} ({found.n_missing[i]})" for i, name in signals.items() if found.n_missing.get(i)]:
        notes.append(f"Values are missing in {', '.join(holes)}.")
    return notes


def _encoding_notes(encoding: str, channels: Iterable[Channel], markers: list[Marker]) -> list[str]:
    if encoding in CODE_PAGES:
        return ["The text is not UTF-8 and was read as Windows-1252; check names and markers."]
    texts = [channel.name for channel in channels] + [text for _, text in markers]
    if garbled := [text for text in texts if "\ufffd" in text]:
        return [f"Warning: The file mixes encodings or is damaged, so {garbled[0]!r} has lost a letter."]
    return []
