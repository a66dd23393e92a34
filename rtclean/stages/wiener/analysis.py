"""From a frame to what the network sees: each band's loudest directions, in units of rest.

Six covariances per band are kept as guesses at the artifact's. The network later weighs them. Only the
leading directions are tracked, by one step of subspace iteration a hop, so cost is square in channels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit

from rtclean.stages.wiener.bands import N_BANDS, N_PROBES, Bank
from rtclean.stages.wiener.rest import MEMORY, WARM_UP, Rest, blend, learn_rest, watch_channels

# The last 60 ms, 0.3 s and 20 s; the bands above and below; each electrode alone.
FAST, RECENT, LONG, ABOVE, BELOW, ALONE = range(6)
N_GUESSES = 6
N_FEATURES = 20
LOUDEST = 1e7  # times rest; more would cost the directions their precision


class Analysis(NamedTuple):
    """B bands, C channels, K directions. Where C > K, entry K stands for all the other directions."""

    rows: np.ndarray  # the bank's
    split: np.ndarray  # (B, hop + 2 * N_PROBES, C) the bank's output
    baseline: np.ndarray  # (C,) DC level, which is left in the signal
    cov: np.ndarray  # (B, C, C) of this hop
    guesses: np.ndarray  # (B, N_GUESSES, C, C)
    seed: np.ndarray  # (K, C) where tracking starts
    unmix: np.ndarray  # (B, K, C) channels -> directions, each of power 1 at rest
    mix: np.ndarray  # (B, K, C) each direction's pattern on the scalp
    seen: np.ndarray  # (B, K, N_GUESSES * C) unmix @ guess
    power: np.ndarray  # (B, K or K + 1, N_GUESSES) of each guess in each direction
    scale: np.ndarray  # (B, N_GUESSES) brings every guess to the present power
    features: np.ndarray  # (B, K or K + 1, N_FEATURES) float32
    n_eeg: int


def n_directions(width: int) -> int:
    return width if width <= 10 else min(16, 8 + width // 7)


def new_analysis(bank: Bank, width: int, n_eeg: int) -> Analysis:
    k = n_directions(width)
    entries = k + (width > k)
    return Analysis(
        rows=bank.rows,
        split=np.zeros((N_BANDS, bank.hop + 2 * N_PROBES, width)),
        baseline=np.zeros(width),
        cov=np.zeros((N_BANDS, width, width)),
        guesses=np.zeros((N_BANDS, N_GUESSES, width, width)),
        seed=np.random.default_rng(0).standard_normal((k, width)),
        unmix=np.zeros((N_BANDS, k, width)),
        mix=np.zeros((N_BANDS, k, width)),
        seen=np.zeros((N_BANDS, k, N_GUESSES * width)),
        power=np.zeros((N_BANDS, entries, N_GUESSES)),
        scale=np.zeros((N_BANDS, N_GUESSES)),
        features=np.zeros((N_BANDS, entries, N_FEATURES), np.float32),
        n_eeg=n_eeg,
    )


@njit(cache=True, fastmath=True)
def _inner(a: np.ndarray, b: np.ndarray) -> float:
    x, y, total = a.reshape(-1), b.reshape(-1), 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@njit(cache=True, fastmath=True)
def _split(state: Analysis, rest: Rest, frame: np.ndarray) -> None:
    split, cov, baseline, dead = state.split, state.cov, state.baseline, rest.dead
    size, width = frame.shape
    hop = split.shape[1] - 2 * N_PROBES
    if rest.age[0] < WARM_UP or rest.wait[0] == 0:
        rate = 1 / min(rest.age[0] + 1, MEMORY) / hop
        for t in range(size - hop, size):
            for c in range(width):
                baseline[c] += (1 if rest.age[0] == 0 else rate) * (frame[t, c] - baseline[c])
    centred = np.empty_like(frame)
    for t in range(size):
        for c in range(width):
            centred[t, c] = frame[t, c] - baseline[c]
    np.dot(state.rows, centred, split.reshape(-1, width))
    watch_channels(rest, split[:, hop:])
    for c in range(width):
        if dead[c]:
            split[:, :, c] = 0.0
    for b in range(N_BANDS):
        probes = split[b, hop:]
        np.dot(probes.T, probes, cov[b])


@njit(cache=True, fastmath=True)
def _update_guesses(state: Analysis, rest: Rest, level: np.ndarray, size: np.ndarray) -> None:
    """Also fills in each band's `level` in units of rest, and its `size` at rest."""
    n, width = state.cov[0].size, len(state.baseline)
    guesses, cov = state.guesses.reshape(N_BANDS, N_GUESSES, n), state.cov.reshape(N_BANDS, n)
    inverse, usual = rest.inverse.reshape(N_BANDS, n), rest.cov.reshape(N_BANDS, n)
    slow = 1 / min(rest.age[0] - WARM_UP + 32, 640)
    for b in range(N_BANDS):
        now = _inner(inverse[b], cov[b]) / width + 1e-9
        cap = min(1.0, LOUDEST / now)
        remembered = slow * min(1.0, 30 / now)  # or one huge artifact would hide all others
        total = 0.0
        for i in range(n):
            guesses[b, FAST, i] += 0.6 * (cap * cov[b, i] + 1e-60 - guesses[b, FAST, i])
            total += guesses[b, FAST, i] * inverse[b, i]
        for i in range(n):
            guesses[b, RECENT, i] += 0.12 * (cap * cov[b, i] + 1e-60 - guesses[b, RECENT, i])
        for i in range(n):
            guesses[b, LONG, i] += remembered * cov[b, i] + 1e-60 - slow * guesses[b, LONG, i]
        level[b], size[b] = max(total / width, 0.0), 1e-24
        for i in range(0, n, width + 1):
            size[b] += usual[b, i]
            excess = 0.5 * (guesses[b, FAST, i] + guesses[b, RECENT, i]) - usual[b, i]
            guesses[b, ALONE, i] = max(excess, 0.05 * usual[b, i])
    for step in range(N_BANDS):
        for guess, b, other in ((BELOW, step, step - 1), (ABOVE, N_BANDS - 1 - step, N_BANDS - step)):
            other = b if step == 0 else other
            near = 0.3 * size[b] / size[other]
            far = 0.5 * size[b] / size[other] if step > 1 else 0.0
            out, fast, recent, beyond = (
                guesses[b, guess],
                guesses[other, FAST],
                guesses[other, RECENT],
                guesses[other, guess],
            )
            for i in range(n):
                out[i] = near * (fast[i] + recent[i]) + far * beyond[i]


