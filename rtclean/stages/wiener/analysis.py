"""From a frame to each band's covariance, and the candidates for the artifact's that the network weighs.

While every band is near its baseline, the costly part of the work is done on only one hop in `IDLE_STRIDE`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rtclean.dsp.jit import fast_kernel, part
from rtclean.dsp.linalg import blend, inner
from rtclean.stages.wiener import spec
from rtclean.stages.wiener.bands import FilterBank
from rtclean.stages.wiener.baseline import (
    PLAIN,
    PLAIN_RECENT,
    WAKING,
    WARM_UP,
    WHITENED,
    Baseline,
    learn_baseline,
    refresh,
    watch_channels,
)
from rtclean.stages.wiener.spec import FAST, LONG, N_BANDS, N_CANDIDATES, N_PROJECTIONS, RECENT


class Analysis(NamedTuple):
    """B bands, C channels."""

    projection_rows: np.ndarray  # the bank's
    dc: np.ndarray  # (C,) DC level, which is left in the signal
    centred: np.ndarray  # (frame length, C)
    projections: np.ndarray  # (B, 2 * N_PROJECTIONS, C)
    cov: np.ndarray  # (B, C, C) of this hop
    candidates: np.ndarray  # (B, N_CANDIDATES, C, C); those from ABOVE on are filled in with the directions
    levels: np.ndarray  # (3, B) power in units of rest
    alert: np.ndarray  # (1,) hops of attention left
    hop: int


def new_analysis(bank: FilterBank, width: int) -> Analysis:
    return Analysis(
        projection_rows=bank.projections,
        dc=np.zeros(width),
        centred=np.zeros((bank.projections.shape[1], width)),
        projections=np.zeros((N_BANDS, 2 * N_PROJECTIONS, width)),
        cov=np.zeros((N_BANDS, width, width)),
        candidates=np.zeros((N_BANDS, N_CANDIDATES, width, width)),
        levels=np.ones((3, N_BANDS)),
        alert=np.zeros(1, np.int64),
        hop=bank.hop,
    )


@part
def _centre(state: Analysis, base: Baseline, frame: np.ndarray) -> None:
    dc, centred, newest = state.dc, state.centred, frame[len(frame) - state.hop :]
    size, width = frame.shape
    if base.age[0] < WARM_UP or base.wait[0] == 0:
        rate = 1.0 if base.age[0] == 0 else 1 / min(base.age[0] + 1, spec.MEMORY) / state.hop
        for t in range(len(newest)):
            for c in range(width):
                if not base.dead[c] or base.age[0] == 0:  # or it would come back with the rail for a DC level
                    dc[c] += rate * (newest[t, c] - dc[c])
    for c in range(width):
        if base.age[0] and base.seen[c] <= WAKING:  # a late channel
            dc[c] = frame[:, c].sum() / size
    for t in range(size):
        for c in range(width):
            centred[t, c] = frame[t, c] - dc[c]


@part
def _remember(state: Analysis, base: Baseline) -> None:
    """Update the first three candidates (4) and the levels (6)."""
    width, levels = len(state.dc), state.levels
    slow = 1 / min(base.age[0] - WARM_UP + spec.LONG_HOPS[0], spec.LONG_HOPS[1])
    for b in range(N_BANDS):
        cov, candidates = state.cov[b].ravel(), state.candidates[b]
        fast, recent, long = candidates[FAST].ravel(), candidates[RECENT].ravel(), candidates[LONG].ravel()
        now = inner(base.inverse[b], state.cov[b]) / width + 1e-9
        cap = min(1.0, spec.LOUDEST / now)
        remembered = slow * min(1.0, spec.LOUDEST_LONG / now)
        for i in range(len(cov)):  # the tiny term keeps a dead channel clear of slow subnormal numbers
            fast[i] += spec.FAST_RATE * (cap * cov[i] + 1e-60 - fast[i])
            recent[i] += spec.RECENT_RATE * (cap * cov[i] + 1e-60 - recent[i])
            long[i] += remembered * cov[i] + 1e-60 - slow * long[i]
        at_rest, plain, plain_recent = 1e-24, 0.0, 0.0
        for c in range(width):
            at_rest += base.cov[b, c, c]
            plain, plain_recent = plain + candidates[FAST, c, c], plain_recent + candidates[RECENT, c, c]
        levels[WHITENED, b] = max(inner(base.inverse[b], candidates[FAST]) / width, 0.0)
        levels[PLAIN, b], levels[PLAIN_RECENT, b] = plain / at_rest, plain_recent / at_rest


@fast_kernel
def analyse(state: Analysis, base: Baseline, frame: np.ndarray) -> bool:
    """Take in the next frame (samples, channels). Returns whether the network should look at it."""
    projections, width = state.projections, len(state.dc)
    _centre(state, base, frame)
    np.dot(state.projection_rows, state.centred, projections.reshape((len(state.projection_rows), width)))
    watch_channels(base, frame, projections)
    refresh(base)
    live = width
    for c in range(width):
        if base.dead[c]:
            live -= 1
            for t in range(len(frame)):
                state.centred[t, c] = 0.0
            for b in range(N_BANDS):
                for row in range(2 * N_PROJECTIONS):
                    projections[b, row, c] = 0.0
    if not live:
        return False
    for b in range(N_BANDS):
        np.dot(projections[b].T, projections[b], state.cov[b])

    warm, whitened, plain = base.age[0] >= WARM_UP, state.levels[WHITENED], state.levels[PLAIN]
    state.alert[0] = max(0, state.alert[0] - 1)
    if warm:
        _remember(state, base)
    for b in range(N_BANDS):
        if not warm:
            for g in range(LONG + 1):
                blend(state.candidates[b, g], base.cov[b], 0.0, 1.0)
        elif (
            whitened[b] > spec.ALERT_LEVEL + spec.ALERT_SPREAD / np.sqrt(base.dof[b] * width)
            or plain[b] > spec.ALERT_PLAIN
        ):
            state.alert[0] = spec.ALERT
    learn_baseline(base, state.cov, state.levels)
    return warm and (state.alert[0] > 0 or base.age[0] % spec.IDLE_STRIDE == 0)
