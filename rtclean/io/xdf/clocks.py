"""Brings the streams of an XDF file onto the recording computer's clock, and times onto samples."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rtclean.io.table.clock import unix_unit
from rtclean.io.xdf.chunks import Batch, Stream, XdfFile

_OUTLIER_S = 1e-4  # an offset further than this from the line counts less and less
_UNMEASURED_S = 10.0  # stamps reach this far beyond the offsets, which are measured every 5 s


class _Epoch(NamedTuple):
    """The time between two resets of a stream's clock."""

    first: float
    last: float
    offset: float  # at `first`
    slope: float


class _Clock:
    """Adds a stream's measured offsets to its stamps, which must come in the order of the file."""

    def __init__(self, stream: Stream) -> None:
        times, offsets = np.array(stream.offsets).reshape(-1, 2).T
        steps = np.diff(times)
        late = np.abs(steps - np.median(steps)) > 5 if len(steps) else False
        resets = 1 + np.flatnonzero((steps < 0) | (late & (np.abs(np.diff(offsets)) > 1)))
        parts = zip(np.split(times, resets), np.split(offsets, resets), strict=True)
        self._epochs = [_fitted(*part) for part in parts if len(times)]
        self._previous = -np.inf
        self.limit = stream.count  # of the samples that are real
        # When an outlet closes, liblsl can add one sample and one offset of garbage.
        if len(times) - 1 in resets and stream.count - 1 == stream.footer_count:
            self._epochs.pop()
            self.limit -= 1

    def __call__(self, stamps: np.ndarray) -> np.ndarray:
        synced, at = stamps.copy(), 0
        back = np.diff(stamps, prepend=self._previous) < -1
        self._previous = stamps[-1]
        while self._epochs and at < len(stamps):
            epoch, t = self._epochs[0], stamps[at:]
            if len(self._epochs) > 1:
                nearer = np.abs(t - self._epochs[1].first) < np.abs(t - epoch.last)
                outside = (t < epoch.first - _UNMEASURED_S) | (t > epoch.last + _UNMEASURED_S)
                if (ended := nearer & (outside | back[at:])).any():
                    t = t[: ended.argmax()]
                    back[at + len(t)] = False
                    del self._epochs[0]
            # The offsets are those of the sender's LSL clock, and say nothing of stamps in Unix time.
            if len(t) and bool(unix_unit(t[0])) == bool(unix_unit(epoch.first)):
                measured = t.clip(epoch.first - _UNMEASURED_S, epoch.last + _UNMEASURED_S)
                synced[at : at + len(t)] += epoch.offset + epoch.slope * (measured - epoch.first)
            at += len(t)
        return synced


def _fitted(times: np.ndarray, offsets: np.ndarray) -> _Epoch:
    """Huber's robust line, by reweighted least squares: a busy network spoils single measurements."""
    t, offset, slope = times - times[0], float(np.median(offsets)), 0.0
    for _ in range(30 if t[-1] > 1e-3 else 0):
        weights = 1 / np.maximum(np.abs(offsets - offset - slope * t), _OUTLIER_S)
        centre, level = (np.average(x, weights=weights) for x in (t, offsets))
        slope = np.sum(weights * (t - centre) * (offsets - level)) / np.sum(weights * (t - centre) ** 2)
        before, offset = offset, level - slope * centre
        if abs(offset - before) < 1e-9:
            break
    return _Epoch(times[0], times[-1], offset, slope)


def synchronised(file: XdfFile, streams: Sequence[Stream]) -> Iterator[Batch]:
    """`file.batches`, with stamps on the recording computer's clock."""
    clocks = {stream.number: _Clock(stream) for stream in streams}
    for stream, values, stamps, places in file.batches(streams):
        clock = clocks[stream.number]
        if n := min(len(stamps), clock.limit):
            clock.limit -= n
            yield Batch(stream, values[:n], clock(stamps[:n]), places[:n])


Knots = tuple[np.ndarray, np.ndarray]  # some samples' numbers, and their times


def as_stamped(batches: Iterable[Batch]) -> Iterator[Knots]:
    at = 0
    for batch in batches:
        yield at + np.arange(len(batch.timestamps)), batch.timestamps
        at += len(batch.timestamps)


def dejittered(knots: Iterable[Knots], breaks: Sequence[int]) -> Iterator[Knots]:
    """The ends of a least-squares line through each stretch of samples; one begins at each of `breaks`."""
    starts = np.unique([0, *breaks])
    origins, sums = np.zeros(len(starts)), np.zeros((3, len(starts)))
    for rows, stamps in knots:
        part = np.searchsorted(starts, rows, "right") - 1
        x = rows - starts[part]
        origins[part[x == 0]] = stamps[x == 0]  # small numbers keep the sums precise
        y = stamps - origins[part]
        for total, terms in zip(sums, (None, y, x * y), strict=True):
            total[part[0] : part[-1] + 1] += np.bincount(part - part[0], terms)
    n, y, xy = sums
    middle = (n - 1) / 2
    reach = middle * (xy - middle * y) / np.maximum(n * (n * n - 1) / 12, 0.5)
    centres = origins + y / n
    yield np.c_[starts, starts + n - 1].ravel(), np.c_[centres - reach, centres + reach].ravel()


def nearest_samples(times: np.ndarray, knots: Iterable[Knots], sfreq: float) -> np.ndarray:
    """The sample nearest to each time; -1 for a time before or after the signal."""
    order = np.argsort(times)
    samples, done, last = np.full(len(times), -1), 0, None
    for rows, stamps in knots:
        row, stamp = last or (-1, stamps[0] - 1 / sfreq)
        rows, stamps = np.r_[row, rows], np.maximum.accumulate(np.r_[stamp, stamps])
        end = int(np.searchsorted(times, stamps[-1], "right", order))
        samples[order[done:end]] = np.rint(np.interp(times[order[done:end]], stamps, rows))
        done, last = end, (rows[-1], stamps[-1])
    if last:
        samples[(times > last[1]) & (times < last[1] + 0.5 / sfreq)] = last[0]
    return samples