@njit(cache=True, fastmath=True)
def _track(state: Analysis, rest: Rest, b: int, target: np.ndarray, before: np.ndarray) -> None:
    """One step towards the leading eigenvectors of the recent covariance, whitened by rest."""
    unmix, mix, guesses, features = state.unmix[b], state.mix[b], state.guesses[b], state.features[b]
    k, width = unmix.shape
    for i in range(width):
        for j in range(width):
            target[i, j] = guesses[FAST, i, j] + guesses[RECENT, i, j] + 0.5 * guesses[LONG, i, j]
        target[i, i] += 0.3 * rest.floor[b, i]
    for i in range(k):
        lost = unmix[i, 0] == 0
        for c in range(width):
            before[i, c] = state.seed[i, c] if lost else unmix[i, c]
    np.dot(before, target, mix)
    np.dot(mix, rest.inverse[b], unmix)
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
        features[i, 11] = 2 * (1 - min(1.0, (stayed * factor) ** 2))


@njit(cache=True, fastmath=True)
def _describe(state: Analysis, rest: Rest, b: int, probed: np.ndarray) -> None:
    """Each direction's powers (features 0-7) and the shape of its pattern (8-10)."""
    unmix, mix, seen, power = state.unmix[b], state.mix[b], state.seen[b], state.power[b]
    features, usual, floor = state.features[b], rest.cov[b], rest.floor[b]
    k, width = unmix.shape
    np.dot(unmix, state.guesses[b].reshape(-1, width).T, seen)
    np.dot(unmix, state.split[b, -2 * N_PROBES :].T, probed)
    eeg_power = 1e-24
    for c in range(state.n_eeg):
        eeg_power += usual[c, c]
    for i in range(k):
        for g in range(N_GUESSES):
            total = 0.0
            for c in range(width):
                total += seen[i, g * width + c] * unmix[i, c]
            power[i, g] = max(total, 0.0)
        now, ahead = 0.0, 0.0
        for p in range(N_PROBES):
            now += probed[i, p] ** 2
            ahead += probed[i, N_PROBES + p] ** 2
        on_eeg, on_refs, spread, peak = 0.0, 0.0, 1e-30, 0.0
        for c in range(width):
            share = mix[i, c] ** 2 / (usual[c, c] + floor[c])
            spread, peak = spread + share, max(peak, share)
            if c < state.n_eeg:
                on_eeg += mix[i, c] ** 2
            else:
                on_refs += share
        features[i, 6], features[i, 7] = _log(2 * now), _log(2 * ahead)
        features[i, 8] = _log(10 * on_eeg / eeg_power)
        features[i, 9], features[i, 10] = on_refs / spread, peak / spread
    for g in range(N_GUESSES):
        total = 1e-9
        for i in range(k):
            total += power[i, g]
        state.scale[b, g] = 1 / total
        if width > k:
            power[k, g] = max(_inner(rest.inverse[b], state.guesses[b, g]) - total, 0.0) / (width - k)
        for i in range(len(power)):
            features[i, g] = _log(power[i, g])
    present = 0.5 / state.scale[b, FAST] + 0.5 / state.scale[b, RECENT]
    for g in range(N_GUESSES):
        state.scale[b, g] = 1.0 if g <= RECENT else present * state.scale[b, g]
    if width > k:
        features[k, 6] = features[k, 7] = features[k, FAST]


