"""How far a method's output must be from the true EEG, in a recording where that is not known.

The input is brain plus artifact. For each piece, band and channel, the powers of the two are estimated
from the uncleaned signal alone. The triangle inequality then gives two lower bounds on the error:

    |output - brain| >= | |input - output| - |artifact| |   it took too much away, or too little
    |output - brain| >= | |output| - |brain| |              it left too much, or too little

Where there is no artifact, the first is simply the change that the method made.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy import fft, ndimage, signal

from rtclean.evaluation.measures import TINY, Pieces

EDGES_HZ = (0.0, 4.0, 8.0, 14.0, 25.0)  # where each band begins
SLOW, THETA, ALPHA, BETA, FAST = range(len(EDGES_HZ))
FEWEST_QUIET = 6  # pieces
USUAL_SPREAD = 2.0  # brain power often reaches this many times its mean, so less is not called artifact
TAIL_S = 0.35  # a slow artifact fades by 1/e in this time, mostly as the ringing of a 1 Hz high-pass
# Brain power falls with frequency, and muscle's does not. The ratios are of median densities.
HIGH_HZ, LOW_HZ, MUSCLE_RATIO, BRAIN_RATIO = (25, 70), (5, 20), 0.5, 0.1
MUSCLE_HZ = (0, 1, 3, 11, 75)  # how many hertz of each band steady muscle fills at its full density


def band_powers(x: np.ndarray, pieces: Pieces, sfreq: float) -> np.ndarray:
    """(pieces, bands, channels) in µV². The bands sum to a piece's mean square."""
    powers = np.empty((len(pieces), len(EDGES_HZ), x.shape[1]))
    for k, piece in enumerate(pieces):
        size = piece.stop - piece.start
        bands = np.digitize(np.arange(size) * sfreq / 2 / size, EDGES_HZ) - 1
        powers[k] = np.eye(len(EDGES_HZ))[bands].T @ fft.dct(x[piece], axis=0, norm="ortho") ** 2 / size
    return powers


@dataclass(frozen=True)
class CalmSignal:
    """What the uncleaned signal says of itself. Powers are (pieces, bands, channels)."""

    before: np.ndarray
    sfreq: float
    during: Pieces
    brain: np.ndarray  # in the pieces `during`
    artifact: np.ndarray
    quiet: Pieces  # the quieter half of the pieces between artifacts
    quiet_seconds: float  # without the weakest artifacts, where those had to stand in
    quiet_brain: np.ndarray
    leftover: np.ndarray  # the most artifact that they may still hold
    tense: np.ndarray  # (channels,) bool: those that have the spectrum of muscle even there

    def errors(self, x: np.ndarray) -> np.ndarray:
        """For each piece in an artifact, the least RMS error over the brain's RMS. Zeros score about 1."""
        taken, left = (np.sqrt(band_powers(y, self.during, self.sfreq)) for y in (self.before - x, x))
        least = np.maximum(np.abs(taken - np.sqrt(self.artifact)), np.abs(left - np.sqrt(self.brain)))
        return _relative(least**2, self.brain)

    def harms(self, x: np.ndarray) -> np.ndarray:
        """For each quiet piece, the RMS of the change that no artifact explains, over the brain's RMS."""
        taken = np.sqrt(band_powers(self.before - x, self.quiet, self.sfreq))
        return _relative(np.maximum(taken - np.sqrt(self.leftover), 0) ** 2, self.quiet_brain)


def baseline(
    before: np.ndarray, sfreq: float, found: np.ndarray, during: Pieces, between: Pieces
) -> CalmSignal:
    """`found` is true in artifacts. With hardly a piece between them, the weakest stand in."""
    loud = band_powers(before, during, sfreq)
    enough = len(between) >= min(FEWEST_QUIET, len(during))
    calm = [*between] if enough else [*between, *during]
    powers = band_powers(before, calm, sfreq)
    chosen = _quietest(powers, 1 / 2 if enough else 1 / 5)
    quiet, powers = [calm[k] for k in chosen], powers[chosen]
    seconds = sum(piece.stop - piece.start for piece in quiet if piece in between) / sfreq
    usual = powers.sum(axis=0) / max(1, len(quiet))
    muscle, tense = _steady_muscle(before, quiet, sfreq)
    muscle = np.minimum(muscle, 0.9 * usual)
    usual -= muscle
    leftover = _above(powers, usual) + muscle
    leftover[:, SLOW] += _tails(before, sfreq, found, quiet, usual[SLOW])
    artifact = np.maximum(_above(loud, usual), np.minimum(muscle, 0.9 * loud))
    brain = np.maximum(powers - muscle, np.minimum(powers, usual))
    return CalmSignal(
        before,
        sfreq,
        during,
        loud - artifact,
        artifact,
        quiet,
        seconds,
        brain,
        np.minimum(leftover, powers),
        tense,
    )


def _relative(error: np.ndarray, brain: np.ndarray) -> np.ndarray:
    return np.sqrt(error.sum(axis=(1, 2)) / (brain.sum(axis=(1, 2)) + TINY))


def _quietest(powers: np.ndarray, share: float) -> np.ndarray:
    """The pieces least likely to hold an artifact that was missed, in order. Alpha has no say."""
    sizes = powers.sum(axis=2)
    ranks = np.argsort(np.argsort([sizes[:, SLOW] + sizes[:, THETA], sizes[:, FAST]])).max(axis=0)
    return np.sort(np.argsort(ranks, kind="stable")[: ceil(share * len(powers))])


def _above(powers: np.ndarray, usual: np.ndarray) -> np.ndarray:
    return (powers - usual) * (powers > USUAL_SPREAD * usual)


def _steady_muscle(x: np.ndarray, pieces: Pieces, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Tension that never lets up, and so is told by its spectrum alone.

    Its power, (bands, channels), and the channels that it dominates.
    """
    size, width = round(sfreq), x.shape[1]
    top = min(HIGH_HZ[1], int(0.45 * size))
    if not pieces or top < HIGH_HZ[0] + 10:
        return np.zeros((len(EDGES_HZ), width)), np.zeros(width, bool)
    each = [signal.periodogram(x[piece], sfreq, "hann", size, axis=0)[1][:top] for piece in pieces]
    density = np.mean(each, axis=0)  # in bins of 1 Hz
    high, low = (np.median(density[slice(*band)], axis=0) for band in (HIGH_HZ, LOW_HZ))
    return np.outer(MUSCLE_HZ, np.maximum(high - BRAIN_RATIO * low, 0)), high > MUSCLE_RATIO * low


def _tails(x: np.ndarray, sfreq: float, found: np.ndarray, pieces: Pieces, usual: np.ndarray) -> np.ndarray:
    """(pieces, channels) in µV²: the most that is left in each of the slow artifacts just before it."""
    tails = np.zeros((len(pieces), x.shape[1]))
    for k, piece in enumerate(pieces):
        past = np.arange(max(0, piece.start - round(6 * TAIL_S * sfreq)), piece.start)
        slow = ndimage.uniform_filter1d(x[past], ceil(sfreq / 10), axis=0)
        fading = found[past] * np.exp((past - piece.start) / sfreq / TAIL_S)
        peaks = (np.abs(slow) - USUAL_SPREAD * np.sqrt(usual)) * fading[:, None]
        tails[k] = peaks.max(axis=0, initial=0) ** 2
    return tails
