"""Learns each band's covariance at rest from the stream itself, with no calibration step.

Time is counted in hops. A hop is learnt from only while it looks like rest. A far quieter block is
believed at once: the stream began inside an artifact. `lasting` judges a level that stays up.
"""

from typing import NamedTuple

import numpy as np

from rtclean.methods.dsp.jit import TINY, kernel_helper
from rtclean.methods.wiener import spec
from rtclean.methods.wiener.lanes import Lanes, invert, lanes, spread, zeros
from rtclean.methods.wiener.spec import N_BANDS

WARM_UP = 48  # hops that pass through, and are all learnt from
WAKING = 16  # the first of those, which a late channel skips: they hold the step with which it came alive
BLOCK = 48  # hops that are judged together
SETTLE = 5  # hops not learnt from after a loud one
REFRESH = 16  # hops between inversions, on a narrow cap
SWING = 4.0  # a band with this many times its plain power at rest is loud
WHITENED, PLAIN, PLAIN_RECENT = range(3)  # ways to measure a band's level
ALPHA = 2  # the band that holds the alpha rhythm
FAST_BAND = 4  # a live electrode always has power from this band up


class Baseline(NamedTuple):
    """C channels. The last axis is the bands', and symmetric matrices are kept in their lower triangles.

    Matrices have a spare column, since rows of 64 items would compete for the same places in the cache.
    """

    cov: np.ndarray  # (C, C + 1, lanes) zero for dead channels
    hidden: np.ndarray  # what `cov` would hold for the dead channels
    block: np.ndarray  # the mean over the current block
    inverse: np.ndarray  # of `cov` plus `floor`; both triangles
    floor: np.ndarray  # (C, lanes) added to the diagonal: bridged channels stay invertible
    rates: np.ndarray  # (lanes,) how far each band moves in the next update
    spare: np.ndarray  # (1, lanes) scratch
    work: np.ndarray  # (C + 1, C) scratch
    learnt: np.ndarray  # (bands,) hops learnt from
    calm: np.ndarray  # (bands,) hops learnt from in this block
    loud: np.ndarray  # (bands,) share of about the last 4 s that was not learnt from
    wait: np.ndarray  # (bands,) hops until learning resumes
    stale: np.ndarray  # (bands,) whether `inverse` is due
    dof: np.ndarray  # (bands,) independent values per hop and channel
    dead: np.ndarray  # (C,)
    seen: np.ndarray  # (C,) hops of its warm-up that each channel has done
    mixed: np.ndarray  # (1,) hops until the block is free of the last change in `dead`
    age: np.ndarray  # (1,) hops since learning began


def new_baseline(width: int, band_widths: np.ndarray) -> Baseline:
    return Baseline(
        cov=zeros(width, width + 1),
        hidden=zeros(width, width + 1),
        block=zeros(width, width + 1),
        inverse=zeros(width, width + 1),
        floor=zeros(width) + 1,
        rates=zeros(),
        spare=zeros(1),
        work=np.zeros((width + 1, width)),
        learnt=np.zeros(N_BANDS),
        calm=np.zeros(N_BANDS),
        loud=np.zeros(N_BANDS),
        wait=np.zeros(N_BANDS),
        stale=np.zeros(N_BANDS, bool),
        dof=2 * band_widths / spec.HOPS_PER_S,
        dead=np.zeros(width, bool),
        seen=np.zeros(width),
        mixed=np.zeros(1, np.int64),
        age=np.zeros(1, np.int64),
    )


@kernel_helper
def as_floats(base: Baseline, value: Lanes) -> np.ndarray:
    """The lanes of `value` as an array (bands,), which the next call overwrites."""
    lanes(base.spare)[0] = value
    return base.spare[0, :N_BANDS]


