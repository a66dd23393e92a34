"""SSVEP with no training, and the SNR_SSVEP measure."""

import re
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from rtclean.channels.names import name_key
from rtclean.decoding.base import (
    TINY,
    columns_of,
    interpolate_nans,
    is_live_channel,
    name_dead,
    softmax,
    spectrum,
    taper,
)
from rtclean.decoding.flicker import Cca, LocalNoise, clear_of_mains
from rtclean.decoding.settings import SsvepSettings
from rtclean.errors import UserError

LEAST_KEPT = 0.05  # a window of which a cleaner kept less says nothing
NO_FLICKER = 2.5  # the evidence, in rough standard deviations, at which a target and rest are equally likely
SHARPNESS = 2.0
MOMENT_S = 0.125


def visual_channels(ch_names: Sequence[str]) -> list[str]:
    """The occipital and parieto-occipital channels, or all if there are none by those names."""
    return [n for n in ch_names if re.fullmatch(r"(po|o|i)(z|\d+)h?", name_key(n))] or list(ch_names)


def snr_ssvep(data: np.ndarray, sfreq: float, freq: float | Sequence[float]) -> np.ndarray:
    """The amplitude at `freq` over its mean across 1-100 Hz, with the spectra of whole seconds averaged.

    (samples, channels) -> (channels,), or (frequencies, channels) for several frequencies.
    """
    size = round(sfreq)
    if len(data) < size:
        raise UserError(f"SNR_SSVEP needs at least 1 s of signal, not {len(data) / sfreq:.2f} s.")
    seconds = data[: len(data) // size * size].reshape(-1, size, data.shape[1])
    seconds = seconds - seconds.mean(axis=1, keepdims=True)
    background = np.abs(fft.rfft(seconds, axis=1)[:, 1:101]).mean(axis=(0, 1))
    # The exact frequency and not its nearest bin, since screens flicker at 8.57 Hz and the like.
    waves = np.exp(-2j * np.pi / sfreq * np.multiply.outer(freq, np.arange(size)))
    return np.abs(waves @ seconds).mean(axis=0) / (background + TINY)


def _trust(x: np.ndarray, kept: np.ndarray, span: int) -> np.ndarray:
    """(samples,), from `kept` to 1. A flagged moment loses weight only as far as it is still too loud.

    Where the cleaner did well, what it left is as good as any other signal.
    """
    power = np.abs(ndimage.uniform_filter1d((np.gradient(x, axis=0) ** 2).mean(axis=1), span)) + TINY
    usual = np.exp(np.average(np.log(power), weights=kept**2))
    return np.clip(usual / power, kept, 1)


class SsvepDecoder:
    """Says which flicker is being watched, with no training."""

    def __init__(self, sfreq: float, ch_names: Sequence[str], settings: SsvepSettings) -> None:
        freqs, top = np.array(settings.freqs), min(90.0, 0.45 * sfreq)
        for freq in freqs:
            if freq > top or not clear_of_mains(freq):
                raise UserError(
                    f"Cannot decode a flicker of {freq:g} Hz: at a rate of {sfreq:g} Hz it must be below "
                    f"{top:g} Hz, and more than 1.5 Hz from the mains frequencies, 50 and 60 Hz."
                )
        self.labels, self.algorithm = tuple(f"{freq:g}" for freq in freqs), settings.algorithm
        self.size, self._span = round(settings.window * sfreq), round(MOMENT_S * sfreq)
        self._columns = columns_of(settings.channels or visual_channels(ch_names), ch_names)
        self.channels = tuple(ch_names[c] for c in self._columns)

        common, low = (sfreq, self.size, freqs, settings.harmonics), min(8.0, 0.9 * freqs.min())
        self._test: Cca | LocalNoise
        if settings.algorithm == "local":
            self._test = LocalNoise(*common, 0.5 * low, top)
        elif settings.algorithm == "cca":
            self._test = Cca(*common, [low], min(top, max(45.0, 1.2 * freqs.max())))
        else:
            self._test = Cca(*common, [low * m for m in (1, 2, 3) if m == 1 or low * m < top / 2], top)
        if len(self._columns) > len(self._test.tones.bins) / 2:
            raise UserError(
                f"{len(self._columns)} channels are too many for a window of {settings.window:g} s. "
                "Choose a few over the back of the head with --channels, or a longer --window."
            )
        self._references = self._test.references(taper(self.size))

    def scores(self, window: np.ndarray, removed: np.ndarray | None = None) -> np.ndarray:
        """See `Decoder`. The scores and the chance that no target is being watched add up to 1."""
        x = interpolate_nans(window[:, self._columns])
        sound = is_live_channel(x)
        if not sound.any():
            return np.zeros(len(self.labels))
        weights, references = taper(self.size), self._references
        if removed is not None:
            kept = 1 - np.nan_to_num(removed[:, self._columns][:, sound]).clip(0, 1).mean(axis=1)
            if kept.mean() < LEAST_KEPT:
                return np.zeros(len(self.labels))
            if kept.min() < 0.98:
                weights = weights * _trust(x[:, sound], kept, self._span)[:, None]
                references = self._test.references(weights)
        tones = self._test.tones
        bins = spectrum(x[:, sound], tones.bins[-1] + 1, weights)[tones.bins]
        if np.abs(bins).max() < 1e-9 * np.ptp(x):  # a bare ramp, such as a counter
            return np.zeros(len(self.labels))
        evidence = self._test.evidence(tones.levelled(bins), references)
        return softmax(SHARPNESS * np.append(evidence, NO_FLICKER))[:-1]

    def trouble(self, window: np.ndarray, removed: np.ndarray | None = None) -> str:
        """See `Decoder`."""
        dead = ~is_live_channel(interpolate_nans(window[:, self._columns]))
        outcome = "Every decision is none." if dead.all() else "Decisions go on from the other channels."
        return name_dead(self.channels, dead, outcome)
