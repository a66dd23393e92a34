"""The session's signals, read back from its own recording."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtclean.decoding.dataset import Run
from rtclean.experiments.schedule import Trial
from rtclean.io.xdf import read_xdf
from rtclean.provenance import Provenance

MARGIN_S = 1.5  # around a block, for a flash's lead-in and response


class SessionStream(NamedTuple):
    data: np.ndarray  # (samples, channels), µV
    timestamps: np.ndarray  # (samples,), on the LSL clock
    sfreq: float
    ch_names: tuple[str, ...]
    provenance: Provenance | None
    markers: Sequence[tuple[int, str]]  # all in the file, other programs' too

    def marked(self, trials: Sequence[Trial]) -> list[tuple[int, str]]:
        """The markers of these trials alone, by sample."""
        markers = [marker for trial in trials for marker in trial.markers()]
        rows = np.searchsorted(self.timestamps, [at - 0.5 / self.sfreq for at, _ in markers])
        return [(int(row), text) for row, (_, text) in zip(rows, markers, strict=True)]

    def run(self, trials: Sequence[Trial]) -> Run:
        """The stretch that holds these trials."""
        markers, margin = self.marked(trials), round(MARGIN_S * self.sfreq)
        start, stop = max(0, markers[0][0] - margin), markers[-1][0] + margin
        return Run(self.data[start:stop], [(at - start, text) for at, text in markers])


def read_stream(path: Path, stream: int) -> SessionStream:
    """One stream by its number, as far as it is written."""
    recording = read_xdf(path, str(stream), None)
    assert recording.timestamps
    timestamps, names = np.concatenate([*recording.timestamps()]), tuple(c.name for c in recording.channels)
    provenance = Provenance.stated_in(recording.description)
    return SessionStream(recording.read(), timestamps, recording.sfreq, names, provenance, recording.markers)


def aligned(raw: SessionStream, cleaned: SessionStream) -> tuple[SessionStream, SessionStream]:
    """Both with the same samples: one that was dropped or not recorded is missing from either alone."""
    if len(raw.data) == len(cleaned.data) and np.abs(raw.timestamps - cleaned.timestamps).max() < 1e-6:
        return raw, cleaned
    _, *rows = np.intersect1d(raw.timestamps.round(6), cleaned.timestamps.round(6), return_indices=True)
    first, second = (
        signal._replace(data=signal.data[kept], timestamps=signal.timestamps[kept], markers=())
        for signal, kept in zip((raw, cleaned), rows, strict=True)
    )
    return first, second
