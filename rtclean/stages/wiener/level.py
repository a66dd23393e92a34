"""Each channel's DC level, which is taken off before the bands are made and so stays in the signal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rtclean.dsp.jit import part
from rtclean.stages.wiener import spec
from rtclean.stages.wiener.baseline import WAKING, WARM_UP, Baseline

STEP_HOPS = 4 * spec.HOPS_PER_S  # so long on one side of the level, and all of it loud, is a new level
MOST_BIAS = 2.0  # times a channel's RMS at rest


class Level(NamedTuple):
    """Arrays are (channels,)."""

    dc: np.ndarray
    calm: np.ndarray  # the mean of calm hops
    overall: np.ndarray  # and of all
    side: np.ndarray  # loud hops in a row above the level, or if negative below it
    unbiased: bool  # model format 1 was trained on `calm` alone


def new_level(width: int, unbiased: bool) -> Level:
    return Level._make((*np.zeros((4, width)), unbiased))


@part
def follow_level(level: Level, base: Baseline, frame: np.ndarray, hop: int) -> None:
    """Behind a high-pass the calm between blinks is their tail, so its mean is no DC level.

    Taken for one, it would be left wherever a blink is removed. The mean of all hops gives it away.
    """
    dc, calm, overall, side, age = level.dc, level.calm, level.overall, level.side, base.age[0]
    (size, width), is_calm = frame.shape, age < WARM_UP or base.wait[0] == 0
    rate = 1.0 if age == 0 else 1 / min(age + 1, spec.MEMORY) / hop
    for t in range(size - hop, size):
        for c in range(width):
            own = 0.0 if base.dead[c] and age else rate  # or it would come back with the rail for a level
            calm[c] += own * is_calm * (frame[t, c] - calm[c])
            overall[c] += own * (frame[t, c] - overall[c])
    for c in range(width):
        sign = 0.0 if is_calm or base.dead[c] else np.sign(frame[size - 1, c] - dc[c])
        side[c] = sign + side[c] * (sign * side[c] > 0)
        if (age and base.seen[c] <= WAKING) or abs(side[c]) > STEP_HOPS:  # a late channel, or a step
            mean = 0.0
            for t in range(size):
                mean += frame[t, c] / size
            calm[c], overall[c], side[c] = mean, mean, 0.0
        power = 0.0
        for b in range(spec.N_BANDS * level.unbiased):
            power += base.cov[c, c, b]
        nearer = max(min(calm[c], overall[c]), 0.0) + min(max(calm[c], overall[c]), 0.0)  # to zero
        most = MOST_BIAS * np.sqrt(max(power, 0.0))
        dc[c] = calm[c] - min(max(calm[c] - nearer, -most), most)
