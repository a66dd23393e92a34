"""Gives true stamps to samples that were stamped in bunches, on their arrival at a computer."""

import math

import numpy as np

CATCH_UP = 0.25  # the most by which the pace of the stamps slows to make up for having run early
SQUEEZE = 0.1  # of a period: the spacing of timestamps that had to be moved to rise


def rising(timestamps: np.ndarray, latest: float, sfreq: float) -> np.ndarray:
    """The (n,) timestamps as they are if each is after the one before, and the first after `latest`.

    A sample is stamped too late far more often than too early, so the earlier one gives way if it still can.
    """
    times = [latest, *timestamps.tolist()]
    if all(map(float.__lt__, times, times[1:])):
        return timestamps
    for row in range(len(times) - 2, 0, -1):
        if times[row] >= times[row + 1] or times[row + 1] != timestamps.item(row):
            times[row] = min(times[row], times[row + 1] - 1 / sfreq)
    for row in range(1, len(times)):
        if times[row] <= times[row - 1]:
            times[row] = times[row - 1] + SQUEEZE / sfreq
    return np.array(times[1:])


class Dejitter:
    """Lays samples out at the sampling rate, as late as can be with none later than its own arrival."""

    def __init__(self, last: tuple[int, float] | None) -> None:
        self._last = last  # the number and stamp of the sample before
        self._early = math.inf
        self._owed = 0.0

    def spread(self, numbers: np.ndarray, arrival: float, period: float) -> np.ndarray:
        """Stamps for the samples with these `numbers`, of which the last came at `arrival`."""
        first, newest = int(numbers[0]), int(numbers[-1])
        number, stamp = self._last or (first - 1, arrival - (newest - first + 1) * period)
        span = (newest - number) * period
        paid = min(self._owed, CATCH_UP * span)
        self._owed -= paid
        end = max(min(stamp + span + paid, arrival), stamp + 1e-3 * span)
        self._early = min(self._early, arrival - end)
        self._last = (newest, end)
        return end - (newest - numbers) * ((end - stamp) / (newest - number))

    def review(self) -> None:
        """Call after each interval that holds the end of a bunch."""
        self._owed = max(self._early / 2, 0.0) if self._early < math.inf else 0.0
        self._early = math.inf
