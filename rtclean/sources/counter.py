"""Counts lost samples by a device's own sample counter."""

from __future__ import annotations

from collections.abc import Sequence

PROOF = 8  # equal steps in a row before a column is believed to count samples


class SampleCounter:
    """Learns the step and the wrap, which differ by device: 128 or 256, a million, steps of 2."""

    def __init__(self) -> None:
        self._last = self._step = self._top = 0.0
        self._streak = 0
        self._wrapped = False

    @property
    def cycle(self) -> float | None:
        """The samples in one turn of the counter (infinite until it has turned); None if it is no use."""
        if self._streak < PROOF:
            return None
        return self._top // self._step + 1 if self._wrapped else float("inf")

    def missed(self, counts: Sequence[float]) -> dict[int, int]:
        """How many samples are missing before each row that follows a loss."""
        losses = {}
        for row, count in enumerate(counts):
            step = count - self._last
            if step == self._step and step > 0:
                self._streak += 1
            elif self._streak < PROOF or step == 0 or not 0 <= count < 2**53:
                self._step, self._streak = step, 0
            else:
                if step < 0:
                    self._wrapped = True
                    # Some count from 1, so the first step after a wrap gets the benefit of the doubt.
                    step = self._top - self._last + self._step + (count if count > self._step else 0)
                if (lost := round(step / self._step) - 1) > 0:
                    losses[row] = lost
            self._last = count
            if self._top < count < 2**53:
                self._top = count
        return losses
