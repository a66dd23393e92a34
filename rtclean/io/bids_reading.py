"""Adds to a recording what the BIDS tables beside it and above it say."""

from __future__ import annotations

import json
import math
import re
import tempfile
import warnings
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

from rtclean.channels.names import Channel, listing, name_key
from rtclean.channels.units import unit_factor
from rtclean.errors import UserError
from rtclean.io.bids import MISSING, Row, entities_of, read_json, read_tsv, sidecars_of, tsv_text
from rtclean.io.marker_types import JOINS
from rtclean.io.recording import Recording, Timing
from rtclean.io.write_edf import PADDING

# Our kind for each type in a channels table. Any other type is "misc".
KINDS = {
    "EEG": "EEG",
    "EOG": "EOG",
    "VEOG": "EOG",
    "HEOG": "EOG",
    "EMG": "EMG",
    "ECG": "ECG",
    "TRIG": "trigger",
    "RESP": "resp",
    "GSR": "gsr",
    "TEMP": "temperature",
}
_UNDECIDED = ("N/A", "REF")  # a reference electrode may be on the scalp or not


def with_tables(recording: Recording, file: Path) -> Recording:
    """With the events, channel types, bads, positions and mains of a BIDS run. Other files have none."""
    sidecars = sidecars_of(file)
    raw = recording.mne_raw
    if raw is None or not sidecars.keys() & {"channels.tsv", "events.tsv", "electrodes.tsv", "eeg.json"}:
        return recording
    used = []
    if tables := sidecars.get("channels.tsv"):
        _set_channels(recording, tables[-1])
        used.append("channels")
    if (tables := sidecars.get("events.tsv")) and _set_events(recording, tables[-1]):
        used.append("events (in place of its own markers and triggers)")
    if (tables := sidecars.get("electrodes.tsv")) and _set_positions(recording, tables, sidecars):
        used.append("positions")
    about = read_json(sidecars.get("eeg.json", []))
    if (mains := _number(about.get("PowerLineFrequency"))) > 0:
        raw.info["line_freq"] = mains
        used.append("mains")
    sfreq = _number(about.get("SamplingFrequency"))
    if abs(sfreq / recording.sfreq - 1) > 1e-3:
        recording.notes.append(
            f"Warning: Its eeg.json says {sfreq:g} Hz, but the file's own {recording.sfreq:g} Hz is used."
        )
    if used:
        recording.notes.append(f"Read from its BIDS tables: {', '.join(used)}.")
    return recording


def kind_of(row: Row) -> str:
    """For a row of a channels table. Empty if its type does not say."""
    stated = row.get("type", MISSING).upper()
    return "" if stated in _UNDECIDED else KINDS.get(stated, "misc")


def rows_for(ch_names: Sequence[str], table: Sequence[Row]) -> list[Row]:
    """The row that names each channel, in whatever order and spelling, or else an empty one."""
    found: list[Row] = [{} for _ in ch_names]
    left = list(table)
    # Exact names go first, so that a loose match takes no other channel's row. MNE numbers repeated names.
    for key in (str.strip, name_key, lambda name: re.sub(r"-\d+$", "", name_key(name))):
        by_key = defaultdict(list)
        for row in left:
            by_key[key(row["name"])].append(row)
        for i, name in enumerate(ch_names):
            if not found[i] and by_key[key(name)]:
                found[i] = by_key[key(name)].pop(0)
        left = [row for rows in by_key.values() for row in rows]
    return found


def _set_channels(recording: Recording, file: Path) -> None:
    table = read_tsv(file, "name")
    rows = rows_for([channel.name for channel in recording.channels], table)
    pairs = list(zip(recording.channels, rows, strict=True))
    unlisted = [channel.name for channel, row in pairs if not row and channel.kind != "trigger"]
    matched = {id(row) for row in rows}
    absent = [row for row in table if id(row) not in matched and kind_of(row) != "trigger"]
    absent_names = listing([row["name"] for row in absent])
    # An unlisted channel may then be that row's bad electrode or eye electrode, under another name.
    if unlisted and any(_is_bad(row) or kind_of(row) not in ("", "EEG") for row in absent):
        raise UserError(
            f"{file.name} lists {absent_names}, which the recording lacks, and does not list its "
            f"{listing(unlisted)}. Correct the names in that table."
        )
    if absent:
        recording.notes.append(f"Warning: {file.name} lists {absent_names}, which the recording lacks.")
    if unlisted:
        recording.notes.append(f"Warning: {file.name} does not list {listing(unlisted)}.")
    recording.channels = tuple(_described(channel, row) for channel, row in pairs)

    # The Raw carries types and positions on to a FIF file.
    types = {channel.name: kind_of(row).lower() for channel, row in pairs if kind_of(row)}
    types = {name: "stim" if kind == "trigger" else kind for name, kind in types.items()}
    recording.mne_raw.set_channel_types(types, on_unit_change="ignore", verbose="error")
    recording.mne_raw.info["bads"] = [channel.name for channel in recording.channels if channel.bad]


def _described(channel: Channel, row: Row) -> Channel:
    """The file's own unit counts for more than the table's, since the stored numbers were scaled to it."""
    unit = channel.unit
    if not unit and unit_factor(row.get("units", "")):
        unit = row["units"]
    bad = channel.bad if row.get("status", MISSING) == MISSING else _is_bad(row)
    return replace(channel, kind=kind_of(row) or channel.kind, unit=unit, bad=bad)


def _is_bad(row: Row) -> bool:
    return row.get("status", "").lower() == "bad"


