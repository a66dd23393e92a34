"""The equations of docs/wiener-net.md in plain numpy, to test the kernels and the torch loss against.

They end at (12), and the baseline is given, since the rest is no part of a model.
Every array begins with the bands.
"""

import numpy as np

from rtclean.methods.wiener import spec
from rtclean.methods.wiener.baseline import FAST_BAND
from rtclean.methods.wiener.removal import NEGLIGIBLE
from rtclean.methods.wiener.spec import FAST, LONG, N_BANDS, RECENT


def log(power):
    return spec.LOG_SCALE * np.log(np.minimum(power, spec.LOUDEST) + spec.LOG_FLOOR)


def diagonal(a):
    return np.diagonal(a, axis1=-2, axis2=-1)


def as_diagonal(values):
    return values[..., None] * np.eye(values.shape[-1])


def regularised(cov, values_learnt):
    """(3)"""
    share = spec.LEAST_SHRINKAGE + spec.SHRINKAGE * (len(cov) / (len(cov) + values_learnt)) ** 2
    return cov + np.diag(share * diagonal(cov) + spec.RIDGE * diagonal(cov).mean())


def kept_share(q):
    """(10), for (bands, n, n)."""
    knees, shares = (np.array(values)[..., None, None] for values in (spec.KNEES, spec.SHARES))
    return (shares * np.linalg.inv(np.eye(q.shape[-1]) + q / knees)).sum(0)


