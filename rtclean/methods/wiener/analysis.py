"""From a frame to each band's covariance, and the candidates for the artifact's that the network weighs.

This is the only work that is done for every hop.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rtclean.methods.dsp.jit import borrowed, fast_kernel, part
from rtclean.methods.dsp.linalg import multiply
from rtclean.methods.wiener import spec
from rtclean.methods.wiener.bands import FilterBank, as_lanes
from rtclean.methods.wiener.baseline import (
    BLOCK,
    PLAIN,
    PLAIN_RECENT,
    WARM_UP,
    WHITENED,
    Baseline,
    learn_baseline,
    refresh,
    squares,
    watch_channels,
)
from rtclean.methods.wiener.eyes import EyeSource, watch_eyes
from rtclean.methods.wiener.lanes import Lanes, lanes, larger, smaller, spread, zeros
from rtclean.methods.wiener.level import HISTORY, Level, follow_level
from rtclean.methods.wiener.spec import FAST, LONG, N_BANDS, N_PROJECTIONS, RECENT

EYE_LOUDNESS = 30.0  # times rest: what moving eyes count for at least, so that the level does not follow it
CALM_PEAK, CALM_OVERALL, LEAST_PEAK = 10.0, 4.0, 1.5  # times rest, for an excess of 1 (13)


class Analysis(NamedTuple):
    """C channels. The last axis is the bands', and symmetric matrices are kept in their lower triangles."""

    rows: np.ndarray  # (2 * N_PROJECTIONS, frame length, lanes) the bank's
    row_sums: np.ndarray  # (2 * N_PROJECTIONS, lanes) what they make of a DC level
    projections: np.ndarray  # (C, 2 * N_PROJECTIONS, lanes)
    cov: np.ndarray  # (C, C + 1, lanes) of this hop
    candidates: np.ndarray  # (ALONE, C, C + 1, lanes); those from ABOVE on are filled in with the directions
    levels: np.ndarray  # (3, lanes) power in units of rest
    looked: np.ndarray  # `levels` when the network last looked
    alert: np.ndarray  # (1,) hops of attention left
    excess: np.ndarray  # (1,) how far the signal stands over rest; calm signal stays under 1 (13)
    n_eeg: int
    hop: int


def new_analysis(bank: FilterBank, width: int, n_eeg: int) -> Analysis:
    return Analysis(
        rows=as_lanes(bank.projections),
        row_sums=as_lanes(bank.projections.sum(2)),
        projections=zeros(width, 2 * N_PROJECTIONS),
        cov=squares(1, width)[0],
        candidates=squares(spec.ALONE, width),
        levels=zeros(3) + 1,
        looked=zeros(3),
        alert=np.zeros(1, np.int64),
        excess=np.zeros(1),
        n_eeg=n_eeg,
        hop=bank.hop,
    )


@part
def _covariance(state: Analysis, base: Baseline) -> Lanes:
    """This hop's (2). Returns its level in units of rest."""
    z, cov, inverse, level = lanes(state.projections), lanes(state.cov), lanes(base.inverse), spread(0.0)
    for c in range(len(z)):
        for d in range(c + 1):
            value = spread(1e-60)  # keeps a dead channel's memories clear of slow subnormal numbers
            for row in range(2 * N_PROJECTIONS):
                value += z[c, row] * z[d, row]
            cov[c, d] = value
            level += value * inverse[c, d]
        level -= 0.5 * cov[c, c] * inverse[c, c]
    return larger(2 * level / len(z), 0.0)


@part
def _remember(state: Analysis, base: Baseline, now: Lanes) -> None:
    """Update the first three candidates (4), the levels (6) and the block."""
    cov, candidates, levels = lanes(state.cov), lanes(state.candidates), lanes(state.levels)
    usual, block, hops = lanes(base.cov), lanes(base.block), base.age[0] - WARM_UP
    fast, recent, long = candidates[FAST], candidates[RECENT], candidates[LONG]
    cap = smaller(spec.LOUDEST / (now + 1e-9), 1.0)
    plain = plain_recent = spread(0.0)
    at_rest = spread(1e-24)
    for c in range(len(cov)):
        for d in range(c + 1):
            value = cap * cov[c, d]
            fast[c, d] += spec.FAST_RATE * (value - fast[c, d])
            recent[c, d] += spec.RECENT_RATE * (value - recent[c, d])
        at_rest, plain, plain_recent = at_rest + usual[c, c], plain + fast[c, c], plain_recent + recent[c, c]
    levels[WHITENED] += spec.FAST_RATE * (cap * now - levels[WHITENED])
    levels[PLAIN], levels[PLAIN_RECENT] = plain / at_rest, plain_recent / at_rest
    # A covariance spans two hops, so the slow memories need only every second one.
    if hops % 2:
        slow, in_block = 2 / min(hops + spec.LONG_HOPS[0], spec.LONG_HOPS[1]), 2 / (hops % BLOCK + 1)
        cap = smaller(spec.LOUDEST_LONG / (now + 1e-9), 1.0)
        for c in range(len(cov)):
            for d in range(c + 1):
                long[c, d] += slow * (cap * cov[c, d] - long[c, d])
                block[c, d] = (1 - in_block) * block[c, d] + in_block * cov[c, d]


