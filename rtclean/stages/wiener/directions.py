"""What the network sees: each band's loudest directions on the scalp, in units of rest.

They are tracked by one step of subspace iteration a hop, so cost is square in the channel count.
On a wide cap the last few follow the brain's strongest patterns, which are the most worth keeping.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rtclean.dsp.jit import fast_kernel, part
from rtclean.dsp.linalg import inner
from rtclean.stages.wiener.analysis import (
    ABOVE,
    ALONE,
    BELOW,
    FAST,
    LONG,
    LOUDEST,
    N_GUESSES,
    RECENT,
    Analysis,
)
from rtclean.stages.wiener.bands import N_BANDS, N_PROBES
from rtclean.stages.wiener.rest import WHITENED, Rest

MOST, N_BRAIN = 16, 3  # directions in a band, and how many of them follow the brain on a wider cap

# A direction's features, after its power in each guess. The last seven are its band's.
NOW, NEXT, ON_EEG, EEG_EXCESS, ON_REFS, FOCUS, TURN, USUAL, USUAL_ABOVE, USUAL_BELOW, RANK = range(6, 17)
N_CHANNELS, EXPERIENCE, LEVEL, SHARE, EEG_FAST, EEG_RECENT, EEG_PEAK = range(17, 24)
N_FEATURES = 24


class Directions(NamedTuple):
    """B bands, C channels, K directions. Where C > K, entry K stands for all the other directions."""

    seed: np.ndarray  # (K, C) where tracking starts
    unmix: np.ndarray  # (B, K, C) channels -> directions, each of power 1 at rest
    mix: np.ndarray  # (B, K, C) each direction's pattern on the scalp
    seen: np.ndarray  # (B, K, N_GUESSES, C) unmix @ guess
    power: np.ndarray  # (B, K or K + 1, N_GUESSES) of each guess in each direction
    scale: np.ndarray  # (B, N_GUESSES) brings every guess to the present power
    features: np.ndarray  # (B, K or K + 1, N_FEATURES) float32
    calm_looks: np.ndarray  # (B,)
    n_eeg: int


def new_directions(width: int, n_eeg: int) -> Directions:
    k = min(width, MOST)
    entries = k + (width > k)
    return Directions(
        seed=np.random.default_rng(0).standard_normal((k, width)),
        unmix=np.zeros((N_BANDS, k, width)),
        mix=np.zeros((N_BANDS, k, width)),
        seen=np.zeros((N_BANDS, k, N_GUESSES, width)),
        power=np.zeros((N_BANDS, entries, N_GUESSES)),
        scale=np.zeros((N_BANDS, N_GUESSES)),
        features=np.zeros((N_BANDS, entries, N_FEATURES), np.float32),
        calm_looks=np.zeros(N_BANDS),
        n_eeg=n_eeg,
    )


@part
def _log(power: float) -> float:
    return 0.4 * np.log(np.float32(min(power, LOUDEST) + 0.02))


@part
def _finish_guesses(guesses: np.ndarray, usual: np.ndarray, size: np.ndarray) -> None:
    """Fill in ALONE, ABOVE and BELOW, and each band's `size` at rest."""
    for b in range(N_BANDS):
        size[b] = 1e-24
        for c in range(usual.shape[1]):
            size[b] += usual[b, c, c]
            excess = 0.5 * (guesses[b, FAST, c, c] + guesses[b, RECENT, c, c]) - usual[b, c, c]
            guesses[b, ALONE, c, c] = max(excess, 0.05 * usual[b, c, c])
    for step in range(N_BANDS):
        for guess in range(ABOVE, BELOW + 1):
            b, towards = (step, -1) if guess == BELOW else (N_BANDS - 1 - step, 1)
            other = b + towards * (step > 0)
            near = 0.3 * size[b] / size[other]
            far = 0.5 * size[b] / size[other] * (step > 1)
            out, beyond = guesses[b, guess].ravel(), guesses[other, guess if step else FAST].ravel()
            fast, recent = guesses[other, FAST].ravel(), guesses[other, RECENT].ravel()
            for i in range(len(out)):
                out[i] = near * (fast[i] + recent[i]) + far * beyond[i]


@part
def _track(found: Directions, guesses: np.ndarray, rest: Rest, b: int) -> None:
    """One step towards the leading eigenvectors of the recent covariance, whitened by rest."""
    unmix, mix, features, usual, floor = (
        found.unmix[b],
        found.mix[b],
        found.features[b],
        rest.cov[b],
        rest.floor[b],
    )
    k, width = unmix.shape
    target, before, brain = np.empty((width, width)), np.empty((k, width)), np.empty((k, width))
    for i in range(width):
        for j in range(width):
            target[i, j] = guesses[FAST, i, j] + guesses[RECENT, i, j] + 0.5 * guesses[LONG, i, j]
        target[i, i] += 0.3 * floor[i]
    first_brain = k - N_BRAIN * (width > k)
    for i in range(k):
        last = found.seed if unmix[i, 0] == 0 else unmix
        for c in range(width):
            before[i, c] = last[i, c]
    np.dot(before, target, mix)
    np.dot(mix, rest.inverse[b], unmix)
    if width > k:  # these step towards the leading eigenvectors of rest itself
        np.dot(before[first_brain:], usual, brain[first_brain:])
        for i in range(first_brain, k):
            for c in range(width):
                unmix[i, c] = brain[i, c] * (c < found.n_eeg) + floor[c] * before[i, c]
        np.dot(unmix[first_brain:], usual, mix[first_brain:])
        for i in range(first_brain, k):
            for c in range(width):
                mix[i, c] += floor[c] * unmix[i, c]
    for i in range(k):  # Gram-Schmidt, with the rest covariance as the inner product
        norm, stayed = 0.0, 0.0
        for j in range(i):
            overlap = 0.0
            for c in range(width):
                overlap += unmix[i, c] * mix[j, c]
            for c in range(width):
                unmix[i, c] -= overlap * unmix[j, c]
                mix[i, c] -= overlap * mix[j, c]
        for c in range(width):
            norm += unmix[i, c] * mix[i, c]
            stayed += before[i, c] * mix[i, c]
        factor = 1 / np.sqrt(norm) if norm > 1e-100 else 0.0
        for c in range(width):
            unmix[i, c] *= factor
            mix[i, c] *= factor
        features[i, TURN] = 2 * (1 - min(1.0, stayed * stayed * factor * factor))


