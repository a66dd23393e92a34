"""Brings the streams of an XDF file onto the recording computer's clock, and times onto samples.

pyxdf can do the same, but only with every stamp in memory. It also moves stamps in Unix time by the drift
of the LSL clock, misses a clock that restarts within its earlier range, and fits its line across short gaps.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rtclean.io.timing import unix_unit
from rtclean.io.xdf_streams import Samples, Stream, XdfFile

_OUTLIER_S = 1e-4  # an offset further than this from the line counts less and less
_UNMEASURED_S = 10.0  # stamps reach this far beyond the offsets, which are measured every 5 s

Knots = tuple[np.ndarray, np.ndarray]  # some samples' numbers, and their times


class _Segment(NamedTuple):
    """The time between two resets of a stream's clock, with a line through its offsets."""

    first: float
    last: float
    offset: float  # at `first`
    slope: float

    def measured(self, stamps: np.ndarray) -> np.ndarray:
        """The nearest times at which the line can be trusted."""
        return stamps.clip(self.first - _UNMEASURED_S, self.last + _UNMEASURED_S)


def load_synchronised(file: XdfFile, stream: Stream) -> Samples:
    """`file.load`, with stamps in seconds on the recording computer's clock."""
    as_sent = file.load(stream)
    segments = _segments(np.array(stream.clock_times), np.array(stream.clock_offsets))
    n_real = stream.n_samples
    # When an outlet closes, liblsl can add one sample and one offset of garbage.
    if len(segments) > 1 and segments[-1].first == segments[-1].last and n_real - 1 == stream.footer_count:
        segments.pop()
        n_real -= 1

    def samples() -> Iterator[np.ndarray]:
        ahead = list(segments)
        previous = -np.inf
        n_left = n_real
        for records in _in_seconds(as_sent(), stream.sfreq):
            records = records[:n_left]
            if not len(records):
                return
            n_left -= len(records)
            steps_back = np.diff(records["stamp"], prepend=previous) < -1
            previous = records["stamp"][-1]
            _add_offsets(records["stamp"], steps_back, ahead)
            yield records

    return samples


def _in_seconds(batches: Iterable[np.ndarray], sfreq: float) -> Iterator[np.ndarray]:
    """Copies, with Unix times in seconds. A stamp that is no time follows the last good one at `sfreq`."""
    unit = None
    last = 0.0
    for records in batches:
        records = records.copy()
        with np.errstate(invalid="ignore"):
            good = np.abs(records["stamp"]) < 1e19
        if unit is None and good.any():
            unit = unix_unit(records["stamp"][good][0]) or 1.0
        known = np.r_[last, np.where(good, records["stamp"], 0) * (unit or 1.0)]
        rows = np.arange(1, len(known))
        latest_good = np.maximum.accumulate(np.where(good, rows, 0))
        records["stamp"] = known[latest_good] + (rows - latest_good) / (sfreq or math.inf)
        last = records["stamp"][-1]
        yield records


def _segments(times: np.ndarray, offsets: np.ndarray) -> list[_Segment]:
    """A clock was reset where it steps back, or where a measurement is late and the offset jumps."""
    if len(times) < 2:
        return [_Segment(time, time, offset, 0.0) for time, offset in zip(times, offsets, strict=True)]
    steps = np.diff(times)
    late = np.abs(steps - np.median(steps)) > 5
    jumps = np.abs(np.diff(offsets)) > 1
    resets = 1 + np.flatnonzero((steps < 0) | (late & jumps))
    return list(map(_fit_segment, np.split(times, resets), np.split(offsets, resets)))


def _fit_segment(times: np.ndarray, offsets: np.ndarray) -> _Segment:
    """Huber's robust line, by reweighted least squares: a busy network spoils single measurements."""
    t = times - times[0]
    offset = float(np.median(offsets))
    slope = 0.0
    if t[-1] > 1e-3:
        for _ in range(30):
            weights = 1 / np.maximum(np.abs(offsets - offset - slope * t), _OUTLIER_S)
            previous = offset
            slope, offset = np.polyfit(t, offsets, 1, w=np.sqrt(weights), full=True)[0]
            if abs(offset - previous) < 1e-9:
                break
    return _Segment(times[0], times[-1], offset, slope)


def _add_offsets(stamps: np.ndarray, steps_back: np.ndarray, segments: list[_Segment]) -> None:
    """In place. A segment is dropped from the front of `segments` once the stamps have left it."""
    while segments and len(stamps):
        segment = segments[0]
        count = len(stamps)
        if len(segments) > 1:
            nearer_next = np.abs(stamps - segments[1].first) < np.abs(stamps - segment.last)
            has_left = nearer_next & (steps_back | (segment.measured(stamps) != stamps))
            if has_left.any():
                count = int(has_left.argmax())
                steps_back[count] = False
                del segments[0]
        # The offsets are those of the sender's LSL clock, and say nothing of stamps in Unix time.
        if bool(unix_unit(stamps[0])) == bool(unix_unit(segment.first)):
            elapsed = segment.measured(stamps[:count]) - segment.first
            stamps[:count] += segment.offset + segment.slope * elapsed
        stamps = stamps[count:]
        steps_back = steps_back[count:]


def as_stamped(samples: Samples) -> Iterator[Knots]:
    first = 0
    for records in samples():
        yield first + np.arange(len(records)), records["stamp"]
        first += len(records)


def dejittered(knots: Iterable[Knots], breaks: Sequence[int]) -> Knots:
    """The ends of a least-squares line through each stretch of samples; one begins at each of `breaks`."""
    starts = np.unique([0, *breaks])
    origins, n, sum_y, sum_xy = np.zeros((4, len(starts)))
    for rows, stamps in knots:
        stretch = np.searchsorted(starts, rows, "right") - 1
        x = rows - starts[stretch]
        origins[stretch[x == 0]] = stamps[x == 0]  # small numbers keep the sums precise
        y = stamps - origins[stretch]
        n += np.bincount(stretch, minlength=len(starts))
        sum_y += np.bincount(stretch, y, len(starts))
        sum_xy += np.bincount(stretch, x * y, len(starts))
    middle = (n - 1) / 2
    slope = (sum_xy - middle * sum_y) / np.maximum(n * (n * n - 1) / 12, 0.5)
    centres = origins + sum_y / n
    ends = np.c_[starts, starts + n - 1]
    return ends.ravel(), np.c_[centres - slope * middle, centres + slope * middle].ravel()


def nearest_samples(times: np.ndarray, knots: Iterable[Knots], sfreq: float) -> np.ndarray:
    """The sample nearest to each time; -1 for a time before or after the signal."""
    order = np.argsort(times)
    samples = np.full(len(times), -1)
    n_done = 0
    last_row = -1
    last_stamp = np.nan
    for rows, stamps in knots:
        if last_row < 0:
            last_stamp = stamps[0] - 1 / sfreq
        rows = np.r_[last_row, rows]
        stamps = np.maximum.accumulate(np.r_[last_stamp, stamps])
        last_row = rows[-1]
        last_stamp = stamps[-1]
        reached = order[n_done : np.searchsorted(times, last_stamp, "right", order)]
        samples[reached] = np.rint(np.interp(times[reached], stamps, rows))
        n_done += len(reached)
    samples[(times > last_stamp) & (times < last_stamp + 0.5 / sfreq)] = last_row
    return samples
