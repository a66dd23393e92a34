"""The session's signals, read back from its own recording. Each has its `timestamps`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtclean.experiments.schedule import Trial
from rtclean.io.xdf import read_xdf
from rtclean.provenance import Provenance
from rtclean.signal import Marker, Signal

MARGIN_S = 1.5  # around a block, for a flash's lead-in and response


def read_stream(path: Path, stream: int) -> Signal:
    """One stream by its number, as far as it is written, with all the file's markers."""
    recording = read_xdf(path, str(stream), None)
    assert recording.timestamps
    return Signal(
        data=recording.read(),
        sfreq=recording.sfreq,
        ch_names=tuple(channel.name for channel in recording.channels),
        markers=recording.markers,
        provenance=Provenance.stated_in(recording.description),
        timestamps=np.concatenate([*recording.timestamps()]),
    )


def stamps_of(signal: Signal) -> np.ndarray:
    assert signal.timestamps is not None
    return signal.timestamps


def trial_markers(signal: Signal, trials: Sequence[Trial]) -> list[Marker]:
    """The markers of these trials alone, each at its nearest sample."""
    markers = [marker for trial in trials for marker in trial.markers()]
    rows = np.searchsorted(stamps_of(signal), [at - 0.5 / signal.sfreq for at, _ in markers])
    return [(int(row), text) for row, (_, text) in zip(rows, markers, strict=True)]


def crop_to_trials(signal: Signal, trials: Sequence[Trial]) -> Signal:
    """The stretch that holds these trials, with only their markers."""
    markers = trial_markers(signal, trials)
    margin = round(MARGIN_S * signal.sfreq)
    return replace(signal, markers=markers).crop(max(0, markers[0][0] - margin), markers[-1][0] + margin)


def aligned(raw: Signal, cleaned: Signal) -> tuple[Signal, Signal]:
    """Both with the same samples. One that was dropped or not recorded may be missing from either alone."""
    if len(raw.data) == len(cleaned.data) and np.abs(stamps_of(raw) - stamps_of(cleaned)).max() < 1e-6:
        return raw, cleaned
    _, raw_rows, cleaned_rows = np.intersect1d(
        stamps_of(raw).round(6), stamps_of(cleaned).round(6), return_indices=True
    )
    return _only_rows(raw, raw_rows), _only_rows(cleaned, cleaned_rows)


def _only_rows(signal: Signal, rows: np.ndarray) -> Signal:
    return replace(signal, data=signal.data[rows], timestamps=stamps_of(signal)[rows], markers=())
