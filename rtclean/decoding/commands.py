"""From a decoder's windows to commands: gathers evidence over time, selects once, and then waits."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from scipy.special import logit

from rtclean.decoding.base import UNSURE

STRONG = 3.0  # log odds above the threshold, at which a class is selected as soon as the dwell allows
WAIT_S = 1.0  # after a command, before the next


def log_odds_of(scores: np.ndarray) -> np.ndarray:
    return logit(np.clip(scores, 1e-12, 1 - 1e-12))


class Selector:
    """A sequential test for each class, known as a cumulative sum (CUSUM).

    A class's progress rises while its odds are above the threshold, and falls while they are below. At 1 the
    class is selected, and it stays selected until its progress is back at 0 or another class is selected.

    Args:
        threshold: A score from 0 to 1.
        dwell: The seconds in which strong evidence takes the progress from 0 to 1. Weak evidence needs more.
        interval: The seconds between two calls.
        idle: The labels that mean doing nothing. They can be selected, but give no command.
    """

    def __init__(
        self,
        labels: Sequence[str],
        threshold: float,
        dwell: float,
        interval: float,
        idle: Collection[str] = (),
    ) -> None:
        self._labels, self._idle = labels, idle
        self._threshold = logit(threshold)
        self._dwell, self._interval = dwell, interval
        self._progress = np.zeros(len(labels))
        self._selected: int | None = None
        self._since_command = math.inf  # seconds

    def step(self, odds: np.ndarray | None, trusted: bool = True) -> tuple[str, str | None]:
        """The label after one more window, and the command if that label has just been selected.

        `odds` are each class's log odds, or None if the decoder can say nothing. A window that is not
        `trusted` has the label `none`, and can end a selection but never start one.
        """
        self._since_command += self._interval
        if odds is None:
            self._progress[:] = 0
            self._selected = None
            return UNSURE, None
        self._gather(odds, trusted)
        if self._selected is not None and self._progress[self._selected] == 0:
            self._selected = None
        if not trusted:
            return UNSURE, None

        best = int(odds.argmax())
        must_decide = self._threshold == -math.inf and self._selected is None
        has_waited = self._since_command >= WAIT_S or self._dwell == 0
        if best == self._selected or not (must_decide or (self._progress[best] == 1 and has_waited)):
            return UNSURE if self._selected is None else self._labels[self._selected], None
        self._selected = best
        self._progress[:] = 0
        self._progress[best] = 1
        label = self._labels[best]
        if label in self._idle:
            return label, None
        self._since_command = 0.0
        return label, label

    def _gather(self, odds: np.ndarray, trusted: bool) -> None:
        if self._dwell == 0:
            change = np.where(odds >= self._threshold, 1.0, -1.0)
        else:
            change = np.clip((odds - self._threshold) / STRONG, -1, 1) * self._interval / self._dwell
        if not trusted:
            change = np.where(np.arange(len(odds)) == self._selected, np.minimum(change, 0), -1)
        self._progress = np.clip((self._progress + change).round(9), 0, 1)
