"""What every decoder promises, and the steps that they all take with a window."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft, signal

from rtclean.channels.names import find_channel, listing
from rtclean.chunk import StampedMarker
from rtclean.decoding.settings import THRESHOLD

Arrays = dict[str, np.ndarray]
Split = tuple[np.ndarray, np.ndarray]  # masks of the windows to fit on, and of those to test on
Removed = Callable[[np.ndarray], np.ndarray]  # a window's stamps -> the share that a cleaner took out

UNSURE = "none"
MOST_MISSING = 0.25  # the share of a window that may be missing for it still to be decided
TINY = 1e-12
HUGE = 1e12  # µV; anything larger would overflow the statistics


class Decoder(Protocol):
    """Decides one window at a time and keeps no state, so a fault ends when it leaves the window."""

    labels: tuple[str, ...]
    channels: tuple[str, ...]  # those that it uses
    size: int  # samples in a window

    def scores(self, window: np.ndarray, removed: np.ndarray | None = None) -> np.ndarray:
        """(size, channels) in µV -> a score from 0 to 1 for each label; all 0 if nothing can be said.

        The window has every column that the decoder was built for, with NaN where a sample is missing.
        `removed`, of the same shape, is the share that a cleaner took out.
        """
        ...

    def trouble(self, window: np.ndarray, removed: np.ndarray | None = None) -> str:
        """Which channels are dead in the same window, and what comes of it. Empty if none is."""
        ...


class Decision(NamedTuple):
    """What a live decoder has to say. It may have a label, scores, both or neither."""

    label: str | None
    scores: np.ndarray | None
    stamp: float  # to publish it under
    due: float  # the earliest that it could be made, from which its age counts
    trouble: str | None = None  # see `Decoder.trouble`; None where a gap hides the answer
    notice: str = ""


class Reader(Protocol):
    """Turns a stream into decisions, however it is chunked. It knows no clock and no socket."""

    labels: tuple[str, ...]  # all that it can say but `none`
    scored: tuple[str, ...]  # those that its scores are for
    rate: float  # of the scores, in Hz; 0 if irregular

    def skip(self, missed: int) -> None:
        """This many samples are missing before the next."""

    def push(
        self, data: np.ndarray, timestamps: np.ndarray, markers: Sequence[StampedMarker] = ()
    ) -> Iterator[Decision]:
        """(n, channels) in µV with their (n,) stamps, and any markers, earlier or later."""

    def finish(self) -> Iterator[Decision]:
        """What is left when the source has ended."""


def label_of(scores: np.ndarray, labels: Sequence[str], threshold: float = THRESHOLD) -> str:
    best = int(np.argmax(scores))
    return labels[best] if scores[best] > 0 and scores[best] >= threshold else UNSURE


def columns_of(wanted: Sequence[str], ch_names: Sequence[str]) -> list[int]:
    return list(dict.fromkeys(find_channel(name, ch_names) for name in wanted))


def interpolate_nans(window: np.ndarray) -> np.ndarray:
    """The window with short holes bridged by straight lines. A channel with too many becomes flat."""
    if window.min() > -HUGE and window.max() < HUGE:  # false for NaN too
        return window
    known = np.abs(window) < HUGE
    x, at = window.copy(), np.arange(len(window))
    for c in np.flatnonzero(~known.all(axis=0)):
        good = known[:, c]
        x[:, c] = np.interp(at, at[good], x[good, c]) if good.mean() >= 1 - MOST_MISSING else 0.0
    return x


def is_live_channel(x: np.ndarray) -> np.ndarray:
    """(channels,), False where flat. A filter upstream makes a dead channel fade but never reach zero."""
    spans = np.ptp(x, axis=0)
    return spans > max(1e-9, 1e-4 * np.median(spans))


def dying(x: np.ndarray) -> np.ndarray:
    """(channels,), True where a quarter of the window is flat, beside the rest and beside other channels."""
    sizes = np.array([part.std(axis=0) for part in np.array_split(np.diff(x, axis=0), 4)])
    return (sizes < 0.01 * np.minimum(sizes.max(axis=0), np.median(sizes, axis=1)[:, None])).any(axis=0)


def name_dead(channels: Sequence[str], dead: np.ndarray, outcome: str) -> str:
    """For `Decoder.trouble`."""
    names = [name for name, gone in zip(channels, dead, strict=True) if gone]
    return (
        f"{listing(names)} {'is' if len(names) == 1 else 'are'} flat or missing. {outcome}" if names else ""
    )


@lru_cache(maxsize=16)
def taper(size: int) -> np.ndarray:
    """(size, 1). Only the ends are rounded off: enough to keep drift and mains out of the other bins."""
    return signal.windows.tukey(size, 0.1)[:, None]


def spectrum(x: np.ndarray, count: int, weights: np.ndarray | None = None) -> np.ndarray:
    """(samples, channels) -> the first `count` bins of each, without offset and slope, alike at any rate."""
    size = len(x)
    weights = taper(size) if weights is None else weights
    line = np.stack((np.ones(size), np.linspace(-1, 1, size)), axis=1) * weights
    x = np.subtract(x, x[0], dtype=float)
    x *= weights
    trend = np.linalg.solve(line.T @ line + TINY * np.eye(2), line.T @ x)
    return (fft.rfft(x, axis=0)[:count] - fft.rfft(line, axis=0)[:count] @ trend) / size


def softmax(x: np.ndarray, axis: int = -1) -> np.ndarray:
    e = np.exp(x - x.max(axis=axis, keepdims=True))
    return e / e.sum(axis=axis, keepdims=True)
