"""The session's signals, read back from its own recording.

Each has its `timestamps`, and its `data` is a DiskArray, so that a long session takes little memory.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from rtclean.experiments.disk_array import DiskArray
from rtclean.experiments.schedule import Trial
from rtclean.io.recording import chunk_rows
from rtclean.io.xdf import read_xdf
from rtclean.provenance import Provenance
from rtclean.signal import Marker, Signal

MARGIN_S = 1.5  # around a block, for a flash's lead-in and response


def read_stream(path: Path, stream: int) -> Signal:
    """One stream by its number, as far as it is written, with all the file's markers."""
    recording = read_xdf(path, str(stream), None)
    assert recording.timestamps
    # A raw signal may lie far from zero, where 32 bits would round it.
    dtype = np.float64 if recording.description.get("kind") == "raw" else np.float32
    return Signal(
        data=on_disk(recording.chunks(), len(recording.channels), dtype),
        sfreq=recording.sfreq,
        ch_names=tuple(channel.name for channel in recording.channels),
        markers=recording.markers,
        gaps=recording.gaps,
        provenance=Provenance.stated_in(recording.description),
        timestamps=np.concatenate([*recording.timestamps()]),
    )


def on_disk(blocks: Iterable[np.ndarray], n_channels: int, dtype: type = np.float32) -> np.ndarray:
    """The `data` of a Signal, from blocks of (n, n_channels)."""
    data = DiskArray(n_channels, dtype)
    for block in blocks:
        data.append(block)
    return cast(np.ndarray, data)


def stamps_of(signal: Signal) -> np.ndarray:
    assert signal.timestamps is not None
    return signal.timestamps


def nearest_rows(stamps: np.ndarray, sfreq: float, times: Sequence[float]) -> list[int]:
    return np.searchsorted(stamps, np.array(times) - 0.5 / sfreq).tolist()


def trial_markers(signal: Signal, trials: Sequence[Trial]) -> list[Marker]:
    """The markers of these trials alone, each at its nearest sample."""
    markers = [marker for trial in trials for marker in trial.markers()]
    rows = nearest_rows(stamps_of(signal), signal.sfreq, [at for at, _ in markers])
    return [(row, text) for row, (_, text) in zip(rows, markers, strict=True)]


def crop_to_trials(signal: Signal, trials: Sequence[Trial]) -> Signal:
    """The stretch that holds these trials, with only their markers."""
    markers = trial_markers(signal, trials)
    margin = round(MARGIN_S * signal.sfreq)
    return _cropped(replace(signal, markers=markers), max(0, markers[0][0] - margin), markers[-1][0] + margin)


def _cropped(signal: Signal, start: int, stop: int) -> Signal:
    """As `Signal.crop`, but samples that are on disk stay there."""
    if not isinstance(signal.data, DiskArray):
        return signal.crop(start, stop)
    without_samples = replace(signal, data=np.empty(0)).crop(start, stop)
    return replace(without_samples, data=signal.data.part(start, stop))


def aligned(raw: Signal, cleaned: Signal) -> tuple[Signal, Signal]:
    """Both with the same samples. One that was dropped or not recorded may be missing from either alone."""
    n = min(len(raw.data), len(cleaned.data))  # after a kill, one is a little ahead
    if np.abs(stamps_of(raw)[:n] - stamps_of(cleaned)[:n]).max() < 1e-6:
        return _cropped(raw, 0, n), _cropped(cleaned, 0, n)
    _, raw_rows, cleaned_rows = np.intersect1d(
        stamps_of(raw).round(6), stamps_of(cleaned).round(6), return_indices=True
    )
    return _only_rows(raw, raw_rows), _only_rows(cleaned, cleaned_rows)


def _only_rows(signal: Signal, rows: np.ndarray) -> Signal:
    width = len(signal.ch_names)
    size = chunk_rows(width)
    blocks = (signal.data.take(rows[at : at + size], axis=0) for at in range(0, len(rows), size))
    return replace(
        signal,
        data=on_disk(blocks, width, np.float64),
        timestamps=stamps_of(signal)[rows],
        markers=(),
        gaps=tuple(np.unique(np.searchsorted(rows, signal.gaps)).tolist()),
    )
