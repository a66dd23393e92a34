"""Puts a table's shape, columns, clock and markers together as a Recording."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtclean.channels.names import Channel
from rtclean.errors import UserError
from rtclean.io.encoding import CODE_PAGES
from rtclean.io.recording import MAX_MARKERS, Marker, Recording, numbered
from rtclean.io.table.cells import marker_texts, number
from rtclean.io.table.clock import Clock, read_clock, unix_unit
from rtclean.io.table.columns import brainflow_layout, describe, find, stated_rate
from rtclean.io.table.scan import Rows, Survey, survey
from rtclean.io.table.shape import Shape, find_shape

# Columns that say more about another column, and are no channels themselves.
_DETAILS = ("event date", "event duration", "sampling rate", "markerindex", "markertype")


def read_table(path: Path, sfreq: float | None) -> Recording:
    shape = find_shape(path)
    columns = describe(shape)
    details = [i for i, column in enumerate(columns) if column.name.lower() in _DETAILS]
    clocks = [i for i, column in enumerate(columns) if column.kind == "time"]
    clock_column = min(clocks, key=lambda i: i not in shape.numeric, default=None)
    numeric = [i for i in shape.numeric if columns[i].kind != "trigger" and i not in details]
    if not numeric:
        raise UserError("Found no column of samples.")
    watch = [i for i in range(len(columns)) if i not in numeric and i not in clocks]
    required = 1 + max((i for i in numeric if all(row[i] for row in shape.sample[:-1])), default=0)
    rows = Rows(path, shape, required)
    found = survey(rows, numeric, watch, clock_column)

    notes: list[str] = []
    clock = Clock(None, "there is no time column")
    if clock_column is not None:
        clock = read_clock(found.stamps, columns[clock_column].unit)
    stated = stated_rate(shape)
    if clock_column and not any(shape.names) and not columns[0].name and unix_unit(found.last_stamp) == 1:
        # An empty last column is either the markers' or what a trailing delimiter leaves.
        for width in range(len(columns), shape.numeric[-1], -1):
            if board := brainflow_layout(width, clock_column, stated or clock.sfreq):
                columns[:width], stated, note = board
                notes.append(note)
                break
    given, sfreq = sfreq, _rate(stated, sfreq, clock, notes)

    kept = list(numeric)
    markers: list[Marker] = []
    durations: dict[Marker, float] = {}
    for i, watched in found.watched.items():
        name = columns[i].name
        if i in details or not (watched.changes or (name and not columns[i].kind)):
            continue
        dated = name.lower() == "event id" and find(shape, "event date") is not None
        if dated and clock_column is not None and clock_column in numeric:
            times = rows.samples([clock_column])
            durations = _openvibe_events(shape, found, i, stated or sfreq, times)
            markers += durations
        elif not watched.has_text and not (columns[i].kind == "trigger" and watched.has_blanks):
            kept.append(i)
        elif len(watched.changes) == 1 and not watched.has_blanks and columns[i].kind != "trigger":
            notes.append(
                f"Left out column {name or i + 1}, which says {watched.last.strip()[:40]!r} in every row."
            )
        elif len(watched.changes) > MAX_MARKERS:
            notes.append(f"Left out column {name or i + 1}: it changes too often to hold markers.")
        else:
            markers += _markers(watched.changes, zero_is_none=not watched.has_blanks)
    kept.sort()
    if clock_column in kept:
        # Times from 0 in even steps are what the rate says. Any others are kept, as the last channel.
        kept.remove(clock_column)
        length = clock.step * (found.n_samples - 1)
        if not (
            clock.even
            and abs(found.stamps[0]) + abs(found.last_stamp - length) < 0.5 * clock.step + 1e-5 * length
        ):
            kept.append(clock_column)
    elif clock_column is not None and not clock.even:
        name = columns[clock_column].name or str(clock_column + 1)
        notes.append(f"Column {name} holds its times as text. They were checked, but are not kept.")
    if not kept:
        raise UserError("Found times but no column of samples.")

    channels = _channels([columns[i] for i in kept])
    notes += _remarks(rows, found, dict(zip(kept, channels, strict=True)))
    notes += _encoding_notes(shape.encoding, channels, markers)
    lasting = {marker: seconds for marker, seconds in durations.items() if seconds}
    recording = Recording(
        sfreq, channels, found.n_samples, lambda: rows.samples(kept), markers, lasting, notes, clock.start
    )
    implied = clock_column in numeric and clock_column not in kept and clock.sfreq == (given or sfreq)
    if clock_column is not None and (unit := clock.unit) and not implied:
        recording.timestamps = lambda: (unit * times for times in rows.times(clock_column))
    return recording


def _rate(stated: float | None, given: float | None, clock: Clock, notes: list[str]) -> float:
    sfreq = stated or given or clock.sfreq
    if sfreq is None:
        raise UserError(f"The sampling rate is unknown: {clock.doubt}. Give it with --sfreq.")
    if not stated and not given:
        notes.append(
            f"{sfreq:g} Hz, going by the time column" + (f"; {clock.doubt}." if clock.doubt else ".")
        )
    return sfreq


def _markers(changes: list[tuple[int, str]], zero_is_none: bool) -> list[Marker]:
    found = ((at, text) for at, cell in changes for text in marker_texts(cell))
    return [(at, text) for at, text in found if not (zero_is_none and text == "0")]


def _openvibe_events(
    shape: Shape, found: Survey, column: int, sfreq: float, times: Iterable[np.ndarray]
) -> dict[Marker, float]:
    """Markers and their durations. A cell lists several with colons, and each has its own time."""

    def cells(i: int | None) -> dict[int, str]:
        return dict(found.watched[i].changes) if i in found.watched and i is not None else {}

    ids, lengths = cells(column), cells(find(shape, "event duration"))
    dated, codes, seconds = [], "", ""
    for at, dates in cells(find(shape, "event date")).items():
        codes, seconds = ids.get(at, codes), lengths.get(at, seconds)  # unlisted if equal to the row above
        try:
            for code, date, length in zip(
                *(cell.split(":") for cell in (codes, dates, seconds)), strict=True
            ):
                if not abs(time := number(date, shape.decimal)) < 1e15:
                    raise ValueError
                dated.append((at, time, marker_texts(code)[0], number(length, shape.decimal)))
        except (ValueError, IndexError):
            raise UserError(
                f"The events {codes!r} do not match their dates {dates!r} and durations."
            ) from None
    events, start, waiting = {}, 0, deque(dated)
    for chunk in times if dated else ():
        rows = np.flatnonzero(np.abs(chunk[:, 0]) < 1e15)
        while waiting and waiting[0][0] < start + len(chunk):
            at, time, text, duration = waiting.popleft()
            # The time column may skip or start again, so a date is counted from the nearest time around it.
            if len(near := rows[np.abs(rows + start - at) <= sfreq]):
                row = near[np.abs(chunk[near, 0] - time).argmin()]
                ahead = round((time - chunk[row, 0]) * sfreq)
                at = start + int(row) + (ahead if row in (near[0], near[-1]) else 0)
            events[at, text] = duration
        start += len(chunk)
    return events


def _channels(columns: list[Channel]) -> tuple[Channel, ...]:
    names = [
        "timestamp"
        if column.kind == "time" and column.name.lower().partition(":")[0] == "time"
        else column.name
        for column in columns
    ]
    count = iter(range(1, len(names) + 1))
    names = numbered([name or f"Ch{next(count)}" for name in names])
    return tuple(replace(column, name=name) for column, name in zip(columns, names, strict=True))


def _remarks(rows: Rows, found: Survey, channels: dict[int, Channel]) -> list[str]:
    notes = []
    if rows.cut_line:
        notes.append(f"Left out line {rows.cut_line}, the last, which is incomplete.")
    signals = {i: channel.name for i, channel in channels.items() if channel.kind in ("", "EEG")}
    if holes := [f"{name} ({found.missing[i]})" for i, name in signals.items() if found.missing.get(i)]:
        notes.append(f"Values are missing in {', '.join(holes)}.")
    return notes


def _encoding_notes(encoding: str, channels: Iterable[Channel], markers: list[Marker]) -> list[str]:
    if encoding in CODE_PAGES:
        return ["The text is not UTF-8 and was read as Windows-1252; check names and markers."]
    texts = [channel.name for channel in channels] + [text for _, text in markers]
    if garbled := [text for text in texts if "\ufffd" in text]:
        return [f"Warning: The file mixes encodings or is damaged, so {garbled[0]!r} has lost a letter."]
    return []