@part
def _measure_excess(state: Analysis, base: Baseline) -> None:
    """By the loudest band of any EEG channel, or by all directions of all bands together (13)."""
    candidates, usual, floor = lanes(state.candidates), lanes(base.cov), lanes(base.floor)
    most = spread(0.0)
    for c in range(state.n_eeg):
        # The last 60 ms count for less than the last 0.3 s, since they wander further by chance.
        power = larger(candidates[RECENT, c, c], candidates[FAST, c, c] / 3)
        most = larger(most, power / (usual[c, c] + floor[c]))
    lanes(base.spare)[0] = most
    peak, overall = base.spare[0, :N_BANDS].max(), state.levels[WHITENED, :N_BANDS].mean()
    # The overall level includes the references, so it counts only as far as the EEG has risen too.
    state.excess[0] = max(peak / CALM_PEAK, min(overall / CALM_OVERALL, peak / LEAST_PEAK))


@fast_kernel
def analyse(
    state: Analysis, base: Baseline, level: Level, blinks: EyeSource, glances: EyeSource, frame: np.ndarray
) -> tuple[int, bool, float, bool]:
    """Take in the next frame (samples, channels).

    Returns the hops so far, whether to be alert, the most that a loud band has risen since the last look,
    and whether the eyes are moving.
    """
    state, base, level, rise = borrowed(state), borrowed(base), borrowed(level), 0.0
    blinks, glances = borrowed(blinks), borrowed(glances)
    z, row_sums, width, live = lanes(state.projections), lanes(state.row_sums), len(base.dead), 0
    eyes_moving = max(blinks.gate[1], glances.gate[1])
    loudness = max(state.levels[WHITENED, 0], state.levels[PLAIN, 0], EYE_LOUDNESS * eyes_moving)
    follow_level(level, base, frame, state.hop, loudness)
    for source in (blinks, glances):
        watch_eyes(source, level.means[base.age[0] % HISTORY])
    multiply(frame.T, lanes(state.rows), z)
    for c in range(width):
        for row in range(2 * N_PROJECTIONS):
            z[c, row] -= level.dc[c] * row_sums[row]
    watch_channels(base, frame, z)
    for c in range(width):
        live += not base.dead[c]
        for row in range(2 * N_PROJECTIONS if base.dead[c] else 0):
            z[c, row] = spread(0.0)
    if not live:
        return base.age[0], False, rise, False
    state.alert[0] = max(0, state.alert[0] - 1)
    if base.age[0] < WARM_UP:
        _covariance(state, base)
        candidates, usual = lanes(state.candidates), lanes(base.cov)
        for c in range(width):
            for d in range(c + 1):
                candidates[FAST, c, d] = candidates[RECENT, c, d] = candidates[LONG, c, d] = usual[c, d]
    else:
        refresh(base)
        _remember(state, base, _covariance(state, base))
        _measure_excess(state, base)
        for b in range(N_BANDS):
            loud = spec.ALERT_LEVEL + spec.ALERT_SPREAD / np.sqrt(base.dof[b] * width)
            if state.levels[WHITENED, b] > loud or state.levels[PLAIN, b] > spec.ALERT_PLAIN:
                state.alert[0] = spec.ALERT
                for kind in (WHITENED, PLAIN):
                    ratio = state.levels[kind, b] / max(state.looked[kind, b], 1.0)
                    rise = max(rise, ratio ** min(1.0, base.dof[b] ** 0.3))  # a narrow band swings more
    learn_baseline(base, state.cov, state.levels)
    return base.age[0], state.alert[0] > 0, rise, eyes_moving + blinks.gate[1] + glances.gate[1] > 0