@part
def _measure(found: Directions, state: Analysis, rest: Rest, b: int) -> None:
    """Each direction's power in every guess, and in the newest two hops."""
    unmix, seen, power, scale = found.unmix[b], found.seen[b], found.power[b], found.scale[b]
    features, (k, width) = found.features[b], unmix.shape
    probed = np.empty((k, 2 * N_PROBES))
    stacked = state.guesses[b].reshape((N_GUESSES * width, width))
    np.dot(unmix, stacked.T, seen.reshape((k, N_GUESSES * width)))
    np.dot(unmix, state.probes[b].T, probed)
    for g in range(N_GUESSES):
        tracked = 1e-9
        for i in range(k):
            total = 0.0
            for c in range(width):
                total += seen[i, g, c] * unmix[i, c]
            power[i, g] = max(total, 0.0)
            tracked += power[i, g]
        scale[g] = 1 / tracked
        if width > k:
            power[k, g] = max(inner(rest.inverse[b], state.guesses[b, g]) - tracked, 0.0) / (width - k)
        for i in range(len(power)):
            features[i, g] = _log(power[i, g])
    present = 0.5 / scale[FAST] + 0.5 / scale[RECENT]
    for g in range(N_GUESSES):
        scale[g] = 1.0 if g <= RECENT else present * scale[g]
    for i in range(k):
        now, ahead = 0.0, 0.0
        for p in range(N_PROBES):
            now += probed[i, p] * probed[i, p]
            ahead += probed[i, N_PROBES + p] * probed[i, N_PROBES + p]
        features[i, NOW], features[i, NEXT] = _log(2 * now), _log(2 * ahead)
    if width > k:
        features[k, NOW] = features[k, NEXT] = features[k, FAST]


@part
def _describe(found: Directions, state: Analysis, rest: Rest, b: int, share: float) -> None:
    """Where each direction lies on the cap, what is usual for it, and how its band stands."""
    mix, power, features, guesses, usual = (
        found.mix[b],
        found.power[b],
        found.features[b],
        state.guesses[b],
        rest.cov[b],
    )
    (k, width), n_eeg = mix.shape, found.n_eeg
    per_rest = np.empty(width)
    at_rest, fast, recent, loudest = 1e-24, 0.0, 0.0, 0.0
    for c in range(width):
        per_rest[c] = 1 / (usual[c, c] + rest.floor[b, c])
    for c in range(n_eeg):
        at_rest, fast, recent = (
            at_rest + usual[c, c],
            fast + guesses[FAST, c, c],
            recent + guesses[RECENT, c, c],
        )
        loudest = max(loudest, guesses[FAST, c, c] * per_rest[c])
    for i in range(k):
        on_eeg, on_refs, spread, peak = 0.0, 0.0, 1e-30, 0.0
        for c in range(width):
            square = mix[i, c] * mix[i, c]
            own = square * per_rest[c]
            spread, peak = spread + own, max(peak, own)
            on_eeg, on_refs = on_eeg + square * (c < n_eeg), on_refs + own * (c >= n_eeg)
        features[i, ON_EEG] = _log(10 * on_eeg / at_rest)
        features[i, EEG_EXCESS] = _log(on_eeg / at_rest * (power[i, FAST] + power[i, RECENT]))
        features[i, ON_REFS], features[i, FOCUS] = on_refs / spread, peak / spread
    found.calm_looks[b] += rest.wait[b] == 0
    rate = max(1 / (found.calm_looks[b] + 1), 0.01) * (rest.wait[b] == 0)
    band = features[0]
    band[N_CHANNELS], band[EXPERIENCE] = _log(min(width, 64) / 8), _log(min(rest.learnt[b], 640) / 320)
    band[LEVEL], band[SHARE] = _log(state.levels[WHITENED, b]), _log(N_BANDS * share)
    band[EEG_FAST], band[EEG_RECENT], band[EEG_PEAK] = (
        _log(fast / at_rest),
        _log(recent / at_rest),
        _log(loudest),
    )
    for i in range(len(features)):
        features[i, USUAL] += rate * (features[i, FAST] - features[i, USUAL])
        features[i, USUAL_ABOVE] += rate * (features[i, ABOVE] - features[i, USUAL_ABOVE])
        features[i, USUAL_BELOW] += rate * (features[i, BELOW] - features[i, USUAL_BELOW])
        features[i, RANK] = -1.0 if i == k else -0.5 if i >= k - N_BRAIN * (width > k) else 1 / (1 + i)
        for slot in range(N_CHANNELS, N_FEATURES):
            features[i, slot] = band[slot]


@fast_kernel
def follow_directions(found: Directions, state: Analysis, rest: Rest) -> None:
    """Bring `found` up to the frame that was last analysed."""
    size, all_bands = np.empty(N_BANDS), 0.0
    _finish_guesses(state.guesses, rest.cov, size)
    for b in range(N_BANDS):
        all_bands += size[b]
    for b in range(N_BANDS):
        _track(found, state.guesses[b], rest, b)
        _measure(found, state, rest, b)
        _describe(found, state, rest, b, size[b] / all_bands)
