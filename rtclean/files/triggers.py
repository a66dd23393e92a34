"""Turns the codes in a recording's trigger channels into markers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtclean.channels.names import Channel
from rtclean.channels.roles import map_channels
from rtclean.core.errors import UserError
from rtclean.files.recording import MAX_MARKERS, Marker, Recording, marker_text


def trigger_columns(channels: Sequence[Channel]) -> list[int]:
    """Those that are recognised with no settings."""
    try:
        return map_channels(channels).columns("trigger")
    except UserError:  # no EEG among them, unless the settings name some
        return []


def with_triggers(recording: Recording, columns: Sequence[int]) -> Recording:
    """The recording with its markers in order, and one more wherever a column changes to a code but 0."""
    events: dict[int, list[Marker]] = {column: [] for column in columns}
    last, at = np.zeros((1, len(columns))), 0
    for chunk in recording.chunks() if columns else ():
        # Rounding undoes the error of a format that stores codes as scaled integers.
        codes = np.nan_to_num(chunk[:, columns].astype(float), posinf=0, neginf=0).round(3)
        onsets = (codes != np.concatenate((last, codes[:-1]))) & (codes != 0)
        for i, found in enumerate(events.values()):
            if len(found) <= MAX_MARKERS:
                found += [(at + int(row), marker_text(codes[row, i])) for row in np.flatnonzero(onsets[:, i])]
        last, at = codes[-1:], at + len(chunk)
    notes, triggered = list(recording.notes), {}
    for column, found in events.items():
        if len(found) > min(MAX_MARKERS, max(1000, 0.9 * recording.n_samples)):
            notes.append(f"{recording.channels[column].name} changes too often to be taken as markers.")
        else:
            triggered.update(dict.fromkeys(found))
    stated = set(recording.markers)
    markers = recording.markers + [marker for marker in triggered if marker not in stated]
    markers.sort(key=lambda marker: marker[0])
    return replace(recording, markers=markers, notes=notes, triggered=recording.triggered | set(triggered))
