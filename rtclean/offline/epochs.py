"""Cleans epochs one by one, each as if it were the first thing to happen after the same stretch of rest."""

from collections.abc import Sequence
from itertools import cycle, islice
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from rtclean.cleaner import Cleaner
from rtclean.errors import UserError
from rtclean.methods.prefilter import HUM_RATIO, INTERVAL_S, MAINS, line_power
from rtclean.offline import rest
from rtclean.offline.snapshot import Snapshot
from rtclean.settings import Settings

MIN_EPOCH_S = 0.2
MIN_TOTAL_S = 2.0
# Seconds of the lead-in: the least and the most rest, and how much of any signal follows it.
MIN_REST_S, MAX_REST_S, SHOWN_S = 6.0, 25.0, 12.0
MAX_WAIT_S = 120.0  # of more rest, for a method that is slow to get ready
MIRROR_S = 1.0
MAX_HUM_HZ = 400
# An epoch's level is DC above so many times its spread, and otherwise a slow wave, which may be an artifact.
DC_RATIO, DC_RATIO_IF_FILTERED = 1.0, 10.0


class Lesson(NamedTuple):
    """All that is kept of the training epochs. Pieces are (pieces, samples, channels) in µV."""

    calm: np.ndarray
    shown: np.ndarray  # calm or not
    hum_freqs: list[int]
    dc_ratio: float


class OneByOne:
    """Learns from some epochs, and then cleans any epoch with no memory of the others.

    Nothing is band-passed or notched, since an epoch is too short for a filter to settle.

    Args:
        settings: The method and its settings.
        sfreq: The sampling rate in Hz.
        ch_names: The EEG channels and the references.
        refs: Those of `ch_names` that are references.
        lesson: What `lesson_of` gave.
    """

    def __init__(
        self,
        settings: Settings,
        sfreq: float,
        ch_names: Sequence[str],
        refs: Sequence[str],
        lesson: Lesson,
    ) -> None:
        self._arguments = settings, sfreq, ch_names, refs, lesson
        calm, shown, self._hum_freqs, self._dc_ratio = lesson
        self._sfreq = sfreq
        self._eeg = [i for i, name in enumerate(ch_names) if name not in refs]
        self.cleaner: Cleaner = settings.changed(prefilter=False).cleaner(sfreq, ch_names, refs)
        self._lock = Lock()

        piece_s = calm.shape[1] / sfreq
        self._fade_s = min(rest.FADE_S, piece_s / 4)
        self._tail = calm[-1, -round(self._fade_s * sfreq) :]
        more_rest = cycle(calm)
        lead_in = list(islice(more_rest, max(len(calm), round(MIN_REST_S / piece_s))))
        # This shows the method the person's artifacts. With rest in between, it takes none for a new normal.
        for piece in shown:
            lead_in += [piece, next(more_rest)]
        self._learn(lead_in)
        for piece in islice(more_rest, round(MAX_WAIT_S / piece_s)):
            self._learn([piece])
            self._learnt = Snapshot(self.cleaner)
            if self.cleaner.ready and self._learnt.complete:
                return
        raise UserError(f"The method {self.cleaner.method} could not learn from these epochs.")

    def __reduce__(self) -> tuple[Any, ...]:
        """A running method cannot be copied or stored, so a copy learns again from the same pieces."""
        return type(self), self._arguments

    def clean(self, epoch: np.ndarray) -> np.ndarray:
        """(samples, len(ch_names)) in µV -> (samples, EEG channels). What is not a number stays so."""
        x = _finite(epoch)
        # Hum and DC levels would jump at the join with rest, so they are set aside.
        steady = _hum(x, self._sfreq, self._hum_freqs)
        steady += _level(x - steady, self._dc_ratio)
        x = x - steady
        # A method is late for an artifact's start, and lingers after its end. The two directions even out.
        with self._lock:
            both = self._after_rest(x) + self._after_rest(x[::-1])[::-1]
        eeg = epoch[:, self._eeg]
        return np.where(np.isfinite(eeg), both / 2 + steady[:, self._eeg], eeg)

    def _learn(self, pieces: Sequence[np.ndarray]) -> None:
        """The end is kept back, to fade into whatever comes next."""
        x = rest.joined([self._tail, *pieces], self._sfreq, self._fade_s)
        self.cleaner.process(x[: -len(self._tail)])
        self._tail = x[-len(self._tail) :]

    def _after_rest(self, x: np.ndarray) -> np.ndarray:
        """A mirror image leads up to the first sample, so that an artifact there has already been met."""
        self._learnt.restore()
        padded = np.pad(x, ((round(MIRROR_S * self._sfreq), 0), (0, 0)), "reflect")
        cleaned = self.cleaner.process(rest.joined([self._tail, padded], self._sfreq, self._fade_s))
        return np.vstack([cleaned, self.cleaner.flush()])[-len(x) :]


