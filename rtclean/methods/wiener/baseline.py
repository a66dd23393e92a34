"""Learns each band's covariance at rest from the stream itself, with no calibration step.

Time is counted in hops. A hop is learnt from only while it looks like rest. A far quieter block is
believed at once: the stream began inside an artifact. `lasting` judges a level that stays up.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rtclean.methods.dsp.jit import part
from rtclean.methods.dsp.linalg import invert
from rtclean.methods.wiener import spec
from rtclean.methods.wiener.lanes import Lanes, lanes, spread, zeros
from rtclean.methods.wiener.spec import N_BANDS

WARM_UP = 48  # passed through, and all learnt from
WAKING = 16  # of those, a late channel spends these on the step with which it came alive
BLOCK = 48
SETTLE = 5  # hops not learnt from after a loud one
REFRESH = 16  # hops between inversions, on a narrow cap
SWING = 4.0  # times rest, in plain power, that is loud
WHITENED, PLAIN, PLAIN_RECENT = range(3)  # ways to measure a band's level
ALPHA = 2  # the band that holds it
FAST_BAND = 4  # a live electrode always has power from here up


class Baseline(NamedTuple):
    """C channels. The last axis is the bands', and symmetric matrices are kept in their lower triangles."""

    cov: np.ndarray  # (C, C + 1, lanes) zero for dead channels
    hidden: np.ndarray  # what `cov` would hold for the dead channels
    block: np.ndarray  # the mean over the current block
    inverse: np.ndarray  # of `cov` plus `floor`; both triangles
    floor: np.ndarray  # (C, lanes) added to the diagonal: bridged channels stay invertible
    spare: np.ndarray  # (2, lanes) scratch
    work: np.ndarray  # (C + 1, C) scratch
    learnt: np.ndarray  # (bands,) hops learnt from
    calm: np.ndarray  # (bands,) hops learnt from in this block
    loud: np.ndarray  # (bands,) share of about the last 4 s that was not learnt from
    wait: np.ndarray  # (bands,) hops until learning resumes
    stale: np.ndarray  # (bands,) whether `inverse` is due
    dof: np.ndarray  # (bands,) independent values per hop and channel
    dead: np.ndarray  # (C,)
    seen: np.ndarray  # (C,) hops of its warm-up that each has done
    mixed: np.ndarray  # (1,) hops until the blocks are free of a channel that was dead
    age: np.ndarray  # (1,) hops since learning began


def squares(count: int, width: int) -> np.ndarray:
    """Matrices with a spare column: rows of 64 items would compete for the same places in the cache."""
    return zeros(count, width, width + 1)


def new_baseline(width: int, band_widths: np.ndarray) -> Baseline:
    matrices = *squares(4, width), zeros(width) + 1, zeros(2), np.zeros((width + 1, width))
    bands = *np.zeros((4, N_BANDS)), np.zeros(N_BANDS, bool), 2 * band_widths / spec.HOPS_PER_S
    channels = np.zeros(width, bool), np.zeros(width)
    return Baseline._make((*matrices, *bands, *channels, *np.zeros((2, 1), np.int64)))


@part
def _invert(base: Baseline, b: int) -> None:
    cov, floor, width, total = base.cov, base.floor, len(base.dead), 0.0
    matrix = base.work[:width]
    for c in range(width):
        total += cov[c, c, b]
        for d in range(c + 1):
            matrix[c, d] = matrix[d, c] = cov[c, d, b]
    # While there are fewer values than channels, lean on the diagonal.
    share = spec.LEAST_SHRINKAGE + spec.SHRINKAGE * (width / (width + base.dof[b] * base.learnt[b])) ** 2
    for c in range(width):
        floor[c, b] = share * cov[c, c, b] + spec.RIDGE * total / width + 1e-24
        if base.dead[c]:  # or the memory of it would be infinitely loud
            floor[c, b] += base.hidden[c, c, b] if base.seen[c] >= WARM_UP else total / width
        matrix[c, c] += floor[c, b]
    invert(matrix, base.work[width])
    for c in range(width):
        for d in range(width):
            base.inverse[c, d, b] = matrix[c, d]


@part
def refresh(base: Baseline) -> None:
    """Renew the inverses that are due."""
    for b in range(N_BANDS):
        if base.stale[b]:
            _invert(base, b)
            base.stale[b] = False


