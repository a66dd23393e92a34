"""What the network sees: each band's loudest directions on the scalp, in units of the baseline.

They are tracked by one step of subspace iteration a hop, so cost is square in the channel count.
On a wide cap the last few follow the brain's strongest patterns, which are the most worth keeping.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rtclean.dsp.jit import fast_kernel, part
from rtclean.dsp.linalg import inner
from rtclean.stages.wiener import spec
from rtclean.stages.wiener.analysis import Analysis
from rtclean.stages.wiener.baseline import WHITENED, Baseline
from rtclean.stages.wiener.spec import FAST, LONG, N_BANDS, N_CANDIDATES, N_FEATURES, N_PROJECTIONS, RECENT


class Subspace(NamedTuple):
    """B bands, C channels, K directions. Where C > K, entry K stands for all the other directions."""

    seed: np.ndarray  # (K, C) where tracking starts
    filters: np.ndarray  # (B, K, C) channels -> directions, each of power 1 at rest
    patterns: np.ndarray  # (B, K, C) each direction's pattern on the scalp
    seen: np.ndarray  # (B, K, N_CANDIDATES, C) filters @ candidate
    power: np.ndarray  # (B, K or K + 1, N_CANDIDATES) of each candidate in each direction
    scale: np.ndarray  # (B, N_CANDIDATES) brings every candidate to the present power
    features: np.ndarray  # (B, K or K + 1, N_FEATURES) float32
    calm_looks: np.ndarray  # (B,)
    n_eeg: int


def new_subspace(width: int, n_eeg: int) -> Subspace:
    k = min(width, spec.MOST_DIRECTIONS)
    entries = k + (width > k)
    return Subspace(
        seed=np.random.default_rng(spec.SEED).standard_normal((k, width)),
        filters=np.zeros((N_BANDS, k, width)),
        patterns=np.zeros((N_BANDS, k, width)),
        seen=np.zeros((N_BANDS, k, N_CANDIDATES, width)),
        power=np.zeros((N_BANDS, entries, N_CANDIDATES)),
        scale=np.zeros((N_BANDS, N_CANDIDATES)),
        features=np.zeros((N_BANDS, entries, N_FEATURES), np.float32),
        calm_looks=np.zeros(N_BANDS),
        n_eeg=n_eeg,
    )


@part
def _log(power: float) -> float:
    return spec.LOG_SCALE * np.log(np.float32(min(power, spec.LOUDEST) + spec.LOG_FLOOR))


@part
def _finish_candidates(candidates: np.ndarray, usual: np.ndarray, size: np.ndarray) -> None:
    """Fill in ALONE, ABOVE and BELOW, and each band's `size` at rest (5)."""
    for b in range(N_BANDS):
        size[b] = 1e-24
        for c in range(usual.shape[1]):
            size[b] += usual[b, c, c]
            excess = 0.5 * (candidates[b, FAST, c, c] + candidates[b, RECENT, c, c]) - usual[b, c, c]
            candidates[b, spec.ALONE, c, c] = max(excess, spec.LEAST_ALONE * usual[b, c, c])
    for step in range(N_BANDS):
        for candidate in range(spec.ABOVE, spec.BELOW + 1):
            b, towards = (step, -1) if candidate == spec.BELOW else (N_BANDS - 1 - step, 1)
            other = b + towards * (step > 0)
            near = spec.NEAR * size[b] / size[other]
            far = spec.FAR * size[b] / size[other] * (step > 1)
            out, beyond = (
                candidates[b, candidate].ravel(),
                candidates[other, candidate if step else FAST].ravel(),
            )
            fast, recent = candidates[other, FAST].ravel(), candidates[other, RECENT].ravel()
            for i in range(len(out)):
                out[i] = near * (fast[i] + recent[i]) + far * beyond[i]


