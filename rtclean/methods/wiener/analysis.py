"""From a frame to each band's covariance, and the candidates for the artifact's that the network weighs.

This is the only work that is done for every hop.
"""

from typing import NamedTuple

import numpy as np

from rtclean.methods.dsp.jit import fast_kernel, kernel_helper
from rtclean.methods.wiener import baseline, spec
from rtclean.methods.wiener.bands import FilterBank, as_lanes
from rtclean.methods.wiener.baseline import BLOCK, PLAIN, PLAIN_RECENT, WARM_UP, WHITENED, Baseline
from rtclean.methods.wiener.eyes import THIS_HOP, EyeSource, watch_eyes
from rtclean.methods.wiener.lanes import Lanes, borrowed, lanes, larger, multiply, smaller, spread, zeros
from rtclean.methods.wiener.level import HISTORY, Level, follow_level
from rtclean.methods.wiener.spec import FAST, LONG, N_BANDS, N_PROJECTIONS, RECENT

EYE_LOUDNESS = 30.0  # times rest: what moving eyes count for at least, so that the level does not follow them
CALM_PEAK, CALM_OVERALL, MIN_PEAK = 10.0, 4.0, 1.5  # times rest, for an excess of 1 (13)


class Analysis(NamedTuple):
    """C channels. The last axis is the bands', and symmetric matrices are kept in their lower triangles."""

    rows: np.ndarray  # (2 * N_PROJECTIONS, frame length, lanes) the bank's projections
    row_sums: np.ndarray  # (2 * N_PROJECTIONS, lanes) their gain for a DC level
    projections: np.ndarray  # (C, 2 * N_PROJECTIONS, lanes)
    cov: np.ndarray  # (C, C + 1, lanes) of this hop
    candidates: np.ndarray  # (ALONE, C, C + 1, lanes); `subspace` fills in ABOVE and BELOW
    levels: np.ndarray  # (3, lanes) power in units of rest, by WHITENED, PLAIN and PLAIN_RECENT
    last_levels: np.ndarray  # `levels` when the network last looked
    alert: np.ndarray  # (1,) hops of attention left
    excess: np.ndarray  # (1,) how far the signal stands over rest; calm signal stays under 1 (13)
    n_eeg: int
    hop: int


def new_analysis(bank: FilterBank, width: int, n_eeg: int) -> Analysis:
    return Analysis(
        rows=as_lanes(bank.projections),
        row_sums=as_lanes(bank.projections.sum(2)),
        projections=zeros(width, 2 * N_PROJECTIONS),
        cov=zeros(width, width + 1),
        candidates=zeros(spec.ALONE, width, width + 1),
        levels=zeros(3) + 1,
        last_levels=zeros(3),
        alert=np.zeros(1, np.int64),
        excess=np.zeros(1),
        n_eeg=n_eeg,
        hop=bank.hop,
    )


@kernel_helper
def _project(state: Analysis, base: Baseline, level: Level, frame: np.ndarray) -> int:
    """Set the projections (2), with zeros for dead channels. Returns the number of live ones."""
    z, row_sums = lanes(state.projections), lanes(state.row_sums)
    multiply(frame.T, lanes(state.rows), z)
    for c in range(len(z)):
        for row in range(2 * N_PROJECTIONS):
            z[c, row] -= level.dc[c] * row_sums[row]
    baseline.watch_channels(base, frame, z)
    n_live = 0
    for c in range(len(z)):
        if base.dead[c]:
            for row in range(2 * N_PROJECTIONS):
                z[c, row] = spread(0.0)
        else:
            n_live += 1
    return n_live


@kernel_helper
def _covariance(state: Analysis, base: Baseline) -> Lanes:
    """Set this hop's covariance (2). Returns its level in units of rest."""
    z, cov, inverse = lanes(state.projections), lanes(state.cov), lanes(base.inverse)
    half_trace = spread(0.0)
    for c in range(len(z)):
        for d in range(c + 1):
            value = spread(1e-60)  # keeps a dead channel's memories clear of slow subnormal numbers
            for row in range(2 * N_PROJECTIONS):
                value += z[c, row] * z[d, row]
            cov[c, d] = value
            half_trace += value * inverse[c, d]
        half_trace -= 0.5 * cov[c, c] * inverse[c, c]
    return larger(2 * half_trace / len(z), 0.0)


