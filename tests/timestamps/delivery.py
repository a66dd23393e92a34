"""Feeds a Timeline on a simulated clock."""

from dataclasses import dataclass

import numpy as np

from rtclean.timestamps.corrector import Arrival, TimestampCorrector
from rtclean.timestamps.counter import SampleCounter

START = 5000.0


@dataclass
class Heard:
    timestamps: np.ndarray
    events: list
    gap_rows: list
    data: np.ndarray = None
    markers: list = None

    @property
    def missed(self):
        return [event.missed for event in self.events if event.kind == "gap"]

    @property
    def kinds(self):
        return [event.kind for event in self.events]

    def said(self, words):
        return any(words in event.message for event in self.events)


def true_times(seconds, sfreq):
    return START + np.arange(round(seconds * sfreq)) / sfreq


def backdated(times, sfreq, size, jitter, seed=0):
    """(stamps, arrivals) when each chunk is stamped as it is pushed, and counted back at the stated rate."""
    rows = np.arange(len(times))
    ends = np.minimum(rows // size * size + size - 1, len(times) - 1)
    delays = np.random.default_rng(seed).exponential(jitter, len(times))
    pushed = np.maximum.accumulate((times + delays)[ends]) + 1e-8 * ends
    return pushed - (ends - rows) / sfreq, pushed


def deliver(timestamps, arrivals, sfreq, size, jitter=2e-4, counts=None, split=False, kind="own"):
    """With `split`, each chunk's first sample is read by itself, as happens when a reader wakes quickly."""
    timeline, counter, rng = TimestampCorrector(sfreq, kind), SampleCounter(), np.random.default_rng(1)
    out, events, gap_rows, now = [], [], [], 0.0
    for at in range(0, len(timestamps), size):
        end = min(at + size, len(timestamps))
        now = max(now, arrivals[end - 1] + rng.exponential(jitter))
        for a, b in [(at, at + 1), (at + 1, end)] if split else [(at, end)]:
            counted = {} if counts is None else counter.missed(counts[a:b].tolist())
            placed, found = timeline.place(timestamps[a:b], Arrival(now), counted, counter.cycle)
            out.append(placed)
            events += [event for _, event in found]
            gap_rows += [a + row for row, event in found if event.kind == "gap"]
    return Heard(np.concatenate(out), events, gap_rows)
