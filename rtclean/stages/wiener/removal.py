"""From the network's verdict to the signal that is taken away.

In a band's tracked directions the brain has covariance I. With the artifact's covariance Q, the Wiener
estimate of the brain is (I + Q)^-1 x. Q is a weighted sum of the candidates, scaled in each direction
by how sure the network is that an artifact is there. `training.wiener_net` does the same in torch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rtclean.dsp.jit import borrowed, fast_kernel, part
from rtclean.dsp.lanes import Lanes, exceeds, lanes, larger, spread, total, zeros
from rtclean.dsp.linalg import invert, multiply
from rtclean.stages.wiener import spec
from rtclean.stages.wiener.analysis import Analysis
from rtclean.stages.wiener.bands import FilterBank, as_lanes
from rtclean.stages.wiener.spec import N_BANDS, N_CANDIDATES, RECENT
from rtclean.stages.wiener.subspace import Subspace, mix_candidates

SURE, SIZE, LIMIT = range(3)  # a direction's verdict


class Removal(NamedTuple):
    """C channels, K directions, E entries, H samples in a hop. Of two filters, one is new and one fades."""

    rows: np.ndarray  # (H, window length, lanes) the bank's
    row_sums: np.ndarray  # (H, lanes) what they make of a DC level
    verdict: np.ndarray  # (bands, E + 1, N_CANDIDATES) float32, written by the network
    judged: np.ndarray  # (3, E, lanes) by SURE, SIZE and LIMIT
    weights: np.ndarray  # (N_CANDIDATES, lanes)
    filters: np.ndarray  # (2, K, C, lanes)
    patterns: np.ndarray  # (2, C, K, lanes)
    kept: np.ndarray  # (2, K, K, lanes) what a filter keeps of the tracked directions
    shared: np.ndarray  # (2, lanes) and what it removes of all others
    active: np.ndarray  # (2,) whether it removes anything
    newest: np.ndarray  # (1,)
    fade: np.ndarray  # (H,)
    signals: np.ndarray  # (2, H, C, lanes) scratch
    parts: np.ndarray  # (3, H, K, lanes) scratch
    strength: float
    limited: bool
    blind: bool


def fade_in(hop: int) -> np.ndarray:
    """(hop,) weight of a hop's own filter against the one before it, so that there is no seam."""
    return np.minimum(1, (2 * np.arange(hop) + 1) / hop)


def new_removal(bank: FilterBank, space: Subspace, strength: float) -> Removal:
    (k, width), entries = space.seed.shape, len(space.power)
    return Removal(
        rows=as_lanes(bank.bands),
        row_sums=as_lanes(bank.bands.sum(2)),
        verdict=np.zeros((N_BANDS, entries + 1, N_CANDIDATES), np.float32),
        judged=zeros(3, entries),
        weights=zeros(N_CANDIDATES),
        filters=zeros(2, k, width),
        patterns=zeros(2, width, k),
        kept=zeros(2, k, k),
        shared=zeros(2),
        active=np.zeros(2, bool),
        newest=np.zeros(1, np.int64),
        fade=fade_in(bank.hop),
        signals=zeros(2, bank.hop, width),
        parts=zeros(3, bank.hop, k),
        strength=float(strength),
        limited=bank.limited,
        blind=bank.blind,
    )


@part
def _read_verdict(removal: Removal, space: Subspace) -> Lanes:
    """Q's diagonal and what else makes it up (9). Returns each band's largest entry of it."""
    verdict, plain, strength, (k, _) = removal.verdict, removal.judged, removal.strength, space.seed.shape
    judged, weights, power = lanes(plain), lanes(removal.weights), lanes(space.power)
    for b in range(N_BANDS):
        for g in range(N_CANDIDATES):
            removal.weights[g, b] = np.exp(verdict[b, len(power), g]) * space.scale[g, b]
        for i in range(len(power)):
            plain[SURE, i, b] = np.sqrt(strength) * strength / (strength + np.exp(-verdict[b, i, SURE]))
            plain[SIZE, i, b] = np.exp(verdict[b, i, SIZE])
            if removal.limited:
                plain[LIMIT, i, b] = strength * np.exp(verdict[b, i, LIMIT]) / k
    largest = spread(0.0)
    for i in range(len(power)):
        size = judged[SIZE, i] * (power[i, RECENT] + 1.0)
        for g in range(N_CANDIDATES):
            size += weights[g] * power[i, g]
        judged[SIZE, i] = size * judged[SURE, i] * judged[SURE, i]
        largest = larger(largest, judged[SIZE, i])
    return largest


