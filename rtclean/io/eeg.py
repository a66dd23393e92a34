"""A recording's EEG and references, in µV."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rtclean.channels.roles import ChannelMap, ChannelSettings, map_channels
from rtclean.errors import UserError
from rtclean.io.decimate import decimated
from rtclean.io.reading import open_recording
from rtclean.io.recording import Recording
from rtclean.io.timing import with_timing
from rtclean.io.triggers import trigger_columns, with_triggers
from rtclean.provenance import Provenance
from rtclean.signal import Signal


def load_signal(
    path: str | Path, settings: ChannelSettings | None = None, sfreq: float | None = None
) -> Signal:
    """Read a whole recording, leaving out every channel that is neither EEG nor a reference."""
    return read_signal(*open_mapped(path, settings, sfreq))


def read_signal(recording: Recording, layout: ChannelMap) -> Signal:
    data, at = np.empty((recording.n_samples, len(layout.ch_names))), 0
    for chunk in recording.chunks():
        data[at : at + len(chunk)] = layout.microvolts(chunk)
        at += len(chunk)
    return Signal(
        data,
        recording.sfreq,
        layout.ch_names,
        layout.refs,
        recording.markers,
        notes=(*recording.notes, *layout.notes, *layout.warnings),
        gaps=recording.gaps,
        provenance=Provenance.stated_in(recording.description),
    )


def open_mapped(
    path: str | Path,
    settings: ChannelSettings | None,
    sfreq: float | None,
    labels: Sequence[str] = (),
    decimate: int = 1,
) -> tuple[Recording, ChannelMap]:
    """A recording, and what its columns are under these settings. `sfreq` is the rate before `decimate`."""
    recording = open_recording(path, sfreq, labels)
    try:
        layout = map_channels(recording.channels, settings, recording.opening(), recording.sfreq)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
    recording = with_timing(recording, layout.counter)
    named = set(layout.columns("trigger")) - set(trigger_columns(recording.channels))
    return decimated(with_triggers(recording, sorted(named)), layout.signal, decimate), layout
