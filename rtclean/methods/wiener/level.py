"""Each channel's level: its DC offset and slow drift.

It is taken off before the bands are made, and so stays in the signal. The filter then sees much the same
behind any high-pass, and removing an artifact cuts no notch into the drift under it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rtclean.methods.dsp.jit import part
from rtclean.methods.wiener.baseline import WAKING, Baseline

FOLLOW = 0.06  # share of the way to the signal that the level goes in a calm hop: half a second's memory
HALTING = 6.0  # times rest, the slow power that halves this rate. A larger artifact all but stops it
CREEP = 0.1  # yet the level always moves, by this share of its pace at rest
STEP_HOPS, STEP_SIZE = 96, 3.0  # so long on one side, by this many times the slow RMS, is a new level
CATCH_UP_HOPS, CATCH_UP = 16, 0.3
HISTORY = 192  # hops
BEHIND = 4  # hops before the frame's end. By then an artifact's first samples have made it loud


class Level(NamedTuple):
    dc: np.ndarray  # (channels,)
    side: np.ndarray  # (channels,) hops in a row far above the level, or if negative below it
    catching_up: np.ndarray  # (1,) hops left
    means: np.ndarray  # (HISTORY, channels) of the last hops, less the level; a ring, by the baseline's age


def new_level(width: int) -> Level:
    return Level(np.zeros(width), np.zeros(width), np.zeros(1, np.int64), np.zeros((HISTORY, width)))


@part
def follow_level(level: Level, base: Baseline, frame: np.ndarray, hop: int, loudness: float) -> None:
    """`frame` is (samples, channels), and `loudness` the slowest band's power in units of rest.

    All channels move at one rate, so that the level has the rank of the signal.
    """
    dc, side, first = level.dc, level.side, len(frame) - (BEHIND + 1) * hop
    rate = FOLLOW * min(1.0, 1 / (1 + (loudness / HALTING) ** 2) + CREEP / np.sqrt(1 + loudness))
    if level.catching_up[0]:
        level.catching_up[0] -= 1
        rate = CATCH_UP
    for c in range(len(dc)):
        offset = 0.0
        for t in range(first, first + hop):
            offset += (frame[t, c] - dc[c]) / hop
        if base.age[0] == 0 or base.seen[c] <= WAKING:  # the start, or a late channel's
            dc[c] += offset
        elif not base.dead[c]:  # or it would come back with the rail for a level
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
