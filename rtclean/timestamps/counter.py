"""Counts lost samples by a device's own sample counter."""

import math
from collections.abc import Sequence

MIN_STREAK = 8  # equal steps in a row before a column is believed to count samples
MAX_PACKET = 33  # a column that steps more slowly, such as one of seconds, would hide most losses


class SampleCounter:
    """Learns the step and the wrap, which differ by device: 128 or 256, a million, steps of 2.

    Some devices number packets, so it also learns the samples to a number: 12 on a Muse, 2 on a Ganglion.
    """

    def __init__(self) -> None:
        self._last = self._low = math.nan  # the latest count, and the lowest
        self._step = self._top = 0.0  # from one count to the next, and the highest
        self._streak = 0  # equal steps in a row
        self._wrapped = False
        self._packet_size = self._run = 1  # samples to a count, and how many have had the latest count
        # An old Ganglion has one sample with the count 0 between its turns, outside its range.
        self._at_lone_zero = self._has_lone_zero = False

    @property
    def cycle(self) -> float | None:
        """The samples in one turn of the counter (infinite until it has turned); None if it is no use."""
        if self._streak < MIN_STREAK:
            return None
        if not self._wrapped:
            return math.inf
        low = self._low if self._packet_size > 1 else 0.0
        n_samples = ((self._top - low) // self._step + 1) * self._packet_size
        return n_samples + 1 if self._has_lone_zero else n_samples

    def missed(self, counts: Sequence[float]) -> dict[int, int]:
        """How many samples are missing before each row that follows a loss."""
        losses = {}
        for row, count in enumerate(counts):
            step = count - self._last
            after_zero, self._at_lone_zero = self._at_lone_zero, False
            if step == 0:
                self._run += 1
                if self._run > self._packet_size:
                    self._streak = 0
                continue
            if count == 0 and self._packet_size == 2 and self._streak >= MIN_STREAK and not after_zero:
                self._at_lone_zero = True
                continue
            if after_zero and count != 0:
                self._has_lone_zero = True
            run = self._run
            self._run = 2 if after_zero and count == 0 else 1
            whole_packet = run == self._packet_size and run <= MAX_PACKET
            if step == self._step and step > 0 and (whole_packet or self._streak >= MIN_STREAK):
                self._streak += 1
                self._low = min(self._last, self._low)
            elif self._streak < MIN_STREAK or not 0 <= count < 2**53:
                self._step, self._packet_size = step, run
                self._streak = 0
                self._low = self._last
            else:
                advance = self._across_wrap(count) if step < 0 else step
                lost = (round(advance / self._step) - 1) * self._packet_size
                if step < 0 and self._has_lone_zero and not after_zero:
                    lost += 1
                if lost > 0:
                    losses[max(0, row + 1 - self._run)] = lost
            self._last = count
            if self._top < count < 2**53:
                self._top = count
        return losses

    def _across_wrap(self, count: float) -> float:
        """How far the counter has gone from the last count, over its top, to `count`."""
        top, low = self._top, self._low
        if self._packet_size > 1:  # a Ganglion counts from 0, 1, 100 or 101, so go by the lowest seen
            low = self._low = min(low, count)
        elif not low <= self._step:  # the lowest count is yet to be seen, and some devices count from 1
            low = count if count <= self._step else 0.0
        if count > low and not self._wrapped and top > 1 and self._packet_size == 1:
            # The loss may have hidden the highest count too, so assume a round one.
            size = min(2 ** math.ceil(math.log2(top)), 10 ** math.ceil(math.log10(top)))
            top = max(top, size - self._step)
        self._wrapped = True
        return top - self._last + self._step + count - low
