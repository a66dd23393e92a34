"""What is measured on a signal, (samples, channels) in µV, over pieces that last a second or less.

Powers are averaged over channels and then geometrically over pieces, so that one huge artifact does not
decide the result, and a kind of artifact that a method misses still counts.
"""

from collections.abc import Sequence
from math import ceil

import numpy as np
from scipy import fft, ndimage, signal

TINY = 1e-30
MAPE_FLOOR = 0.1  # of a channel's RMS; nearer to zero, a percentage error has no bound

BAND_STARTS_HZ = (0.0, 4.0, 8.0, 14.0, 25.0)
SLOW, THETA, ALPHA, BETA, FAST = range(len(BAND_STARTS_HZ))
MIN_QUIET_PIECES = 6
USUAL_SPREAD = 2.0  # brain power often reaches this many times its mean, so less is not called artifact
TAIL_S = 0.35  # a slow artifact fades by 1/e in this time, mostly as the ringing of a 1 Hz high-pass

# Brain power falls with frequency, and muscle's does not. The ratios are of HIGH_HZ to LOW_HZ.
HIGH_HZ = (25, 70)
LOW_HZ = (5, 20)
MUSCLE_RATIO = 0.5
BRAIN_RATIO = 0.1
MUSCLE_HZ = (0, 1, 3, 11, 75)  # how many hertz of each band steady muscle fills at its full density

Pieces = Sequence[slice]


