"""Decides, once a block, what a lasting excess over the baseline is: by its looks and not by its length.

Muscle is broad and fast, eyes are slow and on few electrodes, and steps repeat. The baseline is kept through
those, however long they last. Anything else is a new state of the brain or of the amplifier, and is adopted.
"""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from rtclean.methods.wiener.analysis import Analysis
from rtclean.methods.wiener.baseline import ALPHA, BLOCK, FAST_BAND, WARM_UP, Baseline
from rtclean.methods.wiener.level import Level
from rtclean.methods.wiener.opening import Opening
from rtclean.methods.wiener.spec import HOPS_PER_S, N_BANDS
from rtclean.methods.wiener.subspace import Subspace

CALM_SHARE = 0.15  # a block with fewer calm hops is loud throughout
ADOPT_AFTER, ADOPT_RATE = 2, 0.6  # loud blocks in a row; how far each then moves the baseline
MUSCLE_RISE, MUSCLE_SIZE = 2.5, 0.25  # of a channel's fast bands; of their excess, against its whole power
MUSCLE_SLOPE, MUSCLE_SHARE = 0.4, 0.05  # of that excess: per Hz against the band below; of the whole excess
EYE_RISE, EYE_FOCUS = 25.0, 6.0  # of a channel's slowest band; against the median channel's
SLOW_RISE = 16.0  # of the slowest band as a whole: more than drowsiness gives
BRAIN_RISE = 60.0  # of the whole power: more than closing the eyes gives
LEAST_EEG_UV = 2.0  # a baseline under this RMS may be the amplifier's noise, from before the cap was on
RHYTHM_PEAK = 1.0  # a rhythm's excess per Hz, against the slowest band's
EVEN_SPECTRUM, EVEN_SCALP = 3.0, 2.0  # a change of gain raises all bands and directions within these factors
ANCHOR_AFTER, ANCHOR_RATES = 6, (0.3, 0.002)  # blocks; how far it follows the baseline down and up in each
UNSURE_AFTER = 9  # blocks
RISING, SHALLOW, LARGE_UV = 1.4, 0.12, 11.0  # a baseline's power per Hz above 24 Hz over that below; its RMS
PERIODS = (9, 48)  # hops: from 3.5 repeats a second, which is slower than any flicker, down to 0.7
REPEATS, REPEATING_SHARE = 0.6, 0.2  # the correlation a period apart; the least share of the signal's power
FASTEST_WALK_HZ = 2.4

TENSE = (
    "The signal has looked like muscle since cleaning began, so that much of it stays in. "
    "Have the person relax for a few seconds."
)
UNSURE = (
    "Large waves that are not muscle go on with no pause. They are being removed as movement. "
    "If they are brain signal, as in deep sleep, start the cleaning again."
)
STEADY = (
    "A slow wave has repeated steadily since cleaning began, as in walking, so that it stays in. "
    "Have the person keep still for a few seconds."
)
SEIZURE = (
    "Large waves repeat about three times a second, and may be partly removed. They can come from running "
    "or from a seizure. Check on the person, and look at the raw signal."
)


class Excess(Enum):
    RHYTHM = auto()
    SLOWING = auto()
    GAIN = auto()
    MUSCLE = auto()
    EYES = auto()
    REPEATING = auto()
    UNKNOWN = auto()


