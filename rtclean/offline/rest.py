"""Finds a recording's calm moments, and joins them into a signal from which a method can learn rest."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from rtclean.offline.spool import Spool

PIECE_S = 1.0
FADE_S = 0.2
MIN_PIECES, MAX_PIECES = 2, 25  # about 2 s and 20 s, once they are joined
MAX_CANDIDATES = 600  # spread over a longer recording, so that time and memory do not grow with it
# Drift, blinks and muscle. Drift would hide a blink if they shared a band. Alpha is left out.
BANDS_HZ = ((0.0, 2.0), (2.0, 7.0), (20.0, np.inf))
CALM_SHARE = 0.1  # at least so much of a recording is taken to be rest
SPREADS = (4.0, 3.0, 2.0)  # in each band, ordinary rest has up to so many times the power of that share
MIN_RMS_UV = 1.0  # an electrode that gives less is not on the head


def calm_pieces(signal: Spool, faulty: Spool, sfreq: float, centre: bool) -> list[np.ndarray]:
    """Pieces of ordinary rest, each (samples, channels) in µV, from all over `signal`; none if too few.

    `centre` takes each piece's mean off, for a signal that still has its DC levels.
    """
    size = round(PIECE_S * sfreq)

    def read(start: int) -> np.ndarray:
        piece = signal.read(start, size)
        return piece - piece.mean(axis=0) if centre else piece

    starts, powers, broken = [], [], []
    for start in spread(np.arange(len(signal) // size), MAX_CANDIDATES) * size:
        piece = read(start)
        dead = faulty.read(start, size).any(axis=0) | (piece.std(axis=0) < MIN_RMS_UV)
        if not dead.all():
            starts.append(start)
            powers.append(band_powers(piece, sfreq))
            broken.append(dead)
    if len(starts) < MIN_PIECES:
        return []
    chosen = np.array(starts)[calm(np.array(powers), np.array(broken))]
    if len(chosen) < MIN_PIECES:
        return []
    return [read(start) for start in spread(chosen, MAX_PIECES)]


def joined(pieces: Sequence[np.ndarray], sfreq: float, fade_s: float = FADE_S) -> np.ndarray:
    """One after another. Each fades into the next, with no step and no dip in power."""
    size = round(fade_s * sfreq)
    angle = np.linspace(0, np.pi / 2, size)[:, None]
    parts = [pieces[0]]
    for piece in pieces[1:]:
        last = parts.pop()
        parts += [last[:-size], np.cos(angle) * last[-size:] + np.sin(angle) * piece[:size], piece[size:]]
    return np.concatenate(parts)


def band_powers(piece: np.ndarray, sfreq: float) -> np.ndarray:
    """(samples, channels) -> (bands, channels) in µV²."""
    power = fft.dct(piece, axis=0, norm="ortho") ** 2 / len(piece)
    freqs = np.arange(len(piece)) * sfreq / 2 / len(piece)
    return np.array([power[(low <= freqs) & (freqs < high)].sum(axis=0) for low, high in BANDS_HZ]) + 1e-12


def calm(powers: np.ndarray, broken: np.ndarray) -> np.ndarray:
    """(pieces, bands, channels) and (pieces, channels) -> the numbers of the calm pieces."""
    # A channel that is broken most of the time must not rule out every piece.
    working = broken.mean(axis=0) < 0.5
    usable = np.flatnonzero(~broken[:, working].any(axis=1))
    if not working.any() or not len(usable):
        return usable[:0]
    powers = powers[usable][:, :, working]
    # An artifact may reach only one channel, so a piece is as loud as its loudest.
    loudest = (powers / _low(powers)).max(axis=2)
    loudness = (loudest / _low(loudest) / SPREADS).max(axis=1)
    return usable[loudness <= max(1.0, float(_low(loudness)))]


def _low(values: np.ndarray) -> np.ndarray:
    """What the calmest share of the pieces, along the first axis, stays under."""
    return np.quantile(values, CALM_SHARE, axis=0, method="lower")


def spread(items: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of them, evenly spaced."""
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]
