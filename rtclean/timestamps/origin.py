"""Finds out which clock a sender's first timestamps are on."""

import math
from statistics import median_low
from typing import NamedTuple

import numpy as np

FUTURE_S = 0.015  # the most that a timestamp on our own clock lies ahead of its arrival
LATE_S = 1.0  # the most that it lags steadily
OLDEST_S = 10.0  # the most that it lags in a backlog
WATCH_S, MAX_WATCH_S = 0.3, 2.5  # how long late samples are watched, to tell a backlog from a wrong clock
DAY_S = 86400
UNIT_NAMES = {1.0: "", 1e3: " in milliseconds", 1e6: " in microseconds", 1e9: " in nanoseconds"}


class Arrival(NamedTuple):
    """When a chunk reached us."""

    now: float
    doubt: float = 0.0  # how long the newest sample may have lain waiting for us
    unix: float = 0.0  # our clock minus Unix time


def time_scale(timestamps: np.ndarray, sfreq: float) -> float:
    """The units in a second of these (n,) timestamps: by their spacing, or else their size as Unix time."""
    finite = timestamps[np.isfinite(timestamps)]
    spacing = median_low(np.diff(finite[:1000]).tolist()) * sfreq if len(finite) > 1 else 0.0
    for scale in UNIT_NAMES:
        if 0.1 * scale < spacing < 10 * scale and (scale > 1 or spacing > 0.5):
            return scale
    size = float(np.median(finite)) if len(finite) else 0.0
    return next((scale for scale in UNIT_NAMES if 1e9 < size / scale < 4e9), 1.0)


def origin(seconds: np.ndarray, sfreq: float) -> float:
    """The first sample's time, as most of the first few have it; NaN if none does."""
    starts = seconds[:15] - np.arange(min(len(seconds), 15)) / sfreq
    return median_low(starts[np.abs(starts) < 1e14].tolist() or [math.nan])


class Read(NamedTuple):
    now: float
    n_samples: int  # so far
    lag: float  # of its newest sample
    lead: float  # by how much its oldest is in the future


class Start:
    """Watches the first reads. `relayed` timestamps are another rtclean's, which may truly be late."""

    def __init__(self, sfreq: float, relayed: bool) -> None:
        self._sfreq, self._relayed = sfreq, relayed
        self._reads: list[Read] = []

    def patience(self, timestamps: np.ndarray, arrival: Arrival) -> float:
        """Seconds for which the samples so far should wait for more."""
        if len(timestamps) < 3:  # too few to outvote a wild one
            return WATCH_S
        read = self._read(timestamps / time_scale(timestamps, self._sfreq), arrival.now)
        self._reads.append(read)
        if self._gain() is not None or self._is_unix(read, arrival):
            return 0.0
        if LATE_S < read.lag < 6 * OLDEST_S:
            return MAX_WATCH_S
        # To set a clock by arrival takes a read that was prompt, as the first seldom is.
        return 0.0 if -FUTURE_S < read.lag < LATE_S else 2 * WATCH_S

    def shift(self, seconds: np.ndarray, scale: float, arrival: Arrival) -> tuple[float, float, str]:
        """What to add to the timestamps, their lag then, and what to tell the user."""
        reads = self._reads or [self._read(seconds, arrival.now)]
        lag = reads[-1].lag
        unit = UNIT_NAMES[scale]
        if self._is_unix(reads[-1], arrival):
            text = f"The source stamps its samples in Unix time{unit}; they are moved onto the LSL clock."
            return arrival.unix, lag - arrival.unix, text
        gain = self._gain()
        clearing = gain is not None and gain < -0.2  # a backlog is being worked off
        steady = gain is not None and abs(gain) <= 0.2
        limit = OLDEST_S
        if clearing:
            limit = 6 * OLDEST_S
        elif steady and not self._relayed:
            limit = LATE_S
        # Some programs push a chunk as it begins, so only a read that lies wholly ahead shows a wrong clock.
        judged = reads[1:] if steady else reads[:1]
        ahead = median_low(read.lead for read in judged) > FUTURE_S
        if ahead or lag > limit + arrival.doubt or unit:
            shift = min(read.lag for read in reads if abs(read.lag - lag) < LATE_S)
            is_unix = abs(shift - arrival.unix) < DAY_S and shift < -DAY_S  # another computer's
            clock = "Unix time" if is_unix else f"{-shift:+.3f} s off"
            text = f"The source's stamps are not on the LSL clock ({clock}{unit}); they are set by arrival."
            return shift, 0.0, text
        if lag > LATE_S + arrival.doubt and not clearing:
            return 0.0, lag, f"Samples arrive {lag:.1f} s after their stamps. Is the source's clock right?"
        return 0.0, lag, ""

    def _read(self, seconds: np.ndarray, now: float) -> Read:
        newest = -origin(-seconds[::-1], self._sfreq)  # as most of the last few have it
        lag = now - (seconds.item(-1) if abs(seconds.item(-1) - newest) < 0.1 else newest)
        n_new = len(seconds) - (self._reads[-1].n_samples if self._reads else 0)
        lead = -lag - (n_new - 1) / self._sfreq
        return Read(now, n_samples=len(seconds), lag=0.0 if math.isnan(lag) else lag, lead=lead)

    @staticmethod
    def _is_unix(read: Read, arrival: Arrival) -> bool:
        """Whether the timestamps are this computer's own Unix time."""
        near = read.lead + arrival.unix < FUTURE_S and abs(read.lag - arrival.unix) < 0.5 + arrival.doubt
        return near and read.lag < -1e8

    def _gain(self) -> float | None:
        """Seconds of lag gained in a second, once that is known. What was waiting for us does not count."""
        later = [read for read in self._reads if read.now > self._reads[0].now + 0.1]
        span = later[-1].now - later[0].now if later else 0.0
        return (later[-1].lag - later[0].lag) / span if span > WATCH_S else None