def classify(power: np.ndarray, usual: np.ndarray, whitened: np.ndarray, widths: np.ndarray) -> Excess:
    """`power` and `usual` are (bands, EEG channels); `whitened` is each band's level, `widths` its Hz."""
    ratio, excess, overall = power / usual, power - usual, power.sum(1) / usual.sum(1)
    even = overall[1:].max() < EVEN_SPECTRUM * overall[1:].min()
    if even and np.abs(np.log(whitened / overall)[ALPHA:]).max() < np.log(EVEN_SCALP):
        return Excess.GAIN
    before, now = (np.sqrt(np.median(x.sum(0))) for x in (usual, power))
    if before < LEAST_EEG_UV < now / 2 and not looks_tense(power, widths):
        return Excess.GAIN
    per_hz = excess / widths[:, None]
    broad = np.sort(ratio[FAST_BAND:], axis=0)[1] > MUSCLE_RISE  # two bands of three: no flicker response
    flat = per_hz[FAST_BAND] > MUSCLE_SLOPE * per_hz[FAST_BAND - 1]  # not the skirt of a large slow wave
    large = excess[FAST_BAND:].sum(0) > np.maximum(MUSCLE_SIZE * usual.sum(0), MUSCLE_SHARE * excess.sum(0))
    if (broad & flat & large).any():
        return Excess.MUSCLE
    if per_hz[1:].sum(1).max() > RHYTHM_PEAK * per_hz[0].sum():
        return Excess.RHYTHM if power.sum() < BRAIN_RISE * usual.sum() else Excess.UNKNOWN
    if ratio[0].max() > max(EYE_RISE, EYE_FOCUS * np.median(ratio[0])):
        return Excess.EYES
    return Excess.UNKNOWN if overall[0] > SLOW_RISE else Excess.SLOWING


def looks_tense(power: np.ndarray, widths: np.ndarray) -> bool:
    """Whether over a quarter of the channels of (bands, EEG channels) lack the falling spectrum of EEG."""
    per_hz = power / widths[:, None]
    # The lesser of two bands, since hum raises one.
    fast = np.minimum(per_hz[FAST_BAND], per_hz[FAST_BAND + 1])
    slope, size = 2 * fast / (per_hz[ALPHA] + per_hz[ALPHA + 1]), fast * widths[FAST_BAND:].sum()
    white = per_hz[:-1].max(0) < 2 * per_hz[:-1].min(0)  # an amplifier's own noise, or a test signal
    tense = (~white & (slope > RISING)) | ((slope > SHALLOW) & (size > LARGE_UV**2))
    return bool(tense.mean() > 0.25)


def repetition_rate(means: np.ndarray, power: float) -> float:
    """Hz at which a slow wave repeats in `means` (hops, channels), or 0 if none does.

    `power` is that of the whole signal, summed over the channels.
    """
    n, x = len(means), means - means.mean(0)
    energy = np.cumsum(np.square(x).sum(1))
    if n < 2 * PERIODS[1] or energy[-1] <= REPEATING_SHARE * n * power:
        return 0.0
    lags = np.arange(1, PERIODS[1] + 2)
    products = np.fft.irfft(np.square(np.abs(np.fft.rfft(x, 2 * n, axis=0))).sum(1))[lags]
    correlation = products / np.sqrt(energy[n - 1 - lags] * (energy[-1] - energy[lags - 1]) + 1e-30)
    # The first high peak after a trough. Drift has no trough, and a faster rhythm has an earlier peak.
    after_trough = np.minimum.accumulate(correlation)[:-1] < 0
    peaks = lags[:-1][after_trough & (correlation[:-1] > np.maximum(REPEATS, correlation[1:]))]
    if not len(peaks) or peaks[0] < PERIODS[0]:
        return 0.0
    return HOPS_PER_S / peaks[0]