@part
def _track(space: Subspace, candidates: np.ndarray, base: Baseline, b: int) -> None:
    """One step towards the leading eigenvectors of the recent covariance, whitened by the baseline (7)."""
    filters, patterns, features = space.filters[b], space.patterns[b], space.features[b]
    usual, floor = base.cov[b], base.floor[b]
    k, width = filters.shape
    target, before, brain = np.empty((width, width)), np.empty((k, width)), np.empty((k, width))
    for i in range(width):
        for j in range(width):
            target[i, j] = (
                candidates[FAST, i, j] + candidates[RECENT, i, j] + spec.TRACKED_LONG * candidates[LONG, i, j]
            )
        target[i, i] += spec.TRACKED_FLOOR * floor[i]
    first_brain = k - spec.N_BRAIN * (width > k)
    for i in range(k):
        last = space.seed if filters[i, 0] == 0 else filters
        for c in range(width):
            before[i, c] = last[i, c]
    np.dot(before, target, patterns)
    np.dot(patterns, base.inverse[b], filters)
    if width > k:  # these step towards the leading eigenvectors of the baseline itself
        np.dot(before[first_brain:], usual, brain[first_brain:])
        for i in range(first_brain, k):
            for c in range(width):
                filters[i, c] = brain[i, c] * (c < space.n_eeg) + floor[c] * before[i, c]
        np.dot(filters[first_brain:], usual, patterns[first_brain:])
        for i in range(first_brain, k):
            for c in range(width):
                patterns[i, c] += floor[c] * filters[i, c]
    for i in range(k):  # Gram-Schmidt, with the baseline as the inner product
        norm, stayed = 0.0, 0.0
        for j in range(i):
            overlap = 0.0
            for c in range(width):
                overlap += filters[i, c] * patterns[j, c]
            for c in range(width):
                filters[i, c] -= overlap * filters[j, c]
                patterns[i, c] -= overlap * patterns[j, c]
        for c in range(width):
            norm += filters[i, c] * patterns[i, c]
            stayed += before[i, c] * patterns[i, c]
        factor = 1 / np.sqrt(norm) if norm > 1e-100 else 0.0
        for c in range(width):
            filters[i, c] *= factor
            patterns[i, c] *= factor
        features[i, spec.TURN] = spec.TURN_GAIN * (1 - min(1.0, stayed * stayed * factor * factor))


@part
def _measure(space: Subspace, state: Analysis, base: Baseline, b: int) -> None:
    """Each direction's power in every candidate, and in the newest two hops."""
    filters, seen, power, scale = space.filters[b], space.seen[b], space.power[b], space.scale[b]
    features, (k, width) = space.features[b], filters.shape
    projected = np.empty((k, 2 * N_PROJECTIONS))
    stacked = state.candidates[b].reshape((N_CANDIDATES * width, width))
    np.dot(filters, stacked.T, seen.reshape((k, N_CANDIDATES * width)))
    np.dot(filters, state.projections[b].T, projected)
    for g in range(N_CANDIDATES):
        tracked = 1e-9
        for i in range(k):
            total = 0.0
            for c in range(width):
                total += seen[i, g, c] * filters[i, c]
            power[i, g] = max(total, 0.0)
            tracked += power[i, g]
        scale[g] = 1 / tracked
        if width > k:
            power[k, g] = max(inner(base.inverse[b], state.candidates[b, g]) - tracked, 0.0) / (width - k)
        for i in range(len(power)):
            features[i, g] = _log(power[i, g])
    present = 0.5 / scale[FAST] + 0.5 / scale[RECENT]
    for g in range(N_CANDIDATES):
        scale[g] = 1.0 if g <= RECENT else present * scale[g]
    for i in range(k):
        now, ahead = 0.0, 0.0
        for p in range(N_PROJECTIONS):
            now += projected[i, p] * projected[i, p]
            ahead += projected[i, N_PROJECTIONS + p] * projected[i, N_PROJECTIONS + p]
        features[i, spec.NOW], features[i, spec.NEXT] = _log(2 * now), _log(2 * ahead)
    if width > k:
        features[k, spec.NOW] = features[k, spec.NEXT] = features[k, FAST]