def geometric_mean(values: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    return np.exp(np.mean(np.log(np.add(values, TINY)), axis=0))


def power(x: np.ndarray, pieces: Pieces) -> float | None:
    """µV², or None without a piece."""
    return float(geometric_mean([np.mean(x[piece] ** 2) for piece in pieces])) if pieces else None


def channel_power(x: np.ndarray, pieces: Pieces) -> np.ndarray:
    """(channels,) µV²."""
    return geometric_mean([np.mean(x[piece] ** 2, axis=0) for piece in pieces])


def frequencies(sfreq: float) -> np.ndarray:
    """Those of `spectrum` and `spectrogram`: from 1 Hz to the top of the prefilter's usual band."""
    freqs = fft.rfftfreq(round(sfreq), 1 / sfreq)[1:]
    return freqs[freqs <= min(100, 0.45 * sfreq)]


def spectrum(x: np.ndarray, pieces: Pieces, sfreq: float) -> np.ndarray:
    """(frequencies,) µV²/Hz."""
    densities = []
    for piece in pieces:
        _, density = signal.periodogram(x[piece], sfreq, "hann", nfft=round(sfreq), detrend=False, axis=0)
        densities.append(density.mean(axis=1))
    return geometric_mean(densities)[1 : 1 + len(frequencies(sfreq))]


def spectrogram(x: np.ndarray, sfreq: float) -> np.ndarray:
    """(samples,) -> (frequencies, times) in dB over 1 µV²/Hz, from a Hann window of 1 s every 125 ms."""
    size = round(sfreq)
    _, _, density = signal.spectrogram(x, sfreq, "hann", nperseg=size, noverlap=size - round(sfreq / 8))
    return 10 * np.log10(density[1 : 1 + len(frequencies(sfreq))] + TINY)


def band_powers(x: np.ndarray, pieces: Pieces, sfreq: float) -> np.ndarray:
    """(pieces, bands, channels) in µV². The bands sum to a piece's mean square."""
    powers = np.empty((len(pieces), len(BAND_STARTS_HZ), x.shape[1]))
    for k, piece in enumerate(pieces):
        size = piece.stop - piece.start
        bands = np.digitize(np.arange(size) * sfreq / 2 / size, BAND_STARTS_HZ) - 1
        in_band = np.eye(len(BAND_STARTS_HZ))[bands].T  # (bands, coefficients)
        powers[k] = in_band @ fft.dct(x[piece], axis=0, norm="ortho") ** 2 / size
    return powers


def relative_errors(x: np.ndarray, truth: np.ndarray, pieces: Pieces) -> np.ndarray:
    """For each piece, RMS(x - truth) / RMS(truth). An output of zeros scores 1."""
    return np.array([np.linalg.norm(x[p] - truth[p]) / (np.linalg.norm(truth[p]) + TINY) for p in pieces])


def rmse_mape_r2(x: np.ndarray, truth: np.ndarray, pieces: Pieces) -> tuple[float, float, float]:
    """Over all of the pieces together. RMSE is in µV, and MAPE in percent."""
    expected = np.concatenate([truth[piece] for piece in pieces])
    error = np.concatenate([x[piece] for piece in pieces]) - expected
    large = np.abs(expected) > MAPE_FLOOR * np.sqrt(np.mean(expected**2, axis=0))
    mse = float(np.mean(error**2))
    mape = 100 * float(np.mean(np.abs(error[large] / expected[large])))
    return mse**0.5, mape, 1 - mse / float(expected.var(axis=0).mean() + TINY)


class CalmSignal:
    """Bounds a method's error in a recording whose true EEG is not known.

    The input is brain plus artifact. For each piece, band and channel, the powers of the two are estimated
    from the uncleaned signal alone. The triangle inequality then gives two lower bounds on the error:

        |output - brain| >= | |input - output| - |artifact| |   the method took too much, or too little
        |output - brain| >= | |output| - |brain| |              the method left too much, or too little

    Where there is no artifact, the first bound is simply the change that the method made.

    Attributes:
        before: The uncleaned signal.
        quiet: The quieter half of the pieces between artifacts. Without those, the weakest artifacts.
        quiet_seconds: How much of `quiet` lies between artifacts.
        tense: (channels,) bool: the channels that have the spectrum of muscle even in `quiet`.
    """

    def __init__(
        self, before: np.ndarray, sfreq: float, artifacts: np.ndarray, during: Pieces, between: Pieces
    ) -> None:
        """`artifacts` is a (samples,) mask. The pieces `during` lie in it, and those `between` do not."""
        self.before = before
        self._sfreq = sfreq
        self._during = during
        if len(between) >= min(MIN_QUIET_PIECES, len(during)):
            self.quiet = self._quietest(between, share=1 / 2)
        else:
            self.quiet = self._quietest([*between, *during], share=1 / 5)
        self.quiet_seconds = sum(piece.stop - piece.start for piece in self.quiet if piece in between) / sfreq

        # From here on, powers are (pieces, bands, channels) or (bands, channels), in µV².
        quiet = band_powers(before, self.quiet, sfreq)
        usual = quiet.sum(axis=0) / max(1, len(quiet))
        muscle, self.tense = self._steady_muscle()
        muscle = np.minimum(muscle, 0.9 * usual)
        usual -= muscle
        leftover = _excess(quiet, usual) + muscle
        leftover[:, SLOW] += self._tails(artifacts, usual[SLOW])
        self._quiet_artifact = np.minimum(leftover, quiet)  # the most that the quiet pieces may still hold
        self._quiet_brain = np.maximum(quiet - muscle, np.minimum(quiet, usual))

        loud = band_powers(before, during, sfreq)
        self._artifact = np.maximum(_excess(loud, usual), np.minimum(muscle, 0.9 * loud))
        self._brain = loud - self._artifact

    def errors(self, x: np.ndarray) -> np.ndarray:
        """For each piece in an artifact, the bound on the RMS error, over the brain's RMS."""
        taken = np.sqrt(band_powers(self.before - x, self._during, self._sfreq))
        left = np.sqrt(band_powers(x, self._during, self._sfreq))
        bound = np.maximum(np.abs(taken - np.sqrt(self._artifact)), np.abs(left - np.sqrt(self._brain)))
        return _relative_rms(bound**2, self._brain)

    def harms(self, x: np.ndarray) -> np.ndarray:
        """For each quiet piece, the RMS of the change that no artifact explains, over the brain's RMS."""
        taken = np.sqrt(band_powers(self.before - x, self.quiet, self._sfreq))
        unexplained = np.maximum(taken - np.sqrt(self._quiet_artifact), 0)
        return _relative_rms(unexplained**2, self._quiet_brain)

    def _quietest(self, pieces: Pieces, share: float) -> Pieces:
        """The pieces least likely to hold an artifact that was missed. Alpha is brain, so it is left out."""
        powers = band_powers(self.before, pieces, self._sfreq).sum(axis=2)
        ranks = np.argsort(np.argsort([powers[:, SLOW] + powers[:, THETA], powers[:, FAST]]))
        chosen = np.argsort(ranks.max(axis=0), kind="stable")[: ceil(share * len(pieces))]
        return [pieces[k] for k in sorted(chosen)]

    def _steady_muscle(self) -> tuple[np.ndarray, np.ndarray]:
        """The power of constant tension, which only its flat spectrum reveals, and the channels it fills."""
        size = round(self._sfreq)  # gives bins of 1 Hz
        n_channels = self.before.shape[1]
        top = min(HIGH_HZ[1], int(0.45 * size))
        if not self.quiet or top < HIGH_HZ[0] + 10:
            return np.zeros((len(BAND_STARTS_HZ), n_channels)), np.zeros(n_channels, bool)
        spectra = (signal.periodogram(self.before[p], self._sfreq, "hann", size, axis=0) for p in self.quiet)
        density = np.mean([values[:top] for _, values in spectra], axis=0)
        high = np.median(density[slice(*HIGH_HZ)], axis=0)
        low = np.median(density[slice(*LOW_HZ)], axis=0)
        return np.outer(MUSCLE_HZ, np.maximum(high - BRAIN_RATIO * low, 0)), high > MUSCLE_RATIO * low

    def _tails(self, artifacts: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """(pieces, channels): the most power that earlier slow artifacts leave in each quiet piece."""
        tails = np.zeros((len(self.quiet), self.before.shape[1]))
        for k, piece in enumerate(self.quiet):
            past = np.arange(max(0, piece.start - round(6 * TAIL_S * self._sfreq)), piece.start)
            slow = ndimage.uniform_filter1d(self.before[past], ceil(self._sfreq / 10), axis=0)
            fading = artifacts[past] * np.exp((past - piece.start) / self._sfreq / TAIL_S)
            peaks = (np.abs(slow) - USUAL_SPREAD * np.sqrt(usual)) * fading[:, None]
            tails[k] = peaks.max(axis=0, initial=0) ** 2
        return tails


def _excess(powers: np.ndarray, usual: np.ndarray) -> np.ndarray:
    return np.where(powers > USUAL_SPREAD * usual, powers - usual, 0)


def _relative_rms(error: np.ndarray, brain: np.ndarray) -> np.ndarray:
    return np.sqrt(error.sum(axis=(1, 2)) / (brain.sum(axis=(1, 2)) + TINY))