def lesson_of(epochs: np.ndarray, sfreq: float) -> Lesson:
    """`epochs` is (epochs, samples, channels) in µV."""
    length = epochs.shape[1]
    if length < MIN_EPOCH_S * sfreq or len(epochs) * length < MIN_TOTAL_S * sfreq:
        raise UserError(
            f"{len(epochs)} epoch(s) of {length / sfreq:.3g} s are too little to learn rest from. "
            f"It takes {MIN_TOTAL_S:g} s in all, in epochs of {MIN_EPOCH_S:g} s or more."
        )
    per_epoch = max(1, int(length / sfreq / rest.PIECE_S))
    size = length // per_epoch
    found = []
    for number in rest.spread(np.arange(len(epochs) * per_epoch), rest.MAX_CANDIDATES):
        epoch, place = divmod(number, per_epoch)
        found.append(_finite(epochs[epoch, place * size : (place + 1) * size]))
    flat = np.ptp(found, axis=1) == 0
    hum_freqs = _hum_freqs(np.array(found), sfreq)
    pieces = np.array([piece - _hum(piece, sfreq, hum_freqs) for piece in found])
    levels = np.array([_level(piece, DC_RATIO) for piece in pieces])
    pieces -= levels[:, None]
    calm = rest.calm(np.array([rest.band_powers(piece, sfreq) for piece in pieces]), flat)
    if not len(calm):
        raise UserError("The epochs are flat or not numbers, so there is no rest to learn from.")
    shown = rest.spread(pieces[~flat.all(axis=1)], round(SHOWN_S * sfreq / size))
    dc_ratio = DC_RATIO if levels[calm].any(axis=1).mean() > 0.25 else DC_RATIO_IF_FILTERED
    return Lesson(rest.spread(pieces[calm], round(MAX_REST_S * sfreq / size)), shown, hum_freqs, dc_ratio)


def _hum_freqs(pieces: np.ndarray, sfreq: float) -> list[int]:
    """The multiples of 50 or 60 Hz that stand out on some channel of (pieces, samples, channels)."""
    size = max(pieces.shape[1], round(INTERVAL_S * sfreq))
    freqs, power = signal.periodogram(
        rest.spread(pieces, 50), sfreq, "hann", size, scaling="spectrum", axis=1
    )
    spectrum = np.sqrt(np.median(power, axis=0))
    lines = {line for mains in MAINS for line in range(mains, int(min(MAX_HUM_HZ, sfreq / 2 - 2)), mains)}
    return [line for line in sorted(lines) if line_power(freqs, spectrum, line)[1].max() > HUM_RATIO]


def _hum(x: np.ndarray, sfreq: float, freqs: Sequence[int]) -> np.ndarray:
    """(samples, channels) -> the hum in it at these frequencies, by least squares."""
    if not freqs:
        return np.zeros_like(x)
    times = np.arange(len(x))[:, None] / sfreq
    angles = 2 * np.pi * times * freqs
    waves = np.hstack([np.ones_like(times), np.cos(angles), np.sin(angles)])
    # The terms with `times` in them follow drift, and hum that is a little off its frequency.
    terms = np.hstack([waves, times * waves])
    weights = np.linalg.lstsq(terms, x, rcond=None)[0]
    weights[:: waves.shape[1]] = 0  # the level and the drift
    return terms @ weights


def _level(x: np.ndarray, dc_ratio: float) -> np.ndarray:
    """(samples, channels) -> (channels,). The same samples count for all, so that the rank is kept."""
    distance = np.linalg.norm(x - np.median(x, axis=0), axis=1)
    usual = np.median(distance)
    level = x[distance <= usual].mean(axis=0)
    return level if np.linalg.norm(level) > dc_ratio * usual else np.zeros_like(level)


def _finite(x: np.ndarray) -> np.ndarray:
    """With its channel's median in place of each value that is not a number."""
    if np.isfinite(x).all():
        return x
    return np.where(np.isfinite(x), x, np.ma.median(np.ma.masked_invalid(x), axis=0).filled(0.0))