class Reference:
    def __init__(self, bank, width, n_eeg):
        self.bank, self.width, self.n_eeg, self.k = bank, width, n_eeg, min(width, spec.MOST_DIRECTIONS)
        self.n_loud = self.k - spec.N_BRAIN * (width > self.k)
        self.filters = np.tile(
            np.random.default_rng(spec.SEED).standard_normal((self.k, width)), (N_BANDS, 1, 1)
        )
        self.usual = np.zeros((N_BANDS, self.k + (width > self.k), 3))
        self.calm_looks, self.level, self.hops = np.zeros(N_BANDS), np.ones(N_BANDS), 0

    def start(self, cov):
        self.memories = np.stack([cov] * 3, axis=1)

    def analyse(self, window, inverse):
        """(1), (2), (4) and the level of (6), for a window without its DC level."""
        self.bands = self.bank.bands @ window
        self.projections = self.bank.projections @ window[: self.bank.projections.shape[2]]
        cov = self.projections.mT @ self.projections
        now = diagonal(inverse @ cov).mean(1)[:, None, None]
        for g, rate in (FAST, spec.FAST_RATE), (RECENT, spec.RECENT_RATE):
            self.memories[:, g] += rate * (np.minimum(1, spec.LOUDEST / now) * cov - self.memories[:, g])
        if self.hops % 2:
            rate = 2 / min(self.hops + spec.LONG_HOPS[0], spec.LONG_HOPS[1])
            capped = np.minimum(1, spec.LOUDEST_LONG / now) * cov
            self.memories[:, LONG] += rate * (capped - self.memories[:, LONG])
        self.level += spec.FAST_RATE * (np.minimum(now, spec.LOUDEST).ravel() - self.level)
        self.hops += 1

    def candidates(self, cov):
        """(5): (bands, N_CANDIDATES, C, C)."""
        size, both = diagonal(cov).sum(1)[:, None, None], self.memories[:, FAST] + self.memories[:, RECENT]
        b = np.arange(N_BANDS)
        steps = b[None] - b[:, None]
        above = spec.NEAR * spec.FAR ** (steps - 1.0) * (steps > 0)
        above[-1, -1] = spec.NEAR  # the top band stands in for the one above it
        beside = [size * np.tensordot(weights, both / size, 1) for weights in (above, above[::-1, ::-1])]
        alone = as_diagonal(np.maximum(diagonal(both / 2 - cov), spec.LEAST_ALONE * diagonal(cov)))
        return np.concatenate([self.memories, np.stack([*beside, alone], axis=1)], axis=1)

    def track(self, cov, inverse, floor):
        """(7). Returns each direction's overlap with the one that it replaces."""
        before, n, floor = self.filters, self.n_loud, as_diagonal(floor)
        target = np.tensordot([1, 1, spec.TRACKED_LONG], self.memories, (0, 1)) + spec.TRACKED_FLOOR * floor
        loud = before[:, :n] @ target
        brain = before[:, n:] @ cov * (np.arange(self.width) < self.n_eeg) + before[:, n:] @ floor
        filters = np.concatenate([loud @ inverse, brain], axis=1)
        patterns = np.concatenate([loud, brain @ (cov + floor)], axis=1)
        for i in range(self.k):
            for j in range(i):
                overlap = (filters[:, i] * patterns[:, j]).sum(1, keepdims=True)
                filters[:, i] -= overlap * filters[:, j]
                patterns[:, i] -= overlap * patterns[:, j]
            size = np.sqrt((filters[:, i] * patterns[:, i]).sum(1, keepdims=True))
            filters[:, i], patterns[:, i] = filters[:, i] / size, patterns[:, i] / size
        self.filters, self.patterns = filters, patterns
        return (before * patterns).sum(2)

    def features(self, cov, inverse, floor, learnt, calm, loud):
        """(8): (bands, entries, N_FEATURES)."""
        k, n_eeg, wide = self.k, self.n_eeg, self.width > self.k
        candidates, stayed = self.candidates(cov), self.track(cov, inverse, floor)
        self.tracked = self.filters[:, None] @ candidates @ self.filters[:, None].mT
        power = diagonal(self.tracked).mT
        total = power.sum(1)
        self.scale = np.c_[np.ones((N_BANDS, 2)), total[:, :LONG].mean(1, keepdims=True) / total[:, LONG:]]
        self.scale[:, : LONG + 1] *= np.exp(loud[FAST_BAND:].mean() ** 2 * np.array([-1, -1, 1]))
        remainder = np.maximum(diagonal(inverse[:, None] @ candidates).sum(2) - total, 0)
        self.power = np.concatenate([power, remainder[:, None] / (self.width - k)], axis=1) if wide else power

        out = np.zeros((*self.power.shape[:2], spec.N_FEATURES))
        out[..., : spec.N_CANDIDATES] = log(self.power)
        out[..., spec.NOW] = out[..., spec.NEXT] = out[..., FAST]
        hops = np.square(self.filters @ self.projections.mT).reshape(N_BANDS, k, 2, -1).sum(3)
        own = out[:, :k]
        own[..., [spec.NOW, spec.NEXT]] = log(2 * hops)
        per_channel, at_rest = 1 / (diagonal(cov) + floor), diagonal(cov)[:, :n_eeg].sum(1, keepdims=True)
        spread = self.patterns**2 * per_channel[:, None]
        on_eeg = np.square(self.patterns[..., :n_eeg]).sum(2) / at_rest
        own[..., spec.ON_EEG] = log(spec.ON_EEG_GAIN * on_eeg)
        own[..., spec.EEG_EXCESS] = log(on_eeg * (power[..., FAST] + power[..., RECENT]))
        own[..., spec.ON_REFS] = spread[..., n_eeg:].sum(2) / spread.sum(2)
        own[..., spec.FOCUS] = spread.max(2) / spread.sum(2)
        own[..., spec.TURN] = spec.TURN_GAIN * (1 - np.minimum(1, stayed**2))
        self.calm_looks += calm
        rate = np.maximum(1 / (self.calm_looks + 1), spec.USUAL_RATE) * calm
        self.usual += rate[:, None, None] * (out[..., [FAST, spec.ABOVE, spec.BELOW]] - self.usual)
        out[..., [spec.USUAL, spec.USUAL_ABOVE, spec.USUAL_BELOW]] = self.usual
        ranks = [1 / (1 + i) for i in range(self.n_loud)]
        out[..., spec.RANK] = ranks + wide * ([spec.BRAIN_RANK] * spec.N_BRAIN + [spec.REMAINDER_RANK])
        size, eeg = diagonal(cov).sum(1), diagonal(self.memories)[..., :n_eeg]
        of_band = {
            spec.N_CHANNELS: np.full(N_BANDS, min(self.width, spec.MOST_CHANNELS) / spec.USUAL_CHANNELS),
            spec.EXPERIENCE: np.minimum(learnt, spec.MOST_EXPERIENCE) / spec.USUAL_EXPERIENCE,
            spec.LEVEL: self.level,
            spec.SHARE: size / size.mean(),
            spec.EEG_FAST: eeg[:, FAST].sum(1) / at_rest[:, 0],
            spec.EEG_RECENT: eeg[:, RECENT].sum(1) / at_rest[:, 0],
            spec.EEG_PEAK: (eeg[:, FAST] * per_channel[:, :n_eeg]).max(1),
        }
        for slot, value in of_band.items():
            out[..., slot] = log(value)[:, None]
        out[..., spec.LOUD_SHARE] = loud[:, None] ** 2
        out[..., spec.LOOK_AHEAD] = min((self.bank.lag + 1) / self.bank.hop, 3) - 2
        return out

    def operator(self, verdict, strength=1.0):
        """(9), (10): (bands, C, C), by which a band is multiplied to give its artifact."""
        k, eye = self.k, np.eye(self.k)
        weight = np.exp(verdict[:, -1]) * self.scale
        sure = strength**1.5 / (strength + np.exp(-verdict[:, :-1, 0]))
        alone = np.exp(verdict[:, :-1, 1]) * (self.power[..., RECENT] + 1)
        total = sure**2 * (alone + np.einsum("bkg,bg->bk", self.power, weight))
        a = np.einsum("bg,bgij,bi,bj->bij", weight, self.tracked, sure[:, :k], sure[:, :k])
        a = a * (1 - eye) + as_diagonal((1 + spec.LOADING) * total[:, :k])
        shared = 1 - kept_share(total[:, -1:, None]) if self.width > k else 0
        active = (total.max(1) >= NEGLIGIBLE)[:, None, None]
        self.kept = kept_share(active * a)
        operator = self.filters.mT @ ((1 - shared) * eye - self.kept) @ self.patterns
        return (operator + shared * np.eye(self.width)) * active

    def artifact(self, old, new):
        """(11): (hop, C)."""
        fade = np.minimum(1, (2 * np.arange(self.bank.hop) + 1) / self.bank.hop)[:, None]
        return (fade * (self.bands @ new) + (1 - fade) * (self.bands @ old)).sum(0)

    def limited_artifact(self, operator, verdict, strength=1.0):
        """(12): (hop, C)."""
        left = self.bands - self.bands @ operator
        weights = np.minimum(
            strength * np.exp(verdict[:, : self.k, 2:3]) / self.k, spec.MOST_LIMIT / self.k**0.5
        )
        gain = 1 / np.maximum(1, np.square(self.bands @ self.filters.mT @ self.kept) @ weights)
        return (self.bands - gain * left).sum(0)