def _set_events(recording: Recording, file: Path) -> bool:
    """The table replaces the file's markers, since people correct them there. False if it is empty."""
    table = read_tsv(file, "onset")
    if not table:
        return False
    pauses = recording.timing.gaps if recording.timing else {}
    row_at = _row_finder(pauses)
    markers = [marker for marker in recording.markers if marker[1] in (PADDING, *JOINS)]
    durations = {marker: recording.durations[marker] for marker in markers if marker in recording.durations}
    kept = set(markers)
    names = _event_names(table)
    any_named = set(names) != {MISSING}
    n_left_out = 0
    for number, (row, text) in enumerate(zip(table, names, strict=True), 1):
        onset, duration = (_seconds(row, column, number, file) for column in ("onset", "duration"))
        # From here on the row is as it must be written beside these samples.
        first = {"onset": _tidy(onset), "duration": _tidy(duration)}
        table[number - 1] = row = first | row | first
        if math.isnan(onset):
            n_left_out += 1
            continue
        sample = row_at(round(onset * recording.sfreq))
        if sample != round(onset * recording.sfreq):
            row["onset"] = _tidy(sample / recording.sfreq)
            if "sample" in row:
                row["sample"] = str(sample)
        if any_named and text == MISSING:
            n_left_out += 1
        elif (sample, text) not in kept:
            markers.append((sample, text))
        if duration > 0:
            durations[sample, text] = duration
    if n_left_out:
        recording.notes.append(f"Left out {n_left_out} event(s) that have no onset or no name.")
    if joins := {at: 0 for at, text in markers if text in JOINS and 0 < at < recording.n_samples}:
        recording.timing = Timing(dict(sorted((joins | pauses).items())), [])
    recording.markers, recording.durations, recording.event_table = markers, durations, table
    return True


def _row_finder(pauses: dict[int, int]) -> Callable[[int], int]:
    """From a time in samples to a row, since time went on in the pauses of an EDF+D file."""
    rows = [*pauses, math.inf]
    lost = [0, *accumulate(pauses.values())]  # before each part
    starts = [row + before for row, before in zip(pauses, lost[1:], strict=True)]

    def row_at(time: int) -> int:
        part = bisect_right(starts, time)
        return int(min(time - lost[part], rows[part]))  # an event in a pause goes to its end

    return row_at


def _tidy(seconds: float) -> str:
    return MISSING if math.isnan(seconds) else str(seconds)


def _event_names(table: Sequence[Row]) -> list[str]:
    """As mne-bids names events: by `trial_type`, and as TYPE/VALUE where a type has several values.

    mne-bids drops a row that has no type. Here it is named by its value, since it is often a response.
    """
    types = [row.get("trial_type", row.get("stim_type", MISSING)) for row in table]
    values = [row.get("value", MISSING) for row in table]
    values_of = defaultdict(set)
    for trial_type, value in zip(types, values, strict=True):
        values_of[trial_type].add(value)
    names = []
    for trial_type, value in zip(types, values, strict=True):
        if trial_type == MISSING:
            names.append(value)
        elif len(values_of[trial_type]) > 1:
            names.append(f"{trial_type}/{'na' if value == MISSING else value}")
        else:
            names.append(trial_type)
    return names


def _seconds(row: Row, column: str, number: int, file: Path) -> float:
    """NaN where the cell is missing."""
    cell = row.get(column, MISSING)
    seconds = _number(cell)
    if math.isnan(seconds) and cell.lower() not in (MISSING, "na", "nan"):
        raise UserError(
            f"Row {number} of {file} has the {column} {cell!r}, which is not a number of seconds."
        )
    return seconds


def _number(value: object) -> float:
    """NaN for what is not a finite number. A spreadsheet may have saved a decimal comma."""
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def _set_positions(recording: Recording, tables: Sequence[Path], sidecars: dict[str, list[Path]]) -> bool:
    """Cleaning needs no positions, so where they cannot be read there is only a warning."""
    # Of several spaces, CapTrak is MNE's own.
    file = max(reversed(tables), key=lambda file: entities_of(file).get("space") == "CapTrak")
    space = entities_of(file).get("space")
    systems = [
        one for one in sidecars.get("coordsystem.json", []) if entities_of(one).get("space") in (None, space)
    ]
    raw = recording.mne_raw
    before = raw.info.copy()
    try:
        if not systems:
            raise UserError("there is no coordsystem.json to give their axes and unit")
        _place(recording, read_tsv(file, "name", "x", "y", "z"), read_json(systems))
    except Exception as error:  # mne-bids raises anything at all on an odd table
        raw.info = before
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        recording.notes.append(f"Warning: The positions in {file.name} were not read: {reason}.")
        return False
    return True


def _place(recording: Recording, table: Sequence[Row], system: dict[str, object]) -> None:
    """mne-bids converts the axes and unit. It gets tidy copies, since it puts a lock beside what it reads."""
    import mne
    from mne_bids.dig import _read_dig_bids

    raw = recording.mne_raw
    tidy = []
    for name, row in zip(raw.ch_names, rows_for(raw.ch_names, table), strict=True):
        place = {axis: _number(row.get(axis)) for axis in "xyz"}
        if not math.isnan(sum(place.values())):
            tidy.append({"name": name} | {axis: str(value) for axis, value in place.items()})
    if not tidy:
        raise UserError("it places none of the recording's channels")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        electrodes, coordsystem = Path(folder, "electrodes.tsv"), Path(folder, "coordsystem.json")
        electrodes.write_text(tsv_text(tidy), encoding="utf-8")
        coordsystem.write_text(json.dumps(system), encoding="utf-8")
        with mne.use_log_level("error"):
            _read_dig_bids(electrodes, coordsystem, datatype="eeg", raw=raw)
    if not raw.info["dig"]:
        raise UserError("BIDS does not know their coordinate system or its unit")
