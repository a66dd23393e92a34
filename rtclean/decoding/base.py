"""What every decoder promises, and the steps that they share."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy import fft, signal

from rtclean.channels.names import find_channel, listing, name_key
from rtclean.decoding.settings import THRESHOLD
from rtclean.errors import UserError

Arrays = dict[str, np.ndarray]
Split = tuple[np.ndarray, np.ndarray]  # masks of the windows to train on, and of those to test on

UNSURE = "none"
MAX_MISSING = 0.25  # the share of a window that a channel may lack and still be used
TINY = 1e-12
HUGE = 1e12  # µV; anything larger would overflow the statistics


class Verdict(NamedTuple):
    """What one window says of each label."""

    scores: np.ndarray  # from 0 to 1; all 0 if nothing can be said
    odds: np.ndarray | None  # the log odds that the person means it now, and is not at rest


class Decoder(Protocol):
    """Decides the windows of one stream, in order.

    A window is (samples, channels) in µV. It has every column that the decoder was built for, with NaN where
    a sample is missing. `removed`, of the same shape, is the share that a cleaner took out.
    """

    labels: tuple[str, ...]
    channels: tuple[str, ...]  # those that it uses
    columns: list[int]  # where they are in a window
    size: int  # the samples behind its scores
    history: int  # the samples that `decide` can use: `size` or more

    def decide(self, window: np.ndarray, removed: np.ndarray | None = None, learn: bool = True) -> Verdict:
        """With `learn`, a decoder may adapt to the window."""

    def trouble(self, window: np.ndarray, removed: np.ndarray | None = None) -> str:
        """Which channels are dead in a window of `size`, and what comes of it. Empty if none is."""


class Decision(NamedTuple):
    """One output of a decoder. It may have a label, scores, both or neither."""

    time: float  # of the window's last sample: on the LSL clock, or from the start of a recording
    due: float  # the earliest time at which it could be made, from which its age counts
    label: str | None = None  # the class that is selected, or "none"
    scores: np.ndarray | None = None
    command: str | None = None  # the label, in the one decision that selects it
    artifact: float = 0.0  # the share of the window that was removed or faulty
    trouble: str | None = None  # see `Decoder.trouble`; None where a gap hides the answer
    notice: str = ""  # a warning for the user


class Storable:
    """An estimator whose fit is a few arrays, which a calibration file holds by name."""

    stored: tuple[str, ...] = ()  # the fitted attributes, without their final underscore

    def to_arrays(self) -> Arrays:
        return {name: getattr(self, f"{name}_") for name in self.stored}

    def restore(self, arrays: Arrays) -> Self:
        for name in self.stored:
            setattr(self, f"{name}_", arrays[name])
        return self


def label_of(scores: np.ndarray, labels: Sequence[str], threshold: float = THRESHOLD) -> str:
    best = int(np.argmax(scores))
    return labels[best] if scores[best] > 0 and scores[best] >= threshold else UNSURE


def columns_of(wanted: Sequence[str], ch_names: Sequence[str]) -> list[int]:
    return list(dict.fromkeys(find_channel(name, ch_names) for name in wanted))


def check_source(
    what: str, channels: Sequence[str], fitted_sfreq: float, ch_names: Sequence[str], sfreq: float
) -> None:
    """Refuse a source that lacks the channels or the rate that `what`, a model, was fitted to."""
    present = {name_key(name) for name in ch_names}
    if missing := [name for name in channels if name_key(name) not in present]:
        raise UserError(
            f"{what} needs channels that the source lacks: {', '.join(missing)}. The source has "
            f"{', '.join(ch_names)}. Fit it again with this montage, or with channels that both share. "
            "If they were taken for references or other columns, name all EEG channels in --eeg."
        )
    if abs(sfreq / fitted_sfreq - 1) > 0.01:
        raise UserError(
            f"{what} was made at {fitted_sfreq:g} Hz and the source runs at {sfreq:g} Hz. "
            "Set the amplifier to the same rate, or fit it again."
        )


def interpolate_nans(window: np.ndarray) -> np.ndarray:
    """The window with short holes bridged by straight lines. A channel with too many becomes flat."""
    if window.min() > -HUGE and window.max() < HUGE:  # false for NaN too
        return window
    known = np.abs(window) < HUGE
    rows = np.arange(len(window))
    x = window.copy()
    for column in np.flatnonzero(~known.all(axis=0)):
        good = known[:, column]
        x[:, column] = np.interp(rows, rows[good], x[good, column]) if good.mean() >= 1 - MAX_MISSING else 0
    return x


def is_live_channel(x: np.ndarray) -> np.ndarray:
    """(channels,), False where flat throughout. A filter makes a dead channel fade but never reach zero."""
    spans = np.ptp(x, axis=0)
    return spans > max(1e-9, 1e-4 * np.median(spans))


def find_dead(x: np.ndarray, removed: np.ndarray | None = None) -> np.ndarray:
    """(channels,), True where a fitted decoder cannot use a channel of a window with no NaN in it.

    Such a channel is flat for a quarter of the window or more, or the cleaner found it faulty for as long.
    The cleaner says so with a `removed` of 1, even where its method fills the channel from the others.
    """
    # A quarter is flat if it is small beside both the channel's other quarters and the other channels.
    sizes = np.array([quarter.std(axis=0) for quarter in np.array_split(np.diff(x, axis=0), 4)])
    usual = np.minimum(sizes.max(axis=0), np.median(sizes, axis=1)[:, None])
    dead = ~is_live_channel(x) | (sizes < 0.01 * usual).any(axis=0)
    if removed is not None:
        dead |= (removed >= 1).mean(axis=0) > MAX_MISSING
    return dead


def describe_dead(channels: Sequence[str], dead: np.ndarray, outcome: str) -> str:
    """The text of `Decoder.trouble`."""
    names = [name for name, is_dead in zip(channels, dead, strict=True) if is_dead]
    if not names:
        return ""
    return f"{listing(names)} {'is' if len(names) == 1 else 'are'} flat or missing. {outcome}"


@lru_cache(maxsize=16)
def taper(size: int) -> np.ndarray:
    """(size, 1). Only the ends are rounded off: enough to keep drift and mains out of the other bins."""
    return signal.windows.tukey(size, 0.1)[:, None]


def spectrum(x: np.ndarray, n_bins: int, weights: np.ndarray) -> np.ndarray:
    """(samples, channels) -> the first bins of each, less its offset and slope. `weights` is a `taper`."""
    size = len(x)
    line = np.stack((np.ones(size), np.linspace(-1, 1, size)), axis=1) * weights
    x = np.subtract(x, x[0], dtype=float)
    x *= weights
    trend = np.linalg.solve(line.T @ line + TINY * np.eye(2), line.T @ x)
    return (fft.rfft(x, axis=0)[:n_bins] - fft.rfft(line, axis=0)[:n_bins] @ trend) / size


def shrunk(covariances: np.ndarray, share: float | np.ndarray) -> np.ndarray:
    """(..., n, n), moved by `share` towards a multiple of the identity."""
    n = covariances.shape[-1]
    level = np.trace(covariances, axis1=-2, axis2=-1)[..., None, None] / n
    return (1 - share) * covariances + (share * level + TINY) * np.eye(n)


def of_eigenvalues(matrices: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A function, such as the root or the logarithm, of positive definite (..., n, n) matrices."""
    power, axes = np.linalg.eigh(matrices)
    return axes * function(np.maximum(power, TINY))[..., None, :] @ axes.swapaxes(-1, -2)


def evenly(rows: np.ndarray, limit: int) -> np.ndarray:
    """At most `limit` of the rows, evenly spaced."""
    return rows[:: math.ceil(len(rows) / limit)]


def softmax(x: np.ndarray, axis: int = -1) -> np.ndarray:
    e = np.exp(x - x.max(axis=axis, keepdims=True))
    return e / e.sum(axis=axis, keepdims=True)
