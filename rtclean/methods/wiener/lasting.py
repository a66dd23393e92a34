"""Reviews the baseline: after a bad start, and whenever the signal stays louder than it.

A lasting excess is judged by its looks and not by its length. Muscle is broad and fast, eyes are slow and on
few electrodes, and steps repeat. The baseline is kept through those, however long they last. Anything else is
a new state of the brain or of the amplifier, and is adopted.
"""

from enum import Enum, auto

import numpy as np

from rtclean.methods.wiener.analysis import Analysis
from rtclean.methods.wiener.baseline import ALPHA, BLOCK, FAST_BAND, WARM_UP, Baseline
from rtclean.methods.wiener.level import HISTORY, Level, recent_means
from rtclean.methods.wiener.spec import HOPS_PER_S, LONG, N_BANDS
from rtclean.methods.wiener.subspace import Subspace

PIECE, OPENING, CHECK_EVERY = 8, 384, 16  # hops: a quarter of a second, 12 s and half a second
CALM_QUANTILE = 0.3
# The bands that show eyes and movement, and those that show muscle. Alpha may swing as it likes.
# Each has the rise over the calm quantile that makes a piece loud, and the one that makes a baseline wrong.
SIGNS = ((slice(0, ALPHA), 14.0, 3.0), (slice(FAST_BAND, N_BANDS), 5.0, 2.0))

CALM_SHARE = 0.15  # a block with fewer calm hops is loud throughout
ADOPT_AFTER, ADOPT_RATE = 2, 0.6  # loud blocks in a row; how far each then moves the baseline
# Muscle raises a channel's fast bands by MUSCLE_RISE. Their excess is MUSCLE_SIZE of its power at rest and
# MUSCLE_SHARE of its whole excess, and per Hz it is MUSCLE_SLOPE of the excess in the band below.
MUSCLE_RISE, MUSCLE_SIZE, MUSCLE_SHARE, MUSCLE_SLOPE = 2.5, 0.25, 0.05, 0.4
EYE_RISE, EYE_FOCUS = 25.0, 6.0  # of a channel's slowest band: against rest, and against the median channel
SLOW_RISE = 16.0  # of the slowest band as a whole: more than drowsiness gives
BRAIN_RISE = 60.0  # of the whole power: more than closing the eyes gives
MIN_EEG_UV = 2.0  # a baseline under this RMS may be the amplifier's noise, from before the cap was on
RHYTHM_PEAK = 1.0  # a rhythm's excess per Hz, against the slowest band's
EVEN_SPECTRUM, EVEN_SCALP = 3.0, 2.0  # a change of gain raises all bands and directions within these factors
ANCHOR_AFTER = 6  # blocks, after which the anchor, a copy of the baseline, begins to lag
ANCHOR_DOWN, ANCHOR_UP = 0.3, 0.002  # how far it then follows the baseline in each block
UNSURE_AFTER = 9  # blocks
# A tense channel's power per Hz above 24 Hz is RISING times that below, or SHALLOW times and large as well.
RISING, SHALLOW, LARGE_UV = 1.4, 0.12, 11.0
MIN_PERIOD, MAX_PERIOD = 9, 48  # hops: from 3.5 repeats a second, which is slower than any flicker, to 0.7
REPEATS = 0.6  # the correlation one period apart, in a wave that repeats
REPEATING_SHARE = 0.2  # the least share of the signal's power in such a wave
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


class Cause(Enum):
    RHYTHM = auto()
    SLOWING = auto()
    GAIN = auto()
    MUSCLE = auto()
    EYES = auto()
    REPEATING = auto()
    UNKNOWN = auto()


# What a loud block counts towards ADOPT_AFTER. An artifact can pass for slowing or a new gain for a moment.
VOTES: dict[Cause | None, float] = {Cause.RHYTHM: 1.0, Cause.SLOWING: 0.5, Cause.GAIN: 0.5}