@fast_kernel
def renew_filter(removal: Removal, space: Subspace, state: Analysis) -> tuple[bool, bool]:
    """Make a new filter from the verdict (9, 10).

    Returns whether it removes anything, and whether it halves some direction in most of the bands.
    """
    removal, space, state = borrowed(removal), borrowed(space), borrowed(state)
    largest, judged, (k, width) = _read_verdict(removal, space), lanes(removal.judged), space.seed.shape
    active, heavy = 1.0 - exceeds(spec.NEGLIGIBLE, largest), total(exceeds(largest, 1.0)) > N_BANDS / 2
    new = removal.newest[0] = 1 - removal.newest[0]
    removal.active[new], a = total(active) > 0, lanes(removal.kept)[new]
    if not removal.active[new] and not removal.blind:
        return False, False
    mix_candidates(space, state, lanes(removal.weights), a)
    for i in range(k):
        for j in range(k):
            a[i, j] *= active * judged[SURE, i] * judged[SURE, j]
        a[i, i] = 1.0 + active * (1 + spec.LOADING) * judged[SIZE, i]
        for c in range(width):
            lanes(removal.filters)[new, i, c] = lanes(space.filters)[i, c]
            lanes(removal.patterns)[new, c, i] = lanes(space.patterns)[i, c]
    invert(a, lanes(removal.parts)[0, 0])
    if width > k:
        lanes(removal.shared)[new] = active * judged[SIZE, k] / (1.0 + judged[SIZE, k])
    return removal.active[new], heavy


@part
def _estimate(removal: Removal, which: int, bands: Lanes) -> Lanes:
    """The artifact in `bands` (samples, C) by one of the two filters (10, 12)."""
    n, parts, limits = len(bands), lanes(removal.parts), lanes(removal.judged)[LIMIT]
    whitened, left, gains, artifact = parts[0][:n], parts[1], parts[2], lanes(removal.signals)[1]
    kept, others = lanes(removal.kept)[which], 1.0 - lanes(removal.shared)[which]
    multiply(bands, lanes(removal.filters)[which], whitened)
    multiply(whitened, kept, left)
    for t in range(n):
        excess = spread(0.0)
        for i in range(len(kept) if removal.limited else 0):
            excess += limits[i] * left[t, i] * left[t, i]
        gain = gains[t, 0] = 1.0 / larger(excess, 1.0)
        for i in range(len(kept)):
            whitened[t, i] = gain * (others * whitened[t, i] - left[t, i])
    multiply(whitened, lanes(removal.patterns)[which], artifact)
    for t in range(n):
        for c in range(bands.shape[1]):
            artifact[t, c] += (1.0 - gains[t, 0] * others) * bands[t, c]
    return artifact


@fast_kernel
def subtract_artifact(
    removal: Removal,
    dc: np.ndarray,
    dead: np.ndarray,
    n_eeg: int,
    window: np.ndarray,
    first: int,
    fading: bool,
    out: np.ndarray,
) -> None:
    """Clean `out`, the hop's samples from `first` on (1, 11). `window` need only reach as far as they do."""
    removal = borrowed(removal)
    bands, new, n = lanes(removal.signals)[0][: len(out)], removal.newest[0], len(out)
    multiply(lanes(removal.rows)[first : first + n], window.T, bands)
    for t in range(n):
        for c in range(len(dc)):
            bands[t, c] = spread(0.0) if dead[c] else bands[t, c] - dc[c] * lanes(removal.row_sums)[first + t]
    for old in range(1 + fading):
        count = max(0, min(n, len(removal.fade) // 2 - first)) if old else n
        if removal.active[new ^ old] or removal.blind:
            artifact = _estimate(removal, new ^ old, bands[:count])
            for t in range(count):
                share = abs(old - removal.fade[first + t]) if fading else 1.0
                for c in range(n_eeg):
                    out[t, c] -= 0.0 if dead[c] else share * total(artifact[t, c])