@part
def _describe(space: Subspace, state: Analysis, base: Baseline, b: int, share: float) -> None:
    """Where each direction lies on the cap, what is usual for it, and how its band stands."""
    patterns, power, features = space.patterns[b], space.power[b], space.features[b]
    candidates, usual = state.candidates[b], base.cov[b]
    (k, width), n_eeg = patterns.shape, space.n_eeg
    per_rest = np.empty(width)
    at_rest, fast, recent, loudest = 1e-24, 0.0, 0.0, 0.0
    for c in range(width):
        per_rest[c] = 1 / (usual[c, c] + base.floor[b, c])
    for c in range(n_eeg):
        at_rest += usual[c, c]
        fast, recent = fast + candidates[FAST, c, c], recent + candidates[RECENT, c, c]
        loudest = max(loudest, candidates[FAST, c, c] * per_rest[c])
    for i in range(k):
        on_eeg, on_refs, spread, peak = 0.0, 0.0, 1e-30, 0.0
        for c in range(width):
            square = patterns[i, c] * patterns[i, c]
            own = square * per_rest[c]
            spread, peak = spread + own, max(peak, own)
            on_eeg, on_refs = on_eeg + square * (c < n_eeg), on_refs + own * (c >= n_eeg)
        features[i, spec.ON_EEG] = _log(spec.ON_EEG_GAIN * on_eeg / at_rest)
        features[i, spec.EEG_EXCESS] = _log(on_eeg / at_rest * (power[i, FAST] + power[i, RECENT]))
        features[i, spec.ON_REFS], features[i, spec.FOCUS] = on_refs / spread, peak / spread
    space.calm_looks[b] += base.wait[b] == 0
    rate = max(1 / (space.calm_looks[b] + 1), spec.USUAL_RATE) * (base.wait[b] == 0)
    band = features[0]
    band[spec.N_CHANNELS] = _log(min(width, spec.MOST_CHANNELS) / spec.USUAL_CHANNELS)
    band[spec.EXPERIENCE] = _log(min(base.learnt[b], spec.MOST_EXPERIENCE) / spec.USUAL_EXPERIENCE)
    band[spec.LEVEL], band[spec.SHARE] = _log(state.levels[WHITENED, b]), _log(N_BANDS * share)
    band[spec.EEG_FAST], band[spec.EEG_RECENT] = _log(fast / at_rest), _log(recent / at_rest)
    band[spec.EEG_PEAK] = _log(loudest)
    for i in range(len(features)):
        features[i, spec.USUAL] += rate * (features[i, FAST] - features[i, spec.USUAL])
        features[i, spec.USUAL_ABOVE] += rate * (features[i, spec.ABOVE] - features[i, spec.USUAL_ABOVE])
        features[i, spec.USUAL_BELOW] += rate * (features[i, spec.BELOW] - features[i, spec.USUAL_BELOW])
        loud = i < k - spec.N_BRAIN * (width > k)
        features[i, spec.RANK] = 1 / (1 + i) if loud else spec.BRAIN_RANK if i < k else spec.REMAINDER_RANK
        for slot in range(spec.N_CHANNELS, N_FEATURES):
            features[i, slot] = band[slot]


@fast_kernel
def track_subspace(space: Subspace, state: Analysis, base: Baseline) -> None:
    """Bring `space` up to the frame that was last analysed."""
    size, all_bands = np.empty(N_BANDS), 0.0
    _finish_candidates(state.candidates, base.cov, size)
    for b in range(N_BANDS):
        all_bands += size[b]
    for b in range(N_BANDS):
        _track(space, state.candidates[b], base, b)
        _measure(space, state, base, b)
        _describe(space, state, base, b, size[b] / all_bands)
