"""What the page's clock reads on ours, and which flickers a screen cannot keep apart."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import permutations
from statistics import median
from typing import NamedTuple

MEMORY_S = 10.0  # two computers' clocks drift apart by up to 1 ms in this time
ROUNDING_S = 0.001  # browsers round their clocks to this, or finer
NEAR_HZ = 0.5  # a decoder cannot tell two lines apart that are this close
HARMONICS = 3


class _Exchange(NamedTuple):
    arrived: float
    low: float
    high: float
    by_wall: float


class PageClock:
    """Estimates the offset: our time minus the page's.

    Nothing arrives before it is sent. So each message from the page gives an upper bound on the offset, and
    each answer a lower bound. The middle of the tightest bounds is wrong if one direction is always slower.
    A page on this computer shares our wall clock, so that is used if the bounds are wide and it fits them.
    """

    def __init__(self) -> None:
        self._exchanges: deque[_Exchange] = deque()

    def add(self, arrived: float, sent: float, echo: tuple[float, float] | None, by_wall: float) -> None:
        """One message, `sent` on the page's clock.

        Args:
            echo: When our last answer left, on our clock, and came, on the page's.
            by_wall: The offset if the page's wall clock, which counts whole milliseconds, is ours.
        """
        low = echo[0] - echo[1] if echo else -math.inf
        high = arrived - sent
        if self._exchanges:
            known_low, known_high = self._bounds()
            if low > known_high + 2 * ROUNDING_S or high < known_low - 2 * ROUNDING_S:
                self._exchanges.clear()  # one of the clocks has stood still, as in sleep
                low = -math.inf
        self._exchanges.append(_Exchange(arrived, low, high, by_wall + ROUNDING_S / 2))
        while self._exchanges[0].arrived < arrived - MEMORY_S:
            self._exchanges.popleft()

    @property
    def offset(self) -> float:
        low, high = self._bounds()
        by_wall = median(exchange.by_wall for exchange in self._exchanges)
        if high - low > 2 * ROUNDING_S and low - ROUNDING_S <= by_wall <= high + ROUNDING_S:
            return min(max(by_wall, low), high)
        return (low + high) / 2 if low > -math.inf else high

    @property
    def max_error(self) -> float:
        """The most that `offset` can be wrong by, whatever the wall clocks say."""
        offset = self.offset
        return max(abs(bound - offset) for bound in self._bounds())

    def _bounds(self) -> tuple[float, float]:
        return max(e.low for e in self._exchanges), min(e.high for e in self._exchanges)


def collisions(freqs: Sequence[float], refresh: float) -> dict[tuple[float, float], str]:
    """A sentence for each pair of flickers where the first's harmonics or aliases land on the second.

    A screen shows harmonic k of a flicker at f also at |m × refresh - k × f|.
    """
    found = {}
    for freq, other in permutations(freqs, 2):
        lines = (abs(m * refresh - k * freq) for k in range(1, HARMONICS + 1) for m in range(4))
        for line in lines:
            for harmonic, what in ((1, "the target"), (2, "the second harmonic of")):
                if abs(line - harmonic * other) <= NEAR_HZ:
                    found[freq, other] = f"{freq:g} Hz has a line at {line:.1f} Hz, on {what} {other:g} Hz."
    return found
