"""Percentiles of durations in constant memory."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

# Every three-digit number from 1 µs to 1000 s, so a percentile is at most 1% too high.
EDGES = np.array([digits / 10**power for power in range(8, -1, -1) for digits in range(100, 1000)] + [np.inf])
BUCKETS = np.array([0.5, 1, 2, 5, 10, 20, 35, 50, 75, 100, 150, 250, 500, 1000, 5000, np.inf]) / 1000
PERCENTILES = {"p50": 0.50, "p95": 0.95, "p99": 0.99, "max": 1.0}


class Histogram:
    """One thread adds, any may read."""

    def __init__(self) -> None:
        self._counts = np.zeros(len(EDGES), np.int64)
        self._largest = -np.inf
        self.total = 0.0  # seconds

    def add(self, seconds: ArrayLike) -> None:
        values = np.asarray(seconds)
        if values.size:
            self._largest = max(self._largest, float(values.max()))
            self.total += float(values.sum())
            np.add.at(self._counts, EDGES.searchsorted(values), 1)

    def __add__(self, other: Histogram) -> Histogram:
        both = Histogram()
        both._counts = self._counts + other._counts
        both._largest = max(self._largest, other._largest)
        both.total = self.total + other.total
        return both

    def summary(self) -> dict[str, float | None]:
        """p50, p95, p99 and max in ms; None while it is empty."""
        below = self._counts.cumsum()
        if not below[-1]:
            return dict.fromkeys(PERCENTILES)
        edges = EDGES[below.searchsorted([share * below[-1] for share in PERCENTILES.values()])]
        values = np.minimum(edges, self._largest).tolist()
        return {name: round(1000 * value, 3) for name, value in zip(PERCENTILES, values, strict=True)}

    def buckets(self) -> list[tuple[float, int]]:
        """(upper edge in seconds, how many are no larger), as Prometheus counts them."""
        counts = self._counts.cumsum()[EDGES.searchsorted(BUCKETS)]
        return list(zip(BUCKETS.tolist(), counts.tolist(), strict=True))
