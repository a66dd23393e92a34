"""Turns the codes in a recording's trigger channels into markers."""

from collections.abc import Sequence
from dataclasses import replace

from rtclean.channels.declared import claims
from rtclean.channels.names import Channel
from rtclean.channels.triggers import TriggerLine
from rtclean.io.recording import MAX_MARKERS, Marker, Recording


def trigger_columns(channels: Sequence[Channel]) -> list[int]:
    """Those that are recognised with no settings."""
    return [i for i, claim in enumerate(claims(channels)) if claim.role == "trigger"]


def with_triggers(recording: Recording, columns: Sequence[int]) -> Recording:
    """The recording with its markers in order, and one more for each code in these columns."""
    lines = {column: TriggerLine(recording.sfreq) for column in columns}
    events: dict[int, list[Marker]] = {column: [] for column in columns}
    most, at = min(MAX_MARKERS, max(1000, 0.9 * recording.n_samples)), 0
    for chunk in recording.chunks() if columns else ():
        for column, found in events.items():
            if len(found) <= most:
                found += lines[column].codes(chunk[:, column], range(at, at + len(chunk)))
        at += len(chunk)
    notes, triggered = list(recording.notes), {}
    for column, found in events.items():
        name = recording.channels[column].name
        found += lines[column].flush()
        if len(found) > most:
            notes.append(f"{name} changes too often to be taken as markers.")
        else:
            triggered.update(dict.fromkeys(found))
            notes += filter(None, [lines[column].note(name)])
    stated = set(recording.markers)
    markers = recording.markers + [marker for marker in triggered if marker not in stated]
    markers.sort(key=lambda marker: marker[0])
    return replace(recording, markers=markers, notes=notes, triggered=recording.triggered | set(triggered))
