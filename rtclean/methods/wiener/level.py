"""Each channel's level: its DC offset and slow drift.

It is taken off before the bands are made, and so stays in the signal. The filter then sees much the same
behind any high-pass, and removing an artifact cuts no notch into the drift under it.
"""

from typing import NamedTuple

import numpy as np

from rtclean.methods.dsp.jit import kernel_helper
from rtclean.methods.wiener.baseline import WAKING, Baseline

FOLLOW = 0.06  # share of the way to the signal that the level goes in a calm hop: half a second's memory
HALTING = 6.0  # times rest, the slow power that halves FOLLOW. A larger artifact all but stops the level
CREEP = 0.1  # even in an artifact the level moves, by this share of its pace at rest
# A signal that stays on one side for so many hops, by so many times its slow RMS, has stepped to a new level.
STEP_HOPS, STEP_SIZE = 96, 3.0
CATCH_UP_HOPS, CATCH_UP = 16, 0.3  # the level then follows for this long at this rate
HISTORY = 192  # hops
BEHIND = 4  # hops by which the level lags, so that an artifact is known to be loud before it is followed


class Level(NamedTuple):
    dc: np.ndarray  # (channels,)
    side: np.ndarray  # (channels,) hops in a row far above the level, or if negative below it
    catching_up: np.ndarray  # (1,) hops left
    means: np.ndarray  # (HISTORY, channels) of the last hops, less the level; a ring, by the baseline's age


def new_level(width: int) -> Level:
    means = np.zeros((HISTORY, width))
    return Level(dc=np.zeros(width), side=np.zeros(width), catching_up=np.zeros(1, np.int64), means=means)


def recent_means(level: Level, age: int, n_hops: int = HISTORY) -> np.ndarray:
    """(up to n_hops, channels), the oldest first."""
    return level.means.take(np.arange(max(0, age - n_hops), age), axis=0, mode="wrap")


@kernel_helper
def follow_level(level: Level, base: Baseline, frame: np.ndarray, hop: int, loudness: float) -> None:
    """`frame` is (samples, channels), and `loudness` the slowest band's power in units of rest.

    All channels move at one rate, so that the level has the rank of the signal.
    """
    dc, side = level.dc, level.side
    first = len(frame) - (BEHIND + 1) * hop
    rate = FOLLOW * min(1.0, 1 / (1 + (loudness / HALTING) ** 2) + CREEP / np.sqrt(1 + loudness))
    if level.catching_up[0]:
        level.catching_up[0] -= 1
        rate = CATCH_UP
    for c in range(len(dc)):
        offset = 0.0
        for t in range(first, first + hop):
            offset += (frame[t, c] - dc[c]) / hop
        if base.age[0] == 0 or base.seen[c] <= WAKING:  # the stream or the channel has just begun
            dc[c] += offset
        elif not base.dead[c]:  # a railed channel must not come back with the rail for its level
            dc[c] += rate * offset
        newest = 0.0
        for t in range(len(frame) - hop, len(frame)):
            newest += (frame[t, c] - dc[c]) / hop
        level.means[base.age[0] % HISTORY, c] = 0.0 if base.dead[c] else newest
        if base.dead[c] or offset**2 < STEP_SIZE**2 * base.cov[c, c, 0] or offset * side[c] < 0:
            side[c] = 0.0
        else:
            side[c] += np.sign(offset)
        if abs(side[c]) > STEP_HOPS:
            level.catching_up[0] = CATCH_UP_HOPS