def classify(power: np.ndarray, usual: np.ndarray, whitened: np.ndarray, widths: np.ndarray) -> Cause:
    """`power` and `usual` are (bands, EEG channels); `whitened` is each band's level, `widths` its Hz."""
    ratio = power / usual
    excess = power - usual
    overall = power.sum(1) / usual.sum(1)
    even = overall[1:].max() < EVEN_SPECTRUM * overall[1:].min()
    if even and np.abs(np.log(whitened / overall)[ALPHA:]).max() < np.log(EVEN_SCALP):
        return Cause.GAIN
    rms_before, rms_now = (np.sqrt(np.median(x.sum(0))) for x in (usual, power))
    if rms_before < MIN_EEG_UV and rms_now > 2 * MIN_EEG_UV and not looks_tense(power, widths):
        return Cause.GAIN
    per_hz = excess / widths[:, None]
    broad = np.sort(ratio[FAST_BAND:], axis=0)[1] > MUSCLE_RISE  # two bands of three: no flicker response
    flat = per_hz[FAST_BAND] > MUSCLE_SLOPE * per_hz[FAST_BAND - 1]  # not the skirt of a large slow wave
    large = excess[FAST_BAND:].sum(0) > np.maximum(MUSCLE_SIZE * usual.sum(0), MUSCLE_SHARE * excess.sum(0))
    if (broad & flat & large).any():
        return Cause.MUSCLE
    if per_hz[1:].sum(1).max() > RHYTHM_PEAK * per_hz[0].sum():
        return Cause.RHYTHM if power.sum() < BRAIN_RISE * usual.sum() else Cause.UNKNOWN
    if ratio[0].max() > max(EYE_RISE, EYE_FOCUS * np.median(ratio[0])):
        return Cause.EYES
    return Cause.UNKNOWN if overall[0] > SLOW_RISE else Cause.SLOWING


def looks_tense(power: np.ndarray, widths: np.ndarray) -> bool:
    """Whether over a quarter of the channels of (bands, EEG channels) lack the falling spectrum of EEG."""
    per_hz = power / widths[:, None]
    # The lesser of two bands, since hum raises one.
    fast = np.minimum(per_hz[FAST_BAND], per_hz[FAST_BAND + 1])
    slope = 2 * fast / (per_hz[ALPHA] + per_hz[ALPHA + 1])
    size = fast * widths[FAST_BAND:].sum()
    white = per_hz[:-1].max(0) < 2 * per_hz[:-1].min(0)  # an amplifier's own noise, or a test signal
    tense = (~white & (slope > RISING)) | ((slope > SHALLOW) & (size > LARGE_UV**2))
    return bool(tense.mean() > 0.25)


def repetition_rate(means: np.ndarray, power: float) -> float:
    """Hz at which a slow wave repeats in `means` (hops, channels), or 0 if none does.

    `power` is that of the whole signal, summed over the channels.
    """
    n = len(means)
    x = means - means.mean(0)
    energy = np.cumsum(np.square(x).sum(1))
    if n < 2 * MAX_PERIOD or energy[-1] <= REPEATING_SHARE * n * power:
        return 0.0
    lags = np.arange(1, MAX_PERIOD + 2)
    products = np.fft.irfft(np.square(np.abs(np.fft.rfft(x, 2 * n, axis=0))).sum(1))[lags]
    correlation = products / np.sqrt(energy[n - 1 - lags] * (energy[-1] - energy[lags - 1]) + 1e-30)
    # The first high peak after a trough. Drift has no trough, and a faster rhythm has an earlier peak.
    after_trough = np.minimum.accumulate(correlation)[:-1] < 0
    peaks = lags[:-1][after_trough & (correlation[:-1] > np.maximum(REPEATS, correlation[1:]))]
    if not len(peaks) or peaks[0] < MIN_PERIOD:
        return 0.0
    return HOPS_PER_S / peaks[0]


