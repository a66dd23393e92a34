"""What the page's clock reads on ours, and which flickers a screen cannot keep apart."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import permutations
from statistics import median

MEMORY_S = 10.0  # two computers' clocks drift apart by up to 1 ms in this time
ROUNDING_S = 0.001  # browsers round their clocks to this, or finer
NEAR_HZ, HARMONICS = 0.5, 3


class PageClock:
    """Our time minus the page's. A message cannot arrive before it is sent, so each bounds that on one side.

    The middle of the tightest bounds is off by half of any delay that all messages have in one direction.
    So where they are wide, the wall clock decides between them: a page on this computer shares it.
    """

    def __init__(self) -> None:
        self._seen: deque[tuple[float, float, float, float]] = deque()

    def add(self, arrived: float, sent: float, echo: tuple[float, float] | None, by_wall: float) -> None:
        """One message, `sent` on the page's clock.

        Args:
            echo: When our last answer left, on our clock, and came, on the page's.
            by_wall: The offset if the page's wall clock, which counts whole milliseconds, is ours.
        """
        low, high = echo[0] - echo[1] if echo else -math.inf, arrived - sent
        if self._seen and (low > self.bounds[1] + 2 * ROUNDING_S or high < self.bounds[0] - 2 * ROUNDING_S):
            self._seen.clear()  # one of the clocks has stood still, as in sleep
            low = -math.inf
        self._seen.append((arrived, low, high, by_wall + ROUNDING_S / 2))
        while self._seen[0][0] < arrived - MEMORY_S:
            self._seen.popleft()

    @property
    def bounds(self) -> tuple[float, float]:
        return max(seen[1] for seen in self._seen), min(seen[2] for seen in self._seen)

    @property
    def offset(self) -> float:
        (low, high), by_wall = self.bounds, median(seen[3] for seen in self._seen)
        if high - low > 2 * ROUNDING_S and low - ROUNDING_S <= by_wall <= high + ROUNDING_S:
            return min(max(by_wall, low), high)
        return (low + high) / 2 if low > -math.inf else high

    @property
    def doubt(self) -> float:
        """The most that `offset` can be wrong by, whatever the wall clocks say."""
        return max(abs(bound - self.offset) for bound in self.bounds)


def collisions(freqs: Sequence[float], refresh: float) -> list[str]:
    """Harmonic k of f also shows at |m × refresh ± k f|. Each line that lands on another target's."""
    found = {}
    for freq, other in permutations(freqs, 2):
        strays = (abs(m * refresh - k * freq) for k in range(1, HARMONICS + 1) for m in range(4))
        for line in strays:
            for times, what in ((1, "the target"), (2, "the second harmonic of")):
                if abs(line - times * other) <= NEAR_HZ:
                    found[freq, other] = f"{freq:g} Hz has a line at {line:.1f} Hz, on {what} {other:g} Hz."
    return list(found.values())
