"""Book-keeping for samples that have already gone out: monitor, view and recording."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rtclean.acquisition.ring_buffer import Chunk
from rtclean.cleaner import Cleaned
from rtclean.monitoring.display import DisplayBuffer, Recent
from rtclean.monitoring.monitor import Monitor


class Step(NamedTuple):
    """One turn of the cleaning loop."""

    taken: Chunk  # what went in
    cleaned: Cleaned  # m samples, what came out
    timestamps: np.ndarray  # (m,)
    sent: float  # when, on the LSL clock
    untimed: int  # this many samples from the first of `stamps` on do not count towards latency
    timings: Mapping[str, float]
    bypassed: bool


class StatsCollector:
    """`eeg` are the input columns that are cleaned. `record` is given each batch of output."""

    def __init__(
        self, monitor: Monitor, view: DisplayBuffer, eeg: Sequence[int], record: Callable[[Recent], None]
    ) -> None:
        self._monitor, self._view, self._eeg, self._record = monitor, view, list(eeg), record
        self._raw = np.empty((0, len(eeg)))  # input whose output is still to come
        self._end = self._timed_from = 0

    def enter(self, steps: Sequence[Step]) -> None:
        monitor, sfreq, first = self._monitor, self._view.sfreq, self._end
        sizes = [len(step.timestamps) for step in steps]
        timed = np.ones(sum(sizes), bool)
        timed[: max(0, self._timed_from - first)] = False
        for step, size in zip(steps, sizes, strict=True):
            if step.untimed:
                self._timed_from = max(self._timed_from, self._end + step.untimed)
                timed[self._end - first : self._timed_from - first] = False
            if step.bypassed:
                monitor.counts["samples_bypassed"] += size
            self._end += size

        taken = np.concatenate([step.taken.data for step in steps])[:, self._eeg]
        raw, self._raw = np.split(np.concatenate((self._raw, taken)), [len(timed)])
        timestamps = np.concatenate([step.timestamps for step in steps])
        cleaned = Cleaned(*map(np.concatenate, zip(*(step.cleaned for step in steps), strict=True)))
        times = [(step.sent, step.taken.newest, sum(step.timings.values())) for step in steps]
        sent, newest, computing = np.repeat(times, sizes, axis=0)[timed].T
        monitor.add_ages(sent - timestamps[timed], newest - timestamps[timed], computing)
        monitor.add_work([step.timings for step in steps], len(taken) / sfreq)
        if len(timestamps):
            monitor.add_faults(self._view.ch_names, cleaned.faulty, self._end / sfreq)
            batch = Recent(
                self._end, timestamps, raw, cleaned.filtered, cleaned.data, cleaned.removed, cleaned.faulty
            )
            self._view.add(batch)
            self._record(batch)
