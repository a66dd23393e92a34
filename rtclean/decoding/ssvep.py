"""SSVEP with no training: canonical correlation with the flicker's harmonics, and SNR_SSVEP."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator
from scipy import fft

from rtclean.channels import name_key
from rtclean.decoding.base import MOST_MISSING, TINY, columns_of, mended, softmax, spectrum, taper
from rtclean.errors import UserError

MAINS = np.array([50.0, 60.0])
PROBES = 8  # frequencies that nobody looks at, which show what chance correlation is
NO_FLICKER = 2.0  # the evidence, in rough standard deviations, at which a target and rest are equally likely
SHARPNESS = 2.0


class SsvepSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    freqs: tuple[float, ...] = Field(max_length=200, description="The targets' flicker frequencies, Hz")
    window: float = Field(2.0, ge=0.5, le=30, description="Seconds of signal behind each decision")
    algorithm: Literal["fbcca", "cca"] = Field("fbcca", description="Filter-bank or plain CCA")
    harmonics: int = Field(2, ge=1, le=8, description="Multiples of each frequency to look for")
    channels: tuple[str, ...] = Field((), description="Channels to use; by default the occipital ones")

    @field_validator("freqs")
    @classmethod
    def _distinct(cls, freqs: tuple[float, ...]) -> tuple[float, ...]:
        if not freqs or min(freqs) < 2 or len({f"{f:g}" for f in freqs}) < len(freqs):
            raise ValueError("give one or more different frequencies, from 2 Hz up")
        return freqs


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


class SsvepDecoder:
    """CCA and filter-bank CCA, worked out on the window's spectrum so that a high rate costs little.

    The spectrum is tilted up by 6 dB an octave first. Otherwise the brain's own strong slow rhythms
    favour the lowest target.
    """

    def __init__(self, sfreq: float, ch_names: Sequence[str], settings: SsvepSettings) -> None:
        freqs = np.array(settings.freqs)
        top = min(90.0, 0.45 * sfreq)
        for freq in freqs:
            if freq > top or not _clear_of_mains(freq):
                raise UserError(
                    f"Cannot decode a flicker of {freq:g} Hz: at a rate of {sfreq:g} Hz it must be below "
                    f"{top:g} Hz, and more than 1.5 Hz from the mains frequencies, 50 and 60 Hz."
                )
        self.labels = tuple(f"{freq:g}" for freq in freqs)
        self.size = round(settings.window * sfreq)
        self._columns = columns_of(settings.channels or visual_channels(ch_names), ch_names)
        self.channels = tuple(ch_names[c] for c in self._columns)
        self.algorithm, self._harmonics = settings.algorithm, settings.harmonics

        step = min(8.0, 0.9 * freqs.min())
        edges = [step * m for m in (1, 2, 3)] if settings.algorithm == "fbcca" else [step]
        if settings.algorithm == "cca":
            top = min(top, max(45.0, 1.2 * freqs.max()))
        bins = fft.rfftfreq(self.size, 1 / sfreq)
        self._bins = np.flatnonzero((bins >= step) & (bins <= top) & _clear_of_mains(bins))
        self._tilt = bins[self._bins, None]
        # Each band runs from its edge to the top. CCA needs many more values in a band than channels.
        starts = np.searchsorted(bins[self._bins], edges)
        self._starts = [int(s) for s in starts if len(self._bins) - s >= len(self._columns) + 2]
        if not self._starts:
            raise UserError(
                f"{len(self._columns)} channels are too many for a window of {settings.window:g} s. "
                "Choose a few over the back of the head with --channels, or a longer --window."
            )

        probes = np.linspace(max(step, 0.85 * freqs.min()), min(top, 1.15 * freqs.max()), PROBES)
        tones = np.outer(np.concatenate((freqs, probes)), np.arange(1, settings.harmonics + 1))
        audible = (tones <= top) & _clear_of_mains(tones)
        self._heard = [np.tile(audible & (tones >= edge), 2)[:, None, :] for edge in edges]
        phase = 2 * np.pi / sfreq * np.arange(self.size)[:, None, None] * tones
        self._waves = np.concatenate((np.sin(phase), np.cos(phase)), axis=2)  # (size, tones, 2 * harmonics)
        self._references = self._references_for(taper(self.size))

    def scores(self, window: np.ndarray, removed: np.ndarray | None = None) -> np.ndarray:
        """See `Decoder`. The scores and the chance that no target is being watched add up to 1."""
        x = mended(window[:, self._columns])
        alive = np.ptp(x, axis=0) > 0
        weights, references = taper(self.size), self._references
        if not alive.any():
            return np.zeros(len(self.labels))
        if removed is not None:
            kept = 1 - np.nan_to_num(removed[:, self._columns][:, alive]).clip(0, 1).mean(axis=1)
            if kept.mean() < MOST_MISSING / 2:
                return np.zeros(len(self.labels))
            if kept.min() < 0.98:
                weights = weights * np.sqrt(kept)[:, None]
                references = self._references_for(weights)
        bins = spectrum(x[:, alive], weights)[self._bins] * self._tilt
        fit = 0.0
        for m, (start, waves) in enumerate(zip(self._starts, references, strict=True), 1):
            overlap = _basis(_real(bins[start:])).T @ waves
            squared = np.linalg.eigvalsh(overlap.swapaxes(1, 2) @ overlap)[:, -1]
            fit = fit + (m**-1.25 + 0.25) * squared  # the band weights of Chen et al. (2015)
        # By chance the largest correlation is near sqrt(channels) + sqrt(waves) times its own spread.
        spread = 0.5 / (np.sqrt(alive.sum()) + np.sqrt(2 * self._harmonics))
        evidence = (np.sqrt(np.abs(fit) / (np.median(fit) + TINY)) - 1) / spread
        return softmax(SHARPNESS * np.append(evidence[: len(self.labels)], NO_FLICKER))[:-1]

    def _references_for(self, weights: np.ndarray) -> list[np.ndarray]:
        """For each band, an orthonormal (tones, values, 2 * harmonics) basis of the weighted waves."""
        bins = fft.rfft(self._waves * weights[:, :, None], axis=0)[self._bins].swapaxes(0, 1)
        return [
            _basis(_real(bins[:, s:] * heard)) for s, heard in zip(self._starts, self._heard, strict=False)
        ]


def _clear_of_mains(freqs: np.ndarray) -> np.ndarray:
    return np.abs(np.asarray(freqs)[..., None] - MAINS).min(axis=-1) > 1.5


def _real(bins: np.ndarray) -> np.ndarray:
    return np.concatenate((bins.real, bins.imag), axis=-2)


def _basis(x: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span those of x; a flat or duplicated column gives a column of zeros."""
    power, axes = np.linalg.eigh(x.swapaxes(-1, -2) @ x)
    real = power > 1e-10 * power[..., -1:]
    return x @ (axes * (real / np.sqrt(np.where(real, power, 1.0)))[..., None, :])
