"""From the network's verdict to the signal that is taken away.

In a band's tracked directions the brain has covariance I. With the artifact's covariance A, the Wiener
estimate of the artifact is (I - (I + A)^-1) x. A is a weighted sum of the guesses, scaled in each
direction by how sure the network is that an artifact is there. `training.wiener_net` does the same in torch.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from rtclean.stages.wiener.analysis import N_GUESSES, RECENT, Analysis
from rtclean.stages.wiener.bands import N_BANDS

NEGLIGIBLE = 2e-3  # an artifact this far below rest is left, so clean signal comes out bit for bit
LOADING = 1e-5


@njit(cache=True, fastmath=True)
def _invert(a: np.ndarray) -> None:
    """In place, by Gauss-Jordan; a positive definite matrix needs no pivoting."""
    k = len(a)
    for i in range(k):
        pivot = 1 / a[i, i]
        a[i, i] = 1.0
        for c in range(k):
            a[i, c] *= pivot
        for j in range(k):
            if j != i:
                factor, a[j, i] = a[j, i], 0.0
                for c in range(k):
                    a[j, c] -= factor * a[i, c]


@njit(cache=True, fastmath=True)
def _operator(state: Analysis, b: int, verdict: np.ndarray, strength: float, out: np.ndarray) -> bool:
    """Fill `out` (channels, channels) so that band @ out is the artifact. False if there is none."""
    unmix, seen, power = state.unmix[b], state.seen[b], state.power[b]
    k, width = unmix.shape
    weight, sure, total = np.empty(N_GUESSES), np.empty(len(power)), np.empty(len(power))
    for g in range(N_GUESSES):
        weight[g] = np.exp(verdict[-1, g]) * state.scale[b, g]
    largest = 0.0
    for i in range(len(power)):
        sure[i] = np.sqrt(strength) * strength / (strength + np.exp(-verdict[i, 0]))
        total[i] = np.exp(verdict[i, 1]) * (power[i, RECENT] + 1)
        for g in range(N_GUESSES):
            total[i] += weight[g] * power[i, g]
        total[i] *= sure[i] ** 2
        largest = max(largest, total[i])
    if largest < NEGLIGIBLE:
        return False
    blended = np.zeros((k, width))
    for i in range(k):
        for g in range(N_GUESSES):
            for c in range(width):
                blended[i, c] += weight[g] * seen[i, g * width + c]
    a = np.dot(blended, unmix.T)
    for i in range(k):
        for j in range(k):
            a[i, j] *= sure[i] * sure[j]
        a[i, i] = 1 + (1 + LOADING) * total[i]
    _invert(a)
    elsewhere = total[k] / (1 + total[k]) if width > k else 0.0
    for i in range(k):
        for j in range(k):
            a[i, j] = -a[i, j]
        a[i, i] += 1 - elsewhere
    np.dot(a, state.mix[b], blended)
    np.dot(unmix.T, blended, out)
    for c in range(width):
        out[c, c] += elsewhere
    return True


def fade_in(hop: int) -> np.ndarray:
    """(hop,) weight of a hop's own filter against the one before it, so that there is no seam."""
    return np.minimum(1, (2 * np.arange(hop) + 1) / hop)


@njit(cache=True, nogil=True, fastmath=True)
def subtract_artifact(
    state: Analysis,
    verdict: np.ndarray,
    strength: float,
    operators: np.ndarray,
    active: np.ndarray,
    fade: np.ndarray,
    out: np.ndarray,
) -> None:
    """Clean the hop in `out` (hop, channels). `operators` (bands, C, C) and `active` carry over."""
    hop = len(fade)
    artifact = np.empty_like(out)
    for b in range(N_BANDS):
        for new in (False, True):
            if new:
                active[b] = strength > 0 and _operator(state, b, verdict[b], strength, operators[b])
            if active[b]:
                np.dot(state.split[b, :hop], operators[b], artifact)
                for t in range(hop):
                    share = fade[t] if new else 1 - fade[t]
                    for c in range(state.n_eeg):
                        out[t, c] -= share * artifact[t, c]
