"""Counts lost samples by a device's own sample counter."""

import math
from collections.abc import Sequence

PROOF = 8  # equal steps in a row before a column is believed to count samples
LARGEST_PACKET = 32  # a column that steps more slowly, such as one of seconds, would hide most losses


class SampleCounter:
    """Learns the step and the wrap, which differ by device: 128 or 256, a million, steps of 2.

    Some devices number packets, so it also learns the samples to a number: 12 on a Muse, 2 on a Ganglion.
    """

    def __init__(self) -> None:
        self._last = self._low = math.nan
        self._step = self._top = 0.0
        self._streak = 0
        self._wrapped = False
        self._each = self._run = 1  # samples to a number, and how many have had the last number
        self._zero = self._lone_zero = False  # whether the last number was a single 0, and whether any was

    @property
    def cycle(self) -> float | None:
        """The samples in one turn of the counter (infinite until it has turned); None if it is no use."""
        if self._streak < PROOF:
            return None
        numbers = (self._top - self._low * (self._each > 1)) // self._step + 1
        return numbers * self._each + self._lone_zero if self._wrapped else math.inf

    def missed(self, counts: Sequence[float]) -> dict[int, int]:
        """How many samples are missing before each row that follows a loss."""
        losses = {}
        for row, count in enumerate(counts):
            step, zero, self._zero = count - self._last, self._zero, False
            if step == 0:
                self._run += 1
                self._streak *= self._run <= self._each
                continue
            if count == 0 and self._each == 2 and self._streak >= PROOF and not zero:
                self._zero = True  # an old Ganglion has one such sample between its turns, outside its range
                continue
            self._lone_zero |= zero and count != 0
            run, self._run = self._run, 1 + (zero and count == 0)
            if (
                step == self._step
                and step > 0
                and (run == self._each <= LARGEST_PACKET or self._streak >= PROOF)
            ):
                self._streak += 1
                self._low = min(self._last, self._low)
            elif self._streak < PROOF or not 0 <= count < 2**53:
                self._step, self._streak, self._low, self._each = step, 0, self._last, run
            else:
                unseen = step < 0 and self._lone_zero and not zero
                if step < 0:
                    step = self._across_wrap(count)
                if (lost := (round(step / self._step) - 1) * self._each + unseen) > 0:
                    losses[max(0, row + 1 - self._run)] = lost
            self._last = count
            if self._top < count < 2**53:
                self._top = count
        return losses

    def _across_wrap(self, count: float) -> float:
        """How far the counter has gone from the last count, over its top, to `count`."""
        top, low = self._top, self._low
        if self._each > 1:  # a Ganglion's start at 0, 1, 100 or 101, so only what was seen can tell
            low = self._low = min(low, count)
        elif not low <= self._step:  # its start is yet to be seen, and some count from 1
            low = count if count <= self._step else 0.0
        if count > low and not self._wrapped and top > 1 and self._each == 1:
            # The loss may hide its top too, so take a round one.
            size = min(2 ** math.ceil(math.log2(top)), 10 ** math.ceil(math.log10(top)))
            top = max(top, size - self._step)
        self._wrapped = True
        return top - self._last + self._step + count - low
