"""Counts lost samples by a device's own sample counter."""

import math
from collections.abc import Sequence

PROOF = 8  # equal steps in a row before a column is believed to count samples


class SampleCounter:
    """Learns the step and the wrap, which differ by device: 128 or 256, a million, steps of 2."""

    def __init__(self) -> None:
        self._last = self._low = math.nan
        self._step = self._top = 0.0
        self._streak = 0
        self._wrapped = False

    @property
    def cycle(self) -> float | None:
        """The samples in one turn of the counter (infinite until it has turned); None if it is no use."""
        if self._streak < PROOF:
            return None
        return self._top // self._step + 1 if self._wrapped else math.inf

    def missed(self, counts: Sequence[float]) -> dict[int, int]:
        """How many samples are missing before each row that follows a loss."""
        losses = {}
        for row, count in enumerate(counts):
            step = count - self._last
            if step == self._step and step > 0:
                self._streak += 1
                self._low = min(self._last, self._low)
            elif self._streak < PROOF or step == 0 or not 0 <= count < 2**53:
                self._step, self._streak, self._low = step, 0, self._last
            else:
                if step < 0:
                    step = self._across_wrap(count)
                if (lost := round(step / self._step) - 1) > 0:
                    losses[row] = lost
            self._last = count
            if self._top < count < 2**53:
                self._top = count
        return losses

    def _across_wrap(self, count: float) -> float:
        """How far the counter has gone from the last count, over its top, to `count`."""
        top, low = self._top, self._low
        if not low <= self._step:  # its start is yet to be seen, and some count from 1
            low = count if count <= self._step else 0.0
        if count > low and not self._wrapped and top > 1:  # the loss may hide its top too: take a round one
            size = min(2 ** math.ceil(math.log2(top)), 10 ** math.ceil(math.log10(top)))
            top = max(top, size - self._step)
        self._wrapped = True
        return top - self._last + self._step + count - low