@part
def _constant(frame: np.ndarray, c: int) -> bool:
    """Whether the newest eighth of the frame, about 50 ms, is one value."""
    t, first = len(frame) - 1, max(0, len(frame) - max(8, len(frame) // 8))
    while t > first and frame[t, c] == frame[first, c]:
        t -= 1
    return t == first


@part
def watch_channels(base: Baseline, frame: np.ndarray, projections: Lanes) -> None:
    """Leave flat channels out, and take them back.

    A channel that was never alive warms up alone, and then joins as independent of the others.
    """
    cov, hidden, dead, seen = base.cov, base.hidden, base.dead, base.seen
    width, changed, power = len(dead), False, base.spare[0]
    for c in range(width):
        fast, usual, own = 0.0, 0.0, spread(0.0)
        for row in range(2 * spec.N_PROJECTIONS):
            own += projections[c, row] * projections[c, row]
        lanes(base.spare)[0] = own
        for b in range(FAST_BAND, N_BANDS):
            fast, usual = fast + power[b], usual + cov[c, c, b] + hidden[c, c, b]
        # With no high-pass in front, a level far from the DC level leaks into the fast bands.
        silent = fast <= min(1e-4 * usual, 1e-3) + 1e-20 or _constant(frame, c)
        if not silent and base.age[0] == 0:
            seen[c] = WARM_UP
        elif not silent and seen[c] < WARM_UP:
            weight = 1.0 if seen[c] < WAKING or base.wait[FAST_BAND] == 0 else 0.01
            seen[c] += weight
            for b in range(N_BANDS if seen[c] > WAKING else 0):
                hidden[c, c, b] += weight / (seen[c] - WAKING) * (power[b] - hidden[c, c, b])
        out = silent or seen[c] < WARM_UP
        changed, dead[c] = changed or out != dead[c], out
    base.mixed[0] = BLOCK if changed else max(0, base.mixed[0] - 1)
    for b in range(N_BANDS if changed else 0):
        for c in range(width):
            for d in range(c + 1):
                whole, out = cov[c, d, b] + hidden[c, d, b], dead[c] or dead[d]
                cov[c, d, b], hidden[c, d, b] = whole * (not out), whole * out
        base.stale[b] = True


@part
def _learn(base: Baseline, new: np.ndarray, rates: np.ndarray) -> None:
    """A dead channel keeps its power while its correlations fade, so the whole stays positive definite."""
    cov, hidden, towards, rate = lanes(base.cov), lanes(base.hidden), lanes(new), lanes(rates)
    for c in range(len(cov)):
        for d in range(c + 1):
            cov[c, d] += rate * (towards[c, d] - cov[c, d])
        for d in range(len(cov) if base.dead[c] else 0):
            if d < c or not base.dead[d]:
                hidden[max(c, d), min(c, d)] *= 1 - rate


@part
def _quieter(base: Baseline, b: int) -> float:
    """How far to move a band's baseline to its block: not at all, unless the block is far quieter."""
    excess, live = 0.0, 0
    for c in range(len(base.dead)):
        if not base.dead[c]:
            excess += base.cov[c, c, b] / (base.block[c, c, b] + 1e-30)
            live += 1
    chance = 2.5 + 50 / (base.dof[b] * BLOCK)  # a narrow band's power wanders further
    keep = 1.0 if base.mixed[0] else min(1.0, chance * live / (excess + 1e-30)) ** 2
    if keep < 1:
        base.learnt[b], base.stale[b] = max(BLOCK, keep * base.learnt[b]), True
    return 1 - keep


@part
def learn_baseline(base: Baseline, cov: np.ndarray, levels: np.ndarray) -> None:
    """Take in one hop: its covariances, and `levels` (3, lanes) of recent power in units of rest."""
    age, width, rates, learning = base.age[0], len(base.dead), base.spare[1], False
    base.age[0] += 1
    if age < WARM_UP:
        for b in range(N_BANDS):
            rates[b], base.learnt[b], base.stale[b] = 1 / (age + 1), age + 1, age + 1 == WARM_UP
        _learn(base, cov, rates)
        return
    level, overall = levels[WHITENED], 0.0
    for b in range(N_BANDS):
        overall += np.log(level[b] + 1e-9) / N_BANDS
    place = (age - WARM_UP) % BLOCK
    for b in range(N_BANDS):
        loud = level[b] > 2.2 + 2 / np.sqrt(base.dof[b] * width) or overall > 0.6 + 0.4 / width
        # Once learnt, a blink is one direction among many and no longer loud, but it still swings the
        # plain power. So does alpha, which is why its bands go by the one below.
        if b == ALPHA or b == ALPHA + 1:
            loud |= levels[PLAIN, ALPHA - 1] > 2 * SWING
        else:
            loud |= levels[PLAIN, b] > SWING
            if levels[PLAIN_RECENT, b] < 0.12:  # rest is too high, so forget faster
                base.learnt[b] = max(BLOCK, 0.95 * base.learnt[b])
        base.wait[b] = SETTLE if loud else max(0, base.wait[b] - 1)
        base.loud[b] += spec.LOUD_RATE * ((base.wait[b] > 0) + 1e-30 - base.loud[b])
        base.calm[b], rates[b] = base.calm[b] * (place > 0), 0.0
        if base.wait[b] == 0:
            base.calm[b] += 1
            base.learnt[b] = min(base.learnt[b] + 1, 2 * spec.MEMORY)
            # Twice a plain mean's rate, so that a bad start fades quickly, for every second hop.
            rates[b], learning = 2 * 2 / base.learnt[b], place % 2 == 1
        # Inverting is cubic in the channel count, so it is done less often as that grows, and
        # less still once a wide cap's baseline has settled.
        settled = width > 32 and base.learnt[b] > spec.USUAL_EXPERIENCE
        if age % (REFRESH * max(1, width // (8 if settled else 64))) == 2 * b:
            base.stale[b] = True
    if learning:
        _learn(base, cov, rates)
    if place + 1 == BLOCK:
        for b in range(N_BANDS):
            rates[b] = _quieter(base, b)
        _learn(base, base.block, rates)