class Opening:
    """Makes sure that an artifact in the first seconds does not become part of the baseline.

    The warm-up has nothing to compare with, so it learns from all that comes. The first OPENING hops are
    therefore also kept in pieces, which are compared with each other.
    """

    def __init__(self, base: Baseline, state: Analysis, space: Subspace) -> None:
        self._base, self._state, self._space = base, state, space
        self._pieces: list[np.ndarray] = []  # each like `base.cov`
        self._powers: list[np.ndarray] = []  # their diagonals, (channels, lanes)

    def __call__(self, age: int) -> None:
        if self._base.mixed[0]:  # a channel has come or gone, so the pieces cannot be compared
            self._pieces, self._powers = [], []
            return
        if age % PIECE == 1:
            self._pieces.append(self._state.cov / PIECE)
        elif self._pieces:
            self._pieces[-1] += self._state.cov / PIECE
        if age % PIECE == 0 and self._pieces:
            self._powers.append(self._pieces[-1].diagonal().T.copy())
        if age >= WARM_UP and age % CHECK_EVERY == 0 and len(self._pieces) >= 4:
            self._correct_baseline()

    def _correct_baseline(self) -> None:
        """Replace the baseline by the mean of the calm pieces, if it is far louder than they are."""
        base = self._base
        live = np.flatnonzero(~base.dead)
        power = np.array(self._powers)[:, live] + 1e-20  # (pieces, channels, bands)
        loud = np.zeros(len(power), bool)
        for bands, rise, _ in SIGNS:
            in_bands = power[..., bands].sum(2)
            loud |= (in_bands > rise * np.quantile(in_bands, CALM_QUANTILE, axis=0)).any(1)
        calm = np.flatnonzero(~loud)
        if len(calm) < 2:
            return
        rest = power[calm].mean(0)
        learnt = base.cov[live, live]
        if any((learnt[:, bands].sum(1) > rise * rest[:, bands].sum(1)).any() for bands, _, rise in SIGNS):
            base.cov[:] = sum(self._pieces[i] for i in calm) / len(calm)
            base.learnt[:] = PIECE * len(calm)
            base.stale[:] = True
            # The network's long memories were measured against the old baseline.
            self._state.candidates[LONG] = base.cov
            self._space.calm_looks[:] = self._space.features[:] = 0


