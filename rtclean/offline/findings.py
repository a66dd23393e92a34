"""What a Cleaner did to a recording, and when."""

import numpy as np

from rtclean.channels.names import listing
from rtclean.cleaner import Cleaned, Cleaner

# A span is marked as cleaned while this share of any channel's power is removed, and through shorter pauses.
REMOVED, PAUSE_S = 0.05, 0.25

Spans = list[list[float]]  # [start, stop] in seconds


class Findings:
    """Call `add` after each of the cleaner's steps."""

    def __init__(self, cleaner: Cleaner, sfreq: float) -> None:
        self._cleaner, self._sfreq = cleaner, sfreq
        self._faults = np.zeros(len(cleaner.out_names), int)
        self._unready: Spans = []
        self.cleaned: Spans = []
        self.doubts: dict[str, Spans] = {}
        self.n_samples = 0

    def add(self, step: Cleaned) -> None:
        first, self.n_samples = self.n_samples, self.n_samples + len(step.data)
        if not len(step.data):
            return
        self._faults += step.faulty.sum(axis=0)
        active = ((step.removed > REMOVED) & ~step.faulty).any(axis=1)
        if active.any():
            edges = first + np.flatnonzero(np.diff(active, prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2).tolist():
                self._extend(self.cleaned, start, stop)
        if self._cleaner.doubt:
            self._extend(self.doubts.setdefault(self._cleaner.doubt, []), first, self.n_samples)
        if not self._cleaner.ready:
            self._extend(self._unready, first, self.n_samples)

    def warnings(self) -> list[str]:
        found = [f"Warning: In doubt {_times(spans)}: {doubt}" for doubt, spans in self.doubts.items()]
        if self._unready:
            found.append(f"Warning: Not cleaned {_times(self._unready)}: the method had not yet learnt rest.")
        if self._faults.any():
            names = self._cleaner.out_names
            faults = [f"{names[i]} ({self._faults[i] / self._sfreq:g} s)" for i in self._faults.nonzero()[0]]
            found.append(
                f"Warning: Missing, railed or flat, and so not EEG in the output: {listing(faults)}."
            )
        return found

    def _extend(self, spans: Spans, start: int, stop: int) -> None:
        if spans and start / self._sfreq - spans[-1][1] < PAUSE_S:
            spans[-1][1] = stop / self._sfreq
        else:
            spans.append([start / self._sfreq, stop / self._sfreq])


def _times(spans: Spans) -> str:
    return ", ".join(f"from {start:.1f} to {stop:.1f} s" for start, stop in spans)