@kernel_helper
def _invert(base: Baseline, b: int) -> None:
    """Set the floor and the inverse of band `b` (3)."""
    cov, floor = base.cov, base.floor
    width = len(base.dead)
    matrix = base.work[:width]
    trace = 0.0
    for c in range(width):
        trace += cov[c, c, b]
        for d in range(c + 1):
            matrix[c, d] = matrix[d, c] = cov[c, d, b]
    # While there are fewer values than channels, lean on the diagonal.
    share = spec.LEAST_SHRINKAGE + spec.SHRINKAGE * (width / (width + base.dof[b] * base.learnt[b])) ** 2
    for c in range(width):
        floor[c, b] = share * cov[c, c, b] + spec.RIDGE * trace / width + 1e-24
        if base.dead[c]:  # with no power at rest, what the candidates remember of it would be infinitely loud
            floor[c, b] += base.hidden[c, c, b] if base.seen[c] >= WARM_UP else trace / width
        matrix[c, c] += floor[c, b]
    invert(matrix, base.work[width])
    for c in range(width):
        for d in range(width):
            base.inverse[c, d, b] = matrix[c, d]


@kernel_helper
def refresh(base: Baseline) -> None:
    """Renew the inverses that are due."""
    for b in range(N_BANDS):
        if base.stale[b]:
            _invert(base, b)
            base.stale[b] = False


