"""Feeds the real conditioning of a stream on a simulated clock."""

from dataclasses import dataclass

import numpy as np

from rtclean.channels.names import Channel
from rtclean.channels.roles import map_channels
from rtclean.chunk import Chunk
from rtclean.sources.conditioning import Conditioner
from rtclean.sources.drivers.base import DeviceInfo
from rtclean.timestamps.markers import MarkerClock
from rtclean.timestamps.origin import Arrival

START = 5000.0
UNIX = 1.8e9  # the Unix time at which the simulated clock reads 0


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


def deliver(timestamps, arrivals, sfreq, size, jitter=2e-4, counts=None, split=False, kind="own", markers=()):
    """With `split`, each chunk's first sample is read by itself, as happens when a reader wakes quickly.

    `markers` are (arrival, timestamp, text). Whatever goes in, what comes out must be finite and rising.
    """
    channels = (Channel("Oz", "EEG", "uV"), *([] if counts is None else [Channel("Counter")]))
    data = np.zeros((len(timestamps), 1)) if counts is None else np.column_stack((0 * counts, counts))
    found = DeviceInfo("amp", "amp", sfreq, channels, stamp_kind=kind)
    conditioner, rng = Conditioner(found, sfreq, 1, True), np.random.default_rng(1)
    conditioner.use(map_channels(channels))
    clock, waiting, now = MarkerClock(conditioner.clock, companion=True), list(markers), 0.0
    heard = Heard(None, [], [], None, [])

    def pass_markers(now, hurry=False):
        settled, warnings = clock.release(now, -UNIX, hurry)
        heard.markers += settled
        heard.events += warnings

    for at in range(0, len(timestamps), size):
        end = min(at + size, len(timestamps))
        now = max(now, arrivals[end - 1] + rng.exponential(jitter))
        while waiting and waiting[0][0] <= now:
            arrival, *marker = waiting.pop(0)
            clock.add(*marker, arrival)
            pass_markers(arrival)
        conditioner.release(now)
        for a, b in [(at, at + 1), (at + 1, end)] if split and end > at + 1 else [(at, end)]:
            conditioner.take(Chunk(data[a:b], timestamps[a:b]), Arrival(now, 0.0, -UNIX))
        pass_markers(now)
    conditioner.flush()
    pass_markers(now, hurry=True)
    count = 0
    for chunk in conditioner.chunks:
        heard.events += chunk.events
        heard.gap_rows += [count for event in chunk.events if event.kind == "gap"]
        count += len(chunk.timestamps)
    heard.timestamps = np.concatenate([chunk.timestamps for chunk in conditioner.chunks])
    assert count == len(timestamps) and np.isfinite(heard.timestamps).all()
    assert (np.diff(heard.timestamps) > 0).all()
    return heard


def as_sent(got, timestamps):
    """Unchanged, but for stamps that do not rise, which move by little more than they overlap."""
    overlap = np.maximum.accumulate(timestamps) - timestamps
    moved = np.abs(got.timestamps - timestamps)
    return (
        moved.max() <= 1.2 * overlap.max() + 0.005 * overlap.any()
        and (moved > 0).sum() <= 3 * (overlap > 0).sum()
    )