@njit(cache=True, fastmath=True, inline="always")
def _log(power: float) -> float:
    return 0.4 * np.log(np.float32(min(power, LOUDEST) + 0.02))


@njit(cache=True, nogil=True)
def analyse(state: Analysis, rest: Rest, frame: np.ndarray) -> bool:
    """Take in the next frame (samples, channels). False while rest is still being learnt."""
    _split(state, rest, frame)
    level, size = np.ones(N_BANDS), np.ones(N_BANDS)
    if rest.age[0] < WARM_UP:
        learn_rest(rest, state.cov, level)
        if rest.age[0] == WARM_UP:
            for b in range(N_BANDS):
                for g in (FAST, RECENT, LONG):
                    blend(state.guesses[b, g], rest.cov[b], 0.0, 1.0)
        return False
    _update_guesses(state, rest, level, size)
    k, width = state.seed.shape
    target, before, probed = np.empty((width, width)), np.empty((k, width)), np.empty((k, 2 * N_PROBES))
    features, all_bands = state.features, size.sum()
    for b in range(N_BANDS):
        _track(state, rest, b, target, before)
        _describe(state, rest, b, probed)
        rate = max(1 / (rest.age[0] - WARM_UP + 1), 0.005) if rest.wait[b] == 0 else 0.0
        many, sure = 0.5 * np.log(min(width, 64) / 8), 0.5 * np.log(min(rest.count[b], 640) / 320)
        loud, share = _log(level[b]), _log(N_BANDS * size[b] / all_bands)
        for i in range(features.shape[1]):
            for slot, g in ((12, FAST), (13, ABOVE), (14, BELOW)):  # what is usual at this rank
                features[b, i, slot] += rate * (features[b, i, g] - features[b, i, slot])
            features[b, i, 15] = 1 / (1 + i) if i < k else -1.0
            features[b, i, 16], features[b, i, 17] = many, sure
            features[b, i, 18], features[b, i, 19] = loud, share
    learn_rest(rest, state.cov, level)
    return True
