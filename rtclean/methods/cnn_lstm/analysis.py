"""What the network is given: several estimates of the artifact in each band, and the power that each leaves.

How a muscle reaches the references and the EEG differs from head to head, and a small network cannot work
that out from one second of signal. Least squares can, so the network only has to choose among the estimates.
A trained network depends on all of this file.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import linalg

from rtclean.methods.cnn_lstm import limits
from rtclean.methods.cnn_lstm.limits import CENTRES_HZ, FAST, SLOW

N_BANDS = len(CENTRES_HZ)
N_FITS, N_ESTIMATES = 6, 4  # the network sees what each fit leaves, and may subtract the last four
N_FEATURES = 27
NEIGHBOURS = linalg.toeplitz(np.r_[1, 0.5, np.zeros(N_BANDS - 2)])
GROUP = 8  # EEG channels that are fitted together, so that the cost grows only with their number

PAST_S = 0.5  # of a frame, before its hop
WARM_UP_S = 1.0  # a channel passes through for this long, while its resting level is first measured
FLAT_UV2 = 1e-4
OFFSET_S = 6.0  # the DC offset is the median over this long
SMOOTHING_S, BASELINE_S = 0.2, 10.0
RECENT_S, NEARBY_S, FAST_S = 0.15, 3.0, 0.5  # the memories of three guesses at the artifact's covariance
# How fast a resting level moves, in e-folds of power a second. A third of the time, the power is below it.
RISE, FALL, RISE_IN_MUSCLE = 0.12, 0.25, 0.001
ADAPT_S = 12.0  # the level moves faster at first, in case the stream began inside an artifact
FAULT = 100.0  # EEG whose power rose this many times more than any reference's teaches no pattern
RIDGE = 3.0  # times rest. A direction of the references that is weaker holds brain signal, not artifact
# With an artifact q times as strong as rest, a Wiener filter keeps 1 / (1 + q): too little power.
# A share of a gentler one brings that near the root, 1 / √(1 + q), with no eigendecomposition.
GENTLE_SHARE, GENTLE_STRENGTH = 0.33, 0.04
FALSE_START = 8.0  # at first, a resting level is at most this many times the present power
MOVING = 10.0  # times rest, in the slow bands of both the EEG and the references


@lru_cache(maxsize=16)
def band_filters(sfreq: float, past: int, hop: int, ahead: int) -> np.ndarray:
    """(bands × rows, frame): splits the hop, and its overlap with the next, into bands that add up to it.

    Each is the least-squares estimate of one triangular band of a 1/f signal, from the frame alone.
    """
    size = past + hop + ahead
    freqs = np.fft.rfftfreq(8 * size, 1 / sfreq)
    spectra = [np.interp(freqs, CENTRES_HZ, band) / (2 + freqs) for band in np.eye(N_BANDS)]
    by_lag = np.fft.irfft(spectra)[:, :size]
    rows = np.arange(past, past + hop + min(hop, ahead))
    wanted = by_lag[:, np.abs(rows[:, None] - np.arange(size))].reshape(-1, size)
    return linalg.solve(linalg.toeplitz(by_lag.sum(axis=0)), wanted.T, assume_a="pos").T.copy()


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    """A view that can be written to."""
    return np.einsum("...ii->...i", matrices)


class BandEstimates:
    """Follows one stream hop by hop. Its state is (groups, bands, ...): a group's EEG, then the refs.

    `by_eyes` numbers the EEG channels that lie near the eyes.
    """

    def __init__(
        self, sfreq: float, n_eeg: int, width: int, hop: int, ahead: int, by_eyes: Sequence[int] = ()
    ) -> None:
        self.past = round(PAST_S * sfreq)
        self._filters = band_filters(sfreq, self.past, hop, ahead)
        self._hop = hop
        self._dt = hop / sfreq
        n_groups = math.ceil(n_eeg / GROUP)
        self._n_eeg = math.ceil(n_eeg / n_groups)  # in each group; groups overlap to be of one size
        starts = np.linspace(0, n_eeg - self._n_eeg, n_groups).round().astype(int)
        eeg = starts[:, None] + np.arange(self._n_eeg)
        self._columns = np.hstack([eeg, np.tile(np.arange(n_eeg, width), (n_groups, 1))])
        # Each EEG channel's first group, and its place in it.
        self._places = np.divmod(np.unique(eeg, return_index=True)[1], self._n_eeg)
        self._by_eyes = np.isin(eeg, by_eyes)

        size = self._columns.shape[1]
        shape = (n_groups, N_BANDS, size)
        self._hops = 0
        self._means = np.zeros((round(OFFSET_S / self._dt), width))  # of the last hops
        self._age = np.zeros((n_groups, 1, size))  # seconds for which each channel has not been flat
        self._smooth = np.zeros(shape)  # the recent power
        self._level = np.full(shape, FLAT_UV2)  # the power at rest
        self._baseline = np.zeros((*shape, size))
        self._artifacts = np.zeros((3, *shape, size))
        # The recent power that each fit leaves.
        self._left = np.ones((N_FITS, n_groups, N_BANDS, self._n_eeg))

    @property
    def ready(self) -> bool:
        return bool((self._age[..., : self._n_eeg] > WARM_UP_S).any())

    @property
    def doubt(self) -> str:
        """A sentence for the user while an artifact passes for rest; otherwise empty."""
        return limits.doubt_about(self._level, self._n_eeg) if self.ready else ""

    def __call__(self, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(frame, width) -> (n_eeg, bands, N_FEATURES), and (n_eeg, bands, N_ESTIMATES, rows) in µV."""
        n = self._n_eeg
        bands = (self._filters @ self._centred(frame)).reshape(N_BANDS, -1, frame.shape[1])
        bands = np.ascontiguousarray(bands[..., self._columns].transpose(2, 0, 1, 3))
        covariance = bands.mT @ bands / bands.shape[2]
        live = frame[self.past :].var(axis=0)[self._columns][:, None] > FLAT_UV2
        level = self._follow_level(_diagonal(covariance), live)
        now, lately = _diagonal(covariance) / level, self._smooth / level
        baseline = self._follow_baseline(covariance, now, level)
        artifacts = self._follow_artifacts(covariance, now, lately, level)

        recent, nearby, fast = artifacts
        # Regression shows whether the references explain the EEG. It is only shown to the network: taken
        # away, it would put the references' own noise into the EEG, which costs decoders accuracy.
        recent_and_fast = artifacts[::2]
        among_refs = recent_and_fast[..., n:, n:].copy()
        _diagonal(among_refs)[:] += RIDGE * level[..., n:]
        regressed = bands[..., n:] @ np.linalg.solve(among_refs, recent_and_fast[..., n:, :n])
        # Wiener filters over the group, which also reach muscle that the references do not see.
        guesses = np.stack([recent, (nearby + fast) / 2, fast / 3])
        filtered = bands @ np.linalg.solve(baseline + guesses, guesses[..., :n])
        eeg = bands[..., :n]
        fits = np.concatenate([regressed, filtered, eeg[None]])  # the last turns the whole band down

        features = self._features(eeg, fits, level[..., :n], now[..., n:], lately[..., n:])
        estimates = fits[-N_ESTIMATES:]
        weaker = GENTLE_STRENGTH * guesses
        gentle = bands @ np.linalg.solve(baseline + weaker, weaker[..., :n])
        estimates[:-1] += GENTLE_SHARE * limits.along_rhythms(gentle - filtered, baseline[..., :n, :n])
        loudness = np.maximum(now, lately)
        artifact = limits.from_outside_brain(loudness, level, self._by_eyes)
        estimates *= artifact * limits.in_excess(loudness[..., :n])[..., None, None]
        estimates *= (live & (self._age > WARM_UP_S))[:, :, None, :n]
        return features.transpose(1, 3, 2, 0)[self._places], estimates.transpose(1, 4, 2, 0, 3)[self._places]

    def _centred(self, frame: np.ndarray) -> np.ndarray:
        self._means[self._hops % len(self._means)] = frame[-self._hop :].mean(axis=0)
        self._hops += 1
        means = self._means[: self._hops]
        return frame - np.partition(means, len(means) // 2, axis=0)[len(means) // 2]

    def _follow_level(self, power: np.ndarray, live: np.ndarray) -> np.ndarray:
        """Each band's power at rest. A flat stretch says nothing about it."""
        dt = self._dt * live
        self._age += dt
        share = dt / np.maximum(self._age, self._dt)
        self._smooth += (power - self._smooth) * np.maximum(share, -np.expm1(-self._dt / SMOOTHING_S))
        refs = (self._smooth / self._level)[..., self._n_eeg :].mean(axis=2)
        # However long muscle goes on, it must not become the resting level.
        muscle = refs[:, FAST].mean(axis=1) > np.maximum(4, 1.5 * refs[:, SLOW].mean(axis=1))
        rise = np.where(muscle | self._moving(), RISE_IN_MUSCLE, RISE)[:, None, None]
        move = np.where(self._smooth > self._level, rise, -FALL) * (dt + ADAPT_S * share)
        first = self._level + (power - self._level) * share
        self._level = np.where(self._age <= WARM_UP_S, first, self._level * np.exp(move))
        elapsed = self._hops * self._dt
        if elapsed < ADAPT_S:  # an early artifact is forgotten at the first calm moment
            never_flat = self._age > elapsed - self._dt / 2  # flat does not count as calm
            np.minimum(self._level, FALSE_START * self._smooth, out=self._level, where=never_flat)
        # A band may be empty, behind a low-pass or above the Nyquist frequency.
        self._level = np.maximum(self._level, 1e-4 * self._level.max(axis=1, keepdims=True) + 1e-10)
        return self._level

    def _moving(self) -> np.ndarray:
        """(groups,): whether slow waves stand out on both the EEG and the references, as in walking."""
        loudness = self._smooth / self._level
        slow = loudness[:, SLOW].mean(axis=1)
        on_both = np.minimum(slow[:, : self._n_eeg].mean(axis=1), slow[:, self._n_eeg :].mean(axis=1))
        return on_both > np.maximum(MOVING, 1.5 * loudness[:, FAST].mean(axis=(1, 2)))  # not a new gain

    def _follow_baseline(self, covariance: np.ndarray, now: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The covariance at rest: the correlation of calm hops, at the resting level."""
        mean = now.mean(axis=2)
        calm = (mean < 5) & (mean.mean(axis=1, keepdims=True) < 3.5)
        unit = covariance / (_diagonal(covariance).sum(axis=2) + 1e-12)[..., None, None]
        self._baseline += (self._dt / BASELINE_S * calm)[..., None, None] * (unit - self._baseline)
        scale = np.sqrt(level / (_diagonal(self._baseline) + 1e-12))
        baseline = self._baseline * scale[..., None] * scale[..., None, :]
        _diagonal(baseline)[:] = 1.01 * level
        return 1.3 * baseline  # the level lies below the mean

    def _follow_artifacts(
        self, covariance: np.ndarray, now: np.ndarray, lately: np.ndarray, level: np.ndarray
    ) -> np.ndarray:
        """(memories, groups, bands, width, width): guesses at the artifact's covariance.

        The last two are patterns, learnt while the references are active and scaled to their present excess.
        The fast bands hold little brain signal, so they give the clearest pattern of a muscle.
        """
        n = self._n_eeg
        recent, nearby, fast = self._artifacts
        active = np.clip((now[..., n:].mean(axis=2) - 3) / 6, 0, 1)
        active *= now[..., :n].max(axis=2) < FAULT * now[..., n:].max(axis=2)
        weight = active / (_diagonal(covariance)[..., n:].sum(axis=2) + 1e-12)
        patterns = (covariance * weight[..., None, None]).reshape(len(now), N_BANDS, -1)
        recent -= np.expm1(-self._dt / RECENT_S) * (covariance - recent)
        step = -np.expm1(-self._dt / NEARBY_S * active)[..., None, None]
        nearby += step * ((NEIGHBOURS @ patterns).reshape(nearby.shape) - nearby)
        step = -np.expm1(-self._dt / FAST_S * active[:, FAST].max(axis=1))[:, None, None, None]
        fast += step * (patterns[:, FAST].sum(axis=1).reshape(fast[:, :1].shape) - fast)

        artifacts = self._artifacts.copy()
        excess = np.maximum(((now + lately) / 2 - 1)[..., n:].sum(axis=2), 0)
        size = (_diagonal(artifacts[1:]) / level)[..., n:].sum(axis=3)
        artifacts[1:] *= (excess / (size + 1e-12))[..., None, None]
        _diagonal(artifacts)[:] *= 1 + 1e-9  # solvable even if two channels are bridged and enormous
        return artifacts

    def _features(
        self, eeg: np.ndarray, fits: np.ndarray, level: np.ndarray, refs: np.ndarray, lately: np.ndarray
    ) -> np.ndarray:
        """(N_FEATURES, groups, bands, EEG): powers in units of rest, compressed."""
        squares = np.square(eeg - fits)
        squares[-1] = np.square(eeg)  # the last fit leaves nothing, so its place holds the input
        left = squares.mean(axis=3) / level
        self._left -= np.expm1(-self._dt / SMOOTHING_S) * (left - self._left)
        third = max(1, eeg.shape[2] // 3)
        ends = squares[-1, :, :, :third].mean(axis=2) / level, squares[-1, :, :, -third:].mean(axis=2) / level
        spectrum = N_BANDS * level / level.sum(axis=1, keepdims=True)
        own = np.log(0.1 + np.concatenate([left, self._left, [*ends, spectrum]]))
        of_refs = refs.mean(axis=2), refs.max(axis=2), refs.min(axis=2), lately.mean(axis=2)
        youth = max(0.2, 10 / (self._hops * self._dt))
        constants = (np.full(refs.shape[:2], value) for value in (youth, self._n_eeg))
        shared = np.concatenate([own[:N_FITS].mean(axis=3), np.log(0.1 + np.array([*of_refs, *constants]))])
        features = np.concatenate([own, shared[..., None].repeat(self._n_eeg, axis=3)])
        return 0.4 * np.minimum(features, 12).astype(np.float32)