@kernel_helper
def _remember(state: Analysis, base: Baseline, now: Lanes) -> None:
    """Update the first three candidates (4), the levels (6) and the block. `now` is this hop's level."""
    cov, candidates, levels = lanes(state.cov), lanes(state.candidates), lanes(state.levels)
    rest, block = lanes(base.cov), lanes(base.block)
    fast, recent, long = candidates[FAST], candidates[RECENT], candidates[LONG]
    cap = smaller(spec.LOUDEST / (now + 1e-9), 1.0)
    fast_power = recent_power = spread(0.0)
    rest_power = spread(1e-24)
    for c in range(len(cov)):
        for d in range(c + 1):
            value = cap * cov[c, d]
            fast[c, d] += spec.FAST_RATE * (value - fast[c, d])
            recent[c, d] += spec.RECENT_RATE * (value - recent[c, d])
        rest_power += rest[c, c]
        fast_power += fast[c, c]
        recent_power += recent[c, c]
    levels[WHITENED] += spec.FAST_RATE * (cap * now - levels[WHITENED])
    levels[PLAIN] = fast_power / rest_power
    levels[PLAIN_RECENT] = recent_power / rest_power
    # A covariance spans two hops, so the slow memories need only every second one.
    hops = base.age[0] - WARM_UP
    if hops % 2:
        long_rate = 2 / min(hops + spec.LONG_HOPS[0], spec.LONG_HOPS[1])
        block_rate = 2 / (hops % BLOCK + 1)
        cap = smaller(spec.LOUDEST_LONG / (now + 1e-9), 1.0)
        for c in range(len(cov)):
            for d in range(c + 1):
                long[c, d] += long_rate * (cap * cov[c, d] - long[c, d])
                block[c, d] = (1 - block_rate) * block[c, d] + block_rate * cov[c, d]


@kernel_helper
def _measure_excess(state: Analysis, base: Baseline) -> None:
    """By the loudest band of any EEG channel, or by all directions of all bands together (13)."""
    candidates, rest, floor = lanes(state.candidates), lanes(base.cov), lanes(base.floor)
    loudest = spread(0.0)
    for c in range(state.n_eeg):
        # The last 60 ms count for less than the last 0.3 s, since they wander further by chance.
        power = larger(candidates[RECENT, c, c], candidates[FAST, c, c] / 3)
        loudest = larger(loudest, power / (rest[c, c] + floor[c]))
    peak = baseline.as_floats(base, loudest).max()
    overall = state.levels[WHITENED, :N_BANDS].mean()
    # The overall level includes the references, so it counts only as far as the EEG has risen too.
    state.excess[0] = max(peak / CALM_PEAK, min(overall / CALM_OVERALL, peak / MIN_PEAK))


@kernel_helper
def _raise_alert(state: Analysis, base: Baseline) -> float:
    """If some band is loud (6). Returns the most that such a band has risen since the last look."""
    rise = 0.0
    for b in range(N_BANDS):
        limit = spec.ALERT_LEVEL + spec.ALERT_SPREAD / np.sqrt(base.dof[b] * len(base.dead))
        if state.levels[WHITENED, b] > limit or state.levels[PLAIN, b] > spec.ALERT_PLAIN:
            state.alert[0] = spec.ALERT
            for kind in (WHITENED, PLAIN):
                ratio = state.levels[kind, b] / max(state.last_levels[kind, b], 1.0)
                rise = max(rise, ratio ** min(1.0, base.dof[b] ** 0.3))  # a narrow band swings more
    return rise


@fast_kernel
def analyse(
    state: Analysis, base: Baseline, level: Level, blinks: EyeSource, glances: EyeSource, frame: np.ndarray
) -> tuple[int, bool, float, bool]:
    """Take in the next frame (samples, channels).

    Returns the hops so far, whether to be alert, the most that a loud band has risen since the last look,
    and whether the eyes are moving.
    """
    state, base, level = borrowed(state), borrowed(base), borrowed(level)
    blinks, glances = borrowed(blinks), borrowed(glances)
    eyes_before = max(blinks.gate[THIS_HOP], glances.gate[THIS_HOP])
    loudness = max(state.levels[WHITENED, 0], state.levels[PLAIN, 0], EYE_LOUDNESS * eyes_before)
    follow_level(level, base, frame, state.hop, loudness)
    for source in (blinks, glances):
        watch_eyes(source, level.means[base.age[0] % HISTORY])
    if _project(state, base, level, frame) == 0:
        return base.age[0], False, 0.0, False
    state.alert[0] = max(0, state.alert[0] - 1)
    rise = 0.0
    if base.age[0] < WARM_UP:
        _covariance(state, base)
        candidates, rest = lanes(state.candidates), lanes(base.cov)
        for c in range(len(rest)):
            for d in range(c + 1):
                candidates[FAST, c, d] = candidates[RECENT, c, d] = candidates[LONG, c, d] = rest[c, d]
    else:
        baseline.refresh(base)
        _remember(state, base, _covariance(state, base))
        _measure_excess(state, base)
        rise = _raise_alert(state, base)
    baseline.learn(base, state.cov, state.levels)
    eyes_moving = max(eyes_before, blinks.gate[THIS_HOP], glances.gate[THIS_HOP]) > 0
    return base.age[0], state.alert[0] > 0, rise, eyes_moving
