"""From a frame to each band's covariance, and six guesses at the artifact's that the network will weigh.

While every band is near rest, the costly rest of the work is done on only one hop in `DOZE`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rtclean.dsp.jit import fast_kernel, part
from rtclean.dsp.linalg import blend, inner
from rtclean.stages.wiener.bands import N_BANDS, N_PROBES, Bank
from rtclean.stages.wiener.rest import (
    MEMORY,
    PLAIN,
    PLAIN_RECENT,
    SWING,
    WARM_UP,
    WHITENED,
    Rest,
    learn_rest,
    refresh,
    watch_channels,
)

# The last 60 ms, 0.3 s and 20 s; the bands above and below; each electrode alone.
FAST, RECENT, LONG, ABOVE, BELOW, ALONE = range(6)
N_GUESSES = 6
LOUDEST = 1e7  # times rest; more would cost the directions their precision
DOZE, ALERT = 6, 3  # hops between looks at a calm signal; hops of attention after a loud one


class Analysis(NamedTuple):
    """B bands, C channels."""

    probe_rows: np.ndarray  # the bank's
    baseline: np.ndarray  # (C,) DC level, which is left in the signal
    centred: np.ndarray  # (frame length, C)
    probes: np.ndarray  # (B, 2 * N_PROBES, C)
    cov: np.ndarray  # (B, C, C) of this hop
    guesses: np.ndarray  # (B, N_GUESSES, C, C); those from ABOVE on are filled in with the directions
    levels: np.ndarray  # (3, B) power in units of rest
    alert: np.ndarray  # (1,) hops of attention left
    hop: int


def new_analysis(bank: Bank, width: int) -> Analysis:
    return Analysis(
        probe_rows=bank.probes,
        baseline=np.zeros(width),
        centred=np.zeros((bank.probes.shape[1], width)),
        probes=np.zeros((N_BANDS, 2 * N_PROBES, width)),
        cov=np.zeros((N_BANDS, width, width)),
        guesses=np.zeros((N_BANDS, N_GUESSES, width, width)),
        levels=np.ones((3, N_BANDS)),
        alert=np.zeros(1, np.int64),
        hop=bank.hop,
    )


@part
def _centre(state: Analysis, rest: Rest, frame: np.ndarray) -> None:
    baseline, centred, newest = state.baseline, state.centred, frame[len(frame) - state.hop :]
    size, width = frame.shape
    if rest.age[0] < WARM_UP or rest.wait[0] == 0:
        rate = 1.0 if rest.age[0] == 0 else 1 / min(rest.age[0] + 1, MEMORY) / state.hop
        for t in range(len(newest)):
            for c in range(width):
                if not rest.dead[c]:  # or it would come back with the rail for a baseline
                    baseline[c] += rate * (newest[t, c] - baseline[c])
    for t in range(size):
        for c in range(width):
            centred[t, c] = frame[t, c] - baseline[c]


@part
def _remember(state: Analysis, rest: Rest) -> None:
    """Update the first three guesses and the levels."""
    width, levels = len(state.baseline), state.levels
    slow = 1 / min(rest.age[0] - WARM_UP + 32, 640)
    for b in range(N_BANDS):
        cov, guesses = state.cov[b].ravel(), state.guesses[b]
        fast, recent, long = guesses[FAST].ravel(), guesses[RECENT].ravel(), guesses[LONG].ravel()
        now = inner(rest.inverse[b], state.cov[b]) / width + 1e-9
        cap = min(1.0, LOUDEST / now)
        remembered = slow * min(1.0, 30 / now)  # or one huge artifact would hide all others
        for i in range(len(cov)):  # the tiny term keeps a dead channel clear of slow subnormal numbers
            fast[i] += 0.6 * (cap * cov[i] + 1e-60 - fast[i])
            recent[i] += 0.12 * (cap * cov[i] + 1e-60 - recent[i])
            long[i] += remembered * cov[i] + 1e-60 - slow * long[i]
        at_rest, plain, plain_recent = 1e-24, 0.0, 0.0
        for c in range(width):
            at_rest += rest.cov[b, c, c]
            plain, plain_recent = plain + guesses[FAST, c, c], plain_recent + guesses[RECENT, c, c]
        levels[WHITENED, b] = max(inner(rest.inverse[b], guesses[FAST]) / width, 0.0)
        levels[PLAIN, b], levels[PLAIN_RECENT, b] = plain / at_rest, plain_recent / at_rest


@fast_kernel
def analyse(state: Analysis, rest: Rest, frame: np.ndarray) -> bool:
    """Take in the next frame (samples, channels). Returns whether the network should look at it."""
    probes, width = state.probes, len(state.baseline)
    _centre(state, rest, frame)
    np.dot(state.probe_rows, state.centred, probes.reshape((len(state.probe_rows), width)))
    watch_channels(rest, frame, probes)
    refresh(rest)
    for c in range(width):
        if rest.dead[c]:
            for t in range(len(frame)):
                state.centred[t, c] = 0.0
            for b in range(N_BANDS):
                for row in range(2 * N_PROBES):
                    probes[b, row, c] = 0.0
    for b in range(N_BANDS):
        np.dot(probes[b].T, probes[b], state.cov[b])

    warm, whitened, plain = rest.age[0] >= WARM_UP, state.levels[WHITENED], state.levels[PLAIN]
    state.alert[0] = max(0, state.alert[0] - 1)
    if warm:
        _remember(state, rest)
    for b in range(N_BANDS):
        if not warm:
            for g in range(LONG + 1):
                blend(state.guesses[b, g], rest.cov[b], 0.0, 1.0)
        elif whitened[b] > 1.5 + 3 / np.sqrt(rest.dof[b] * width) or plain[b] > 1.5 * SWING:
            state.alert[0] = ALERT
    learn_rest(rest, state.cov, state.levels)
    return warm and (state.alert[0] > 0 or rest.age[0] % DOZE == 0)
