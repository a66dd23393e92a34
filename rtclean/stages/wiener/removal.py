"""From the network's verdict to the signal that is taken away.

In a band's tracked directions the brain has covariance I. With the artifact's covariance A, the Wiener
estimate of the artifact is (I - (I + A)^-1) x. A is a weighted sum of the candidates, scaled in each
direction by how sure the network is that an artifact is there. `training.wiener_net` does the same in torch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rtclean.dsp.jit import fast_kernel, part
from rtclean.dsp.linalg import invert
from rtclean.stages.wiener import spec
from rtclean.stages.wiener.bands import FilterBank
from rtclean.stages.wiener.spec import N_BANDS, N_CANDIDATES, RECENT
from rtclean.stages.wiener.subspace import Subspace


class Removal(NamedTuple):
    band_rows: np.ndarray  # the bank's
    verdict: np.ndarray  # (bands, entries + 1, N_CANDIDATES) float32, written by the network
    operators: np.ndarray  # (bands, C, C): band @ operator is the artifact
    active: np.ndarray  # (bands,) whether the operator removes anything
    fade: np.ndarray  # (hop,)
    strength: float


def fade_in(hop: int) -> np.ndarray:
    """(hop,) weight of a hop's own filter against the one before it, so that there is no seam."""
    return np.minimum(1, (2 * np.arange(hop) + 1) / hop)


def new_removal(bank: FilterBank, space: Subspace, strength: float) -> Removal:
    width, entries = space.seed.shape[1], space.power.shape[1]
    verdict = np.zeros((N_BANDS, entries + 1, N_CANDIDATES), np.float32)
    operators, active = np.zeros((N_BANDS, width, width)), np.zeros(N_BANDS, bool)
    return Removal(bank.bands, verdict, operators, active, fade_in(bank.hop), float(strength))


@part
def _operator(space: Subspace, b: int, verdict: np.ndarray, strength: float, out: np.ndarray) -> bool:
    """Fill in one band's operator. False if there is no artifact."""
    filters, seen, power = space.filters[b], space.seen[b], space.power[b]
    k, width = filters.shape
    weight, sure, total = np.empty(N_CANDIDATES), np.empty(len(power)), np.empty(len(power))
    for g in range(N_CANDIDATES):
        weight[g] = np.exp(verdict[-1, g]) * space.scale[b, g]
    largest = 0.0
    for i in range(len(power)):
        sure[i] = np.sqrt(strength) * strength / (strength + np.exp(-verdict[i, 0]))
        size = np.exp(verdict[i, 1]) * (power[i, RECENT] + 1)
        for g in range(N_CANDIDATES):
            size += weight[g] * power[i, g]
        total[i] = size * sure[i] * sure[i]
        largest = max(largest, total[i])
    if largest < spec.NEGLIGIBLE:
        return False
    blended, a = np.empty((k, width)), np.empty((k, k))
    for i in range(k):
        for c in range(width):
            value = 0.0
            for g in range(N_CANDIDATES):
                value += weight[g] * seen[i, g, c]
            blended[i, c] = value
    np.dot(blended, filters.T, a)
    for i in range(k):
        for j in range(k):
            a[i, j] *= sure[i] * sure[j]
        a[i, i] = 1 + (1 + spec.LOADING) * total[i]
    invert(a)
    elsewhere = total[k] / (1 + total[k]) if width > k else 0.0
    for i in range(k):
        for j in range(k):
            a[i, j] = -a[i, j]
        a[i, i] += 1 - elsewhere
    np.dot(a, space.patterns[b], blended)
    np.dot(filters.T, blended, out)
    for c in range(width):
        out[c, c] += elsewhere
    return True


@fast_kernel
def subtract_artifact(
    removal: Removal, space: Subspace, centred: np.ndarray, dead: np.ndarray, out: np.ndarray
) -> bool:
    """Clean the hop in `out` (hop, channels). Returns whether an artifact is still there."""
    band, artifact, any_active = np.empty(out.shape), np.empty(out.shape), False
    for b in range(N_BANDS):
        operator, split = removal.operators[b], False
        for new in range(2):
            if new:
                removal.active[b] = _operator(space, b, removal.verdict[b], removal.strength, operator)
            if not removal.active[b]:
                continue
            if not split:
                np.dot(removal.band_rows[b], centred, band)
                split = True
            np.dot(band, operator, artifact)
            for t in range(len(out)):
                share = removal.fade[t] if new else 1 - removal.fade[t]
                for c in range(space.n_eeg):
                    out[t, c] -= share * artifact[t, c] * (not dead[c])
        any_active |= removal.active[b]
    return any_active