@kernel_helper
def _is_constant(frame: np.ndarray, c: int) -> bool:
    """Whether the newest eighth of the frame, about 50 ms, is one value."""
    first = max(0, len(frame) - max(8, len(frame) // 8))
    t = len(frame) - 1
    while t > first and frame[t, c] == frame[first, c]:
        t -= 1
    return t == first


@kernel_helper
def watch_channels(base: Baseline, frame: np.ndarray, projections: Lanes) -> None:
    """Leave flat channels out, and take them back.

    A channel that was never alive warms up alone, and then joins as independent of the others.
    """
    cov, hidden, dead, seen = base.cov, base.hidden, base.dead, base.seen
    changed = False
    for c in range(len(dead)):
        squares = spread(0.0)
        for row in range(2 * spec.N_PROJECTIONS):
            squares += projections[c, row] * projections[c, row]
        power = as_floats(base, squares)
        fast = fast_at_rest = 0.0
        for b in range(FAST_BAND, N_BANDS):
            fast += power[b]
            fast_at_rest += cov[c, c, b] + hidden[c, c, b]
        # Power alone is not enough: with no high-pass in front, a railed value leaks into the fast bands.
        silent = fast <= min(1e-4 * fast_at_rest, 1e-3) + 1e-20 or _is_constant(frame, c)
        if not silent and base.age[0] == 0:
            seen[c] = WARM_UP
        elif not silent and seen[c] < WARM_UP:
            weight = 1.0 if seen[c] < WAKING or base.wait[FAST_BAND] == 0 else 0.01
            seen[c] += weight
            if seen[c] > WAKING:
                for b in range(N_BANDS):
                    hidden[c, c, b] += weight / (seen[c] - WAKING) * (power[b] - hidden[c, c, b])
        if dead[c] != (silent or seen[c] < WARM_UP):
            dead[c] = not dead[c]
            changed = True
    if not changed:
        base.mixed[0] = max(0, base.mixed[0] - 1)
        return
    base.mixed[0] = BLOCK
    for b in range(N_BANDS):
        for c in range(len(dead)):
            for d in range(c + 1):
                whole = cov[c, d, b] + hidden[c, d, b]
                hidden[c, d, b] = whole if dead[c] or dead[d] else 0.0
                cov[c, d, b] = whole - hidden[c, d, b]
        base.stale[b] = True


@kernel_helper
def _move_towards(base: Baseline, new: np.ndarray) -> None:
    """By `base.rates`. A dead channel keeps its power as its correlations fade, so all stays definite."""
    cov, hidden, target, rate = lanes(base.cov), lanes(base.hidden), lanes(new), lanes(base.rates)
    for c in range(len(cov)):
        for d in range(c + 1):
            cov[c, d] += rate * (target[c, d] - cov[c, d])
        if base.dead[c]:
            for d in range(len(cov)):
                if d < c or not base.dead[d]:
                    hidden[max(c, d), min(c, d)] *= 1 - rate


@kernel_helper
def _rate_for_block(base: Baseline, b: int) -> float:
    """How far to move a band's baseline to its block: not at all, unless the block is far quieter."""
    if base.mixed[0]:
        return 0.0
    ratios = 0.0
    n_live = 0
    for c in range(len(base.dead)):
        if not base.dead[c]:
            ratios += base.cov[c, c, b] / (base.block[c, c, b] + TINY)
            n_live += 1
    by_chance = 2.5 + 50 / (base.dof[b] * BLOCK)  # a narrow band's power wanders further
    keep = min(1.0, by_chance * n_live / (ratios + TINY)) ** 2
    if keep < 1:
        base.learnt[b] = max(BLOCK, keep * base.learnt[b])
        base.stale[b] = True
    return 1 - keep


@kernel_helper
def learn(base: Baseline, cov: np.ndarray, levels: np.ndarray) -> None:
    """Take in one hop: its covariances, and `levels` (3, lanes) of recent power in units of rest."""
    age = base.age[0]
    base.age[0] += 1
    if age < WARM_UP:
        for b in range(N_BANDS):
            base.rates[b] = 1 / (age + 1)
            base.learnt[b] = age + 1
            base.stale[b] = age + 1 == WARM_UP
        _move_towards(base, cov)
        return
    width = len(base.dead)
    mean_log_level = 0.0
    for b in range(N_BANDS):
        mean_log_level += np.log(levels[WHITENED, b] + 1e-9) / N_BANDS
    all_loud = mean_log_level > 0.6 + 0.4 / width
    place = (age - WARM_UP) % BLOCK
    any_calm = False
    for b in range(N_BANDS):
        loud = all_loud or levels[WHITENED, b] > 2.2 + 2 / np.sqrt(base.dof[b] * width)
        # Once learnt, a blink is one direction among many and is not loud when whitened, but it still swings
        # the plain power. So does alpha, which is why its two bands go by the band below them.
        if b == ALPHA or b == ALPHA + 1:
            loud |= levels[PLAIN, ALPHA - 1] > 2 * SWING
        else:
            loud |= levels[PLAIN, b] > SWING
            if levels[PLAIN_RECENT, b] < 0.12:  # rest is too high, so forget faster
                base.learnt[b] = max(BLOCK, 0.95 * base.learnt[b])
        base.wait[b] = SETTLE if loud else max(0, base.wait[b] - 1)
        base.loud[b] += spec.LOUD_RATE * ((1.0 if base.wait[b] else TINY) - base.loud[b])
        if place == 0:
            base.calm[b] = 0
        base.rates[b] = 0.0
        if base.wait[b] == 0:
            any_calm = True
            base.calm[b] += 1
            base.learnt[b] = min(base.learnt[b] + 1, 2 * spec.MEMORY)
            # Twice a plain mean's rate, so that a bad start fades quickly, and twice for the skipped hop.
            base.rates[b] = 2 * 2 / base.learnt[b]
        # Inverting is cubic in the channel count, so it is done less often as that grows, and
        # less still once a wide cap's baseline has settled. The bands take turns.
        settled = width > 32 and base.learnt[b] > spec.USUAL_EXPERIENCE
        interval = REFRESH * max(1, width // (8 if settled else 64))
        if age % interval == 2 * b:
            base.stale[b] = True
    if any_calm and place % 2 == 1:  # a covariance spans two hops
        _move_towards(base, cov)
    if place + 1 == BLOCK:
        for b in range(N_BANDS):
            base.rates[b] = _rate_for_block(base, b)
        _move_towards(base, base.block)