class Review:
    """Call it after each hop. `doubt` is a sentence for the user, or empty."""

    def __init__(
        self, base: Baseline, state: Analysis, space: Subspace, level: Level, widths: np.ndarray
    ) -> None:
        self._base, self._means, self._n_eeg, self._widths = base, level.means, state.n_eeg, widths
        self._opening: Opening | None = Opening(base, state, space)
        self._loud = np.zeros(N_BANDS)  # blocks in a row that were loud, and no artifact
        self._anchor = base.cov.copy()
        self._blocks = self._unknown = 0
        self._baseline_doubt = ""
        self.doubt = ""

    def __call__(self, age: int) -> None:
        if self._opening:
            self._opening(age)
            if self._opening.over:
                self._opening = None  # frees its memory
        if age % BLOCK == 0:
            self._judge_block()

    def _judge_block(self) -> None:
        base = self._base
        self._live = np.flatnonzero(~base.dead[: self._n_eeg])
        if base.mixed[0] or not len(self._live):
            self._blocks = 0
            return
        self._blocks += 1
        loud, kind, rate = (base.calm < CALM_SHARE * BLOCK) & (base.age[0] > WARM_UP), None, 0.0
        if loud.any():
            # Twice the lower triangle, less the diagonal once.
            whitened = 2 * np.einsum("ijb,ijb->b", base.inverse, base.block)
            whitened -= (base.inverse.diagonal() * base.block.diagonal()).sum(1)
            whitened = whitened[:N_BANDS] / np.count_nonzero(~base.dead)
            kind = classify(self._power(base.block), self._power(base.cov), whitened + 1e-9, self._widths)
            rate = self._repetition_rate(2 * BLOCK)
            # Steps are as narrow in frequency as a brain rhythm, and may be as even as a new gain.
            if rate and kind not in (Excess.MUSCLE, Excess.EYES):
                kind = Excess.REPEATING
        # An artifact can pass for slowing or a new gain for a moment, so these take twice as long.
        step = 1.0 if kind is Excess.RHYTHM else 0.5 if kind in (Excess.SLOWING, Excess.GAIN) else -1.0
        self._loud = np.clip(self._loud + step, 0, ADOPT_AFTER) * loud
        for b in np.flatnonzero(self._loud >= ADOPT_AFTER).tolist():
            self._move(b, base.block, 1.0 if kind is Excess.GAIN else ADOPT_RATE)
            base.learnt[b], base.loud[b], self._blocks = 2 * BLOCK, 0, 0
        power = self._power(base.cov)
        self._hold_to_anchor(power)
        unknown = kind in (Excess.UNKNOWN, Excess.REPEATING)
        unknown |= kind is Excess.EYES and not base.calm[0]  # blinks have gaps
        self._unknown = min(self._unknown + 1, UNSURE_AFTER + 2) if unknown else max(0, self._unknown - 1)
        if self.doubt or self._blocks <= ANCHOR_AFTER or self._blocks % ANCHOR_AFTER == 0:
            self._baseline_doubt = self._doubt_baseline(power)
        if rate > FASTEST_WALK_HZ:
            self.doubt = SEIZURE
        elif self._unknown > UNSURE_AFTER:
            self.doubt = self._baseline_doubt or UNSURE
        else:
            self.doubt = self._baseline_doubt

    def _doubt_baseline(self, power: np.ndarray) -> str:
        if looks_tense(power, self._widths):
            return TENSE
        learning = self._base.calm[0] > BLOCK / 2
        return STEADY if learning and self._repetition_rate(len(self._means)) else ""

    def _repetition_rate(self, hops: int) -> float:
        age = self._base.age[0]
        recent = self._means.take(np.arange(max(0, age - hops), age), axis=0, mode="wrap")
        return repetition_rate(recent[:, self._live], self._power(self._base.block).sum())

    def _power(self, cov: np.ndarray) -> np.ndarray:
        return cov[self._live, self._live, :N_BANDS].T + 1e-20

    def _hold_to_anchor(self, power: np.ndarray) -> None:
        """Tension that builds up slowly is learnt hop by hop. Once it adds up to muscle, it is unlearnt."""
        base, usual = self._base, self._power(self._anchor)
        rise = np.sort((power / usual)[FAST_BAND:], axis=0)[1].max()
        rate = 1.0 if self._blocks <= ANCHOR_AFTER else ANCHOR_RATES[int(rise > 1)]
        self._anchor += rate * (base.cov - self._anchor)
        if rate < 1 and rise > 1.5 * MUSCLE_RISE:
            overall = power.sum(1) / usual.sum(1)
            if classify(power, usual, overall, self._widths) is Excess.MUSCLE:
                for b in range(ALPHA + 1, N_BANDS):
                    self._move(b, self._anchor, 1.0)

    def _move(self, b: int, cov: np.ndarray, rate: float) -> None:
        base = self._base
        base.cov[..., b] += rate * (cov[..., b] - base.cov[..., b])
        base.hidden[..., b] *= 1 - rate * (1 - np.eye(*cov.shape[:2]))
        base.stale[b] = True