class Review:
    """Call it after each hop. `doubt` is a sentence for the user, or empty."""

    def __init__(
        self, base: Baseline, state: Analysis, space: Subspace, level: Level, widths: np.ndarray
    ) -> None:
        self._base, self._level, self._widths = base, level, widths
        self._n_eeg = state.n_eeg
        self._opening: Opening | None = Opening(base, state, space)
        self._votes = np.zeros(N_BANDS)  # for adopting each band's present level
        self._anchor = base.cov.copy()
        self._n_blocks = 0  # since the channels changed or a level was adopted
        self._n_unexplained = 0  # recent loud blocks that may be brain signal
        self._baseline_doubt = self.doubt = ""

    def __call__(self, age: int) -> None:
        if self._opening:
            self._opening(age)
            if age >= OPENING:
                self._opening = None  # frees its memory
        if age % BLOCK == 0:
            self._judge_block()

    def _judge_block(self) -> None:
        base = self._base
        self._live = np.flatnonzero(~base.dead[: self._n_eeg])
        if base.mixed[0] or not len(self._live):
            self._n_blocks = 0
            return
        self._n_blocks += 1
        loud = (base.calm < CALM_SHARE * BLOCK) & (base.age[0] > WARM_UP)
        cause, repeat_hz = self._explain_block() if loud.any() else (None, 0.0)
        self._votes = np.clip(self._votes + VOTES.get(cause, -1.0), 0, ADOPT_AFTER) * loud
        for b in np.flatnonzero(self._votes >= ADOPT_AFTER).tolist():
            self._move(b, base.block, 1.0 if cause is Cause.GAIN else ADOPT_RATE)
            base.learnt[b] = 2 * BLOCK
            base.loud[b] = self._n_blocks = 0
        power = self._power(base.cov)
        self._hold_to_anchor(power)

        ceaseless_eyes = cause is Cause.EYES and not base.calm[0]  # real blinks have gaps
        if cause in (Cause.UNKNOWN, Cause.REPEATING) or ceaseless_eyes:
            self._n_unexplained = min(self._n_unexplained + 1, UNSURE_AFTER + 2)
        else:
            self._n_unexplained = max(0, self._n_unexplained - 1)
        if self.doubt or self._n_blocks <= ANCHOR_AFTER or self._n_blocks % ANCHOR_AFTER == 0:
            self._baseline_doubt = self._doubt_baseline(power)
        if repeat_hz > FASTEST_WALK_HZ:
            self.doubt = SEIZURE
        elif self._n_unexplained > UNSURE_AFTER:
            self.doubt = self._baseline_doubt or UNSURE
        else:
            self.doubt = self._baseline_doubt

    def _explain_block(self) -> tuple[Cause, float]:
        """Why the block is loud, and the rate in Hz at which a slow wave repeats in it, or 0."""
        base = self._base
        # The trace of inverse @ block: twice the lower triangle, less the diagonal once.
        trace = 2 * np.einsum("ijb,ijb->b", base.inverse, base.block)
        trace -= (base.inverse.diagonal() * base.block.diagonal()).sum(1)
        whitened = trace[:N_BANDS] / np.count_nonzero(~base.dead) + 1e-9
        cause = classify(self._power(base.block), self._power(base.cov), whitened, self._widths)
        repeat_hz = self._repetition_rate(2 * BLOCK)
        # Steps are as narrow in frequency as a brain rhythm, and may be as even as a new gain.
        if repeat_hz and cause not in (Cause.MUSCLE, Cause.EYES):
            cause = Cause.REPEATING
        return cause, repeat_hz

    def _doubt_baseline(self, power: np.ndarray) -> str:
        if looks_tense(power, self._widths):
            return TENSE
        learning = self._base.calm[0] > BLOCK / 2
        return STEADY if learning and self._repetition_rate(HISTORY) else ""

    def _repetition_rate(self, n_hops: int) -> float:
        means = recent_means(self._level, self._base.age[0], n_hops)
        return repetition_rate(means[:, self._live], self._power(self._base.block).sum())

    def _power(self, cov: np.ndarray) -> np.ndarray:
        """(bands, live EEG channels)"""
        return cov[self._live, self._live, :N_BANDS].T + 1e-20

    def _hold_to_anchor(self, power: np.ndarray) -> None:
        """Tension that builds up slowly is learnt hop by hop. Once it adds up to muscle, it is unlearnt."""
        if self._n_blocks <= ANCHOR_AFTER:
            self._anchor[:] = self._base.cov
            return
        usual = self._power(self._anchor)
        rise = np.sort((power / usual)[FAST_BAND:], axis=0)[1].max()
        self._anchor += (ANCHOR_UP if rise > 1 else ANCHOR_DOWN) * (self._base.cov - self._anchor)
        if rise > 1.5 * MUSCLE_RISE:
            overall = power.sum(1) / usual.sum(1)
            if classify(power, usual, overall, self._widths) is Cause.MUSCLE:
                for b in range(ALPHA + 1, N_BANDS):
                    self._move(b, self._anchor, 1.0)

    def _move(self, b: int, cov: np.ndarray, rate: float) -> None:
        """Move band `b` of the baseline towards `cov`. The dead channels' correlations fade as far."""
        base = self._base
        base.cov[..., b] += rate * (cov[..., b] - base.cov[..., b])
        base.hidden[..., b] *= 1 - rate * (1 - np.eye(*cov.shape[:2]))
        base.stale[b] = True
