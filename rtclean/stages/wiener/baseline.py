"""Learns each band's covariance at rest from the stream itself, with no calibration step.

Time is counted in hops. A hop is learnt from only while it looks like rest. Two rules, checked once a
block, get out of a wrong idea of rest: a far quieter block is believed at once (the stream began inside
an artifact), and a level that has stayed up for longer than any clench is adopted.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rtclean.dsp.jit import part
from rtclean.dsp.linalg import blend, invert
from rtclean.stages.wiener import spec
from rtclean.stages.wiener.spec import N_BANDS

WARM_UP = 48  # passed through, and all learnt from
WAKING = 16  # of those, a late channel spends these on the step with which it came alive
BLOCK = 48
LASTING = 9  # loud blocks in a row that make a new level
SETTLE = 5  # hops not learnt from after a loud one
REFRESH = 16  # hops between inversions, up to 64 channels
SWING = 4.0  # times rest, in plain power, that is loud
WHITENED, PLAIN, PLAIN_RECENT = range(3)  # ways to measure a band's level
ALPHA = 2  # the band that holds it
FAST_BAND = 4  # a live electrode always has power from here up


class Baseline(NamedTuple):
    cov: np.ndarray  # (bands, channels, channels), zero for dead channels
    hidden: np.ndarray  # what `cov` would hold for the dead channels
    block: np.ndarray  # mean covariance over the current block
    inverse: np.ndarray  # of `cov` plus `floor`
    floor: np.ndarray  # (bands, channels) added to the diagonal: bridged channels stay invertible
    learnt: np.ndarray  # (bands,) hops learnt from
    calm: np.ndarray  # (bands,) hops learnt from in this block
    loud_blocks: np.ndarray  # (bands,)
    wait: np.ndarray  # (bands,) hops until learning resumes
    stale: np.ndarray  # (bands,) whether `inverse` is due
    dof: np.ndarray  # (bands,) independent values per hop and channel
    dead: np.ndarray  # (channels,)
    seen: np.ndarray  # (channels,) hops of its warm-up that each has done
    mixed: np.ndarray  # (1,) hops until the blocks are free of a channel that was dead
    age: np.ndarray  # (1,) hops since learning began


def new_baseline(width: int, band_widths: np.ndarray) -> Baseline:
    matrices, floor = np.zeros((4, N_BANDS, width, width)), np.zeros((N_BANDS, width))
    bands = *np.zeros((4, N_BANDS)), np.zeros(N_BANDS, bool), 2 * band_widths / spec.HOPS_PER_S
    channels = np.zeros(width, bool), np.zeros(width)
    return Baseline._make((*matrices, floor, *bands, *channels, *np.zeros((2, 1), np.int64)))


@part
def _invert(base: Baseline, b: int) -> None:
    cov, inverse, floor, width = base.cov[b], base.inverse[b], base.floor[b], len(base.dead)
    total = 0.0
    for c in range(width):
        total += cov[c, c]
    # While there are fewer values than channels, lean on the diagonal.
    share = spec.LEAST_SHRINKAGE + spec.SHRINKAGE * (width / (width + base.dof[b] * base.learnt[b])) ** 2
    blend(inverse, cov, 0.0, 1.0)
    for c in range(width):
        floor[c] = share * cov[c, c] + spec.RIDGE * total / width + 1e-24
        if base.dead[c]:  # or the memory of it would be infinitely loud
            floor[c] += base.hidden[b, c, c] if base.seen[c] >= WARM_UP else total / width
        inverse[c, c] += floor[c]
    invert(inverse)
    base.stale[b] = False


@part
def refresh(base: Baseline) -> None:
    """Bring the inverses up to date."""
    for b in range(N_BANDS):
        if base.stale[b]:
            _invert(base, b)


@part
def _constant(frame: np.ndarray, c: int) -> bool:
    """Whether the newest eighth of the frame, about 50 ms, is one value."""
    t, first = len(frame) - 1, max(0, len(frame) - max(8, len(frame) // 8))
    while t > first and frame[t, c] == frame[first, c]:
        t -= 1
    return t == first


@part
def watch_channels(base: Baseline, frame: np.ndarray, projections: np.ndarray) -> None:
    """Leave flat channels out, and take them back. `projections` is (bands, rows, channels).

    A channel that was never alive warms up alone, and then joins as independent of the others.
    """
    cov, hidden, dead, seen = base.cov, base.hidden, base.dead, base.seen
    width, changed, power = len(dead), False, np.empty(N_BANDS)
    for c in range(width):
        fast, usual = 0.0, 0.0
        for b in range(FAST_BAND * (seen[c] >= WARM_UP), N_BANDS):
            power[b] = 0.0
            for row in range(projections.shape[1]):
                power[b] += projections[b, row, c] * projections[b, row, c]
        for b in range(FAST_BAND, N_BANDS):
            fast, usual = fast + power[b], usual + cov[b, c, c] + hidden[b, c, c]
        # With no high-pass in front, a level far from the DC level leaks into the fast bands.
        flat = fast <= min(1e-4 * usual, 1e-3) + 1e-20 or _constant(frame, c)
        if not flat and base.age[0] == 0:
            seen[c] = WARM_UP
        elif not flat and seen[c] < WARM_UP:
            weight = 1.0 if seen[c] < WAKING or base.wait[FAST_BAND] == 0 else 0.01
            seen[c] += weight
            for b in range(N_BANDS if seen[c] > WAKING else 0):
                hidden[b, c, c] += weight / (seen[c] - WAKING) * (power[b] - hidden[b, c, c])
        out = flat or seen[c] < WARM_UP
        changed, dead[c] = changed or out != dead[c], out
    base.mixed[0] = BLOCK if changed else max(0, base.mixed[0] - 1)
    for b in range(N_BANDS if changed else 0):
        for c in range(width):
            for other in range(width):
                whole, out = cov[b, c, other] + hidden[b, c, other], dead[c] or dead[other]
                cov[b, c, other], hidden[b, c, other] = whole * (not out), whole * out
        base.stale[b] = True


@part
def _learn(base: Baseline, b: int, new: np.ndarray, rate: float) -> None:
    """A dead channel keeps its power while its correlations fade, so the whole stays positive definite."""
    blend(base.cov[b], new, 1 - rate, rate)
    for c in range(len(base.dead)):
        for other in range(len(base.dead) if base.dead[c] else 0):
            if other > c or not base.dead[other]:
                base.hidden[b, c, other] = base.hidden[b, other, c] = (1 - rate) * base.hidden[b, c, other]


@part
def _review_block(base: Baseline, b: int) -> None:
    excess, live = 0.0, 0
    for c in range(len(base.dead)):
        if not base.dead[c]:
            excess += base.cov[b, c, c] / (base.block[b, c, c] + 1e-30)
            live += 1
    chance = 2.5 + 50 / (base.dof[b] * BLOCK)  # a narrow band's power wanders further
    keep = 1.0 if base.mixed[0] else min(1.0, chance * live / (excess + 1e-30)) ** 2
    base.loud_blocks[b] = base.loud_blocks[b] + 1 if base.calm[b] < 0.15 * BLOCK else 0
    if base.loud_blocks[b] >= LASTING:
        keep, base.loud_blocks[b] = 0.0, 0
    if keep < 1:
        _learn(base, b, base.block[b], 1 - keep)
        base.learnt[b] = max(BLOCK, keep * base.learnt[b])
        base.stale[b] = True
    base.calm[b] = 0


@part
def learn_baseline(base: Baseline, cov: np.ndarray, levels: np.ndarray) -> None:
    """Take in one hop: its covariances, and `levels` (3, bands) of recent power in units of rest."""
    age, width = base.age[0], len(base.dead)
    base.age[0] += 1
    if age < WARM_UP:
        for b in range(N_BANDS):
            _learn(base, b, cov[b], 1 / (age + 1))
            base.learnt[b], base.stale[b] = age + 1, age + 1 == WARM_UP
        return
    level, overall = levels[WHITENED], 0.0
    for b in range(N_BANDS):
        overall += np.log(level[b] + 1e-9) / N_BANDS
    place = (age - WARM_UP) % BLOCK
    blend(base.block, cov, place / (place + 1), 1 / (place + 1))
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
        if base.wait[b] == 0:
            base.calm[b] += 1
            base.learnt[b] = min(base.learnt[b] + 1, 2 * spec.MEMORY)
            rate = 2 / base.learnt[b]  # twice a plain mean's, so that a bad start fades quickly
            _learn(base, b, cov[b], rate)
        if place + 1 == BLOCK:
            _review_block(base, b)
        # Inverting is cubic in the channel count, so it is done less often as that grows.
        if age % (REFRESH * max(1, width // 64)) == 2 * b:
            base.stale[b] = True
