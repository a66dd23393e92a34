"""SSVEP with no training, and the SNR_SSVEP measure.

The evidence for a flicker is weighed on a window's spectrum, so that a high rate costs little. Its unit is
rough standard deviations above what chance gives.
"""

import re
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from rtclean.channels.names import name_key
from rtclean.decoding.base import (
    TINY,
    Verdict,
    columns_of,
    describe_dead,
    interpolate_nans,
    is_live_channel,
    softmax,
    spectrum,
    taper,
)
from rtclean.decoding.commands import log_odds_of
from rtclean.decoding.flicker import LONGER, NoiseTracker, check_flickers, clear_of_mains, highest_tone
from rtclean.decoding.settings import INTERVAL_S, SsvepSettings
from rtclean.errors import UserError

MIN_KEPT = 0.05  # a window of which a cleaner kept a smaller share is not decided
NO_FLICKER = 2.5  # the evidence at which a target and rest are equally likely
SHARPNESS = 2.0  # log odds for each unit of evidence
LOUDNESS_S = 0.125  # a flagged moment's power is averaged over this
N_PROBES = 8  # frequencies that nobody looks at, which show what chance correlation is
NEIGHBOURHOOD_HZ = 3.0  # how far around a harmonic its noise is measured
SMOOTHING = 0.25  # of the spectrum's level, in natural logarithms of frequency: about a third of an octave
SHRINKAGE = 0.7  # of the noise around a harmonic, towards the spatial pattern of the whole spectrum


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
    # The exact frequency is used and not its nearest bin, since screens flicker at 8.57 Hz and the like.
    waves = np.exp(-2j * np.pi / sfreq * np.multiply.outer(freq, np.arange(size)))
    return np.abs(waves @ seconds).mean(axis=0) / (background + TINY)


class SsvepDecoder:
    """A `Decoder` that says which flicker is being watched, with no training.

    With `discount`, `decide` gives less weight to the moments from which a cleaner removed something.
    """

    def __init__(
        self, sfreq: float, ch_names: Sequence[str], settings: SsvepSettings, discount: bool = False
    ) -> None:
        freqs = np.array(settings.freqs)
        low = min(8.0, 0.9 * freqs.min())
        high = highest_tone(sfreq)
        check_flickers(settings.freqs, sfreq)
        self.labels = tuple(f"{freq:g}" for freq in freqs)
        self.algorithm = settings.algorithm
        self.size = round(settings.window * sfreq)
        self.history = round(LONGER * self.size)
        self._sfreq = sfreq
        self._discount = discount
        self._tracker = NoiseTracker(sfreq, settings.freqs, settings.harmonics, INTERVAL_S)
        self.columns = columns_of(settings.channels or visual_channels(ch_names), ch_names)
        self.channels = tuple(ch_names[column] for column in self.columns)

        self._detector: Cca | LocalNoise
        if settings.algorithm == "local":
            self._detector = LocalNoise(sfreq, settings, 0.5 * low, high)
        elif settings.algorithm == "cca":
            self._detector = Cca(sfreq, settings, [low], min(high, max(45.0, 1.2 * freqs.max())))
        else:
            higher_edges = [edge for edge in (2 * low, 3 * low) if edge < high / 2]
            self._detector = Cca(sfreq, settings, [low, *higher_edges], high)
        if len(self.columns) > len(self._detector.tones.bins) / 2:
            raise UserError(
                f"{len(self.columns)} channels are too many for a window of {settings.window:g} s. "
                "Choose a few over the back of the head with --channels, or a longer --window."
            )
        self._references = self._detector.references(taper(self.size))

    def decide(self, window: np.ndarray, removed: np.ndarray | None = None, learn: bool = True) -> Verdict:
        discounted = removed[-self.size :] if self._discount and removed is not None else None
        scores = self.scores(window[-self.size :], discounted)
        if not scores.any():
            return Verdict(scores, None)
        if self.algorithm != "local":  # the textbook algorithms stay as they are published
            return Verdict(scores, log_odds_of(scores))
        return Verdict(scores, self._tracker.log_odds(window[:, self.columns], learn))

    def scores(self, window: np.ndarray, removed: np.ndarray | None = None) -> np.ndarray:
        """The scores and the chance that no target is being watched add up to 1."""
        undecided = np.zeros(len(self.labels))
        x = interpolate_nans(window[:, self.columns])
        # Unlike a fitted decoder, this one still gains from a channel that is flat for a part of the window.
        live = is_live_channel(x)
        if not live.any():
            return undecided
        x = x[:, live]
        weights = taper(self.size)
        references = self._references
        if removed is not None:
            kept = 1 - np.nan_to_num(removed[:, self.columns][:, live]).clip(0, 1).mean(axis=1)
            if kept.mean() < MIN_KEPT:
                return undecided
            if kept.min() < 0.98:
                weights = weights * _trust(x, kept, round(LOUDNESS_S * self._sfreq))[:, None]
                references = self._detector.references(weights)
        tones = self._detector.tones
        bins = spectrum(x, tones.bins[-1] + 1, weights)[tones.bins]
        if np.abs(bins).max() < 1e-9 * np.ptp(x):  # a bare ramp, such as a counter
            return undecided
        evidence = self._detector.evidence(tones.flattened(bins), references)
        return softmax(SHARPNESS * np.append(evidence, NO_FLICKER))[:-1]

    def trouble(self, window: np.ndarray, removed: np.ndarray | None = None) -> str:
        dead = ~is_live_channel(interpolate_nans(window[:, self.columns]))
        outcome = "Every decision is none." if dead.all() else "Decisions go on from the other channels."
        return describe_dead(self.channels, dead, outcome)


class Tones:
    """Sines and cosines at `freqs`, (targets, harmonics), and the bins from `low` to `high` Hz."""

    def __init__(self, sfreq: float, size: int, freqs: np.ndarray, low: float, high: float) -> None:
        all_freqs = fft.rfftfreq(size, 1 / sfreq)
        self.bins = np.flatnonzero((all_freqs >= low) & (all_freqs <= high) & clear_of_mains(all_freqs))
        self.bin_freqs = all_freqs[self.bins]
        self.freqs = freqs
        self.usable = (freqs <= high) & clear_of_mains(freqs)
        phase = 2 * np.pi / sfreq * freqs[..., None] * np.arange(size)
        self._waves = np.stack((np.sin(phase), np.cos(phase)), axis=2) * self.usable[..., None, None]
        self._log_freqs = np.log(self.bin_freqs)
        self._knots = np.linspace(np.log(low), np.log(high), 40)
        near = np.exp(-0.5 * ((self._knots[:, None] - self._log_freqs) / SMOOTHING) ** 2) + TINY
        self._smoother = near / near.sum(axis=1, keepdims=True)

    def flattened(self, bins: np.ndarray) -> np.ndarray:
        """(bins, channels) over their own smoothed size, so that neither slow rhythms nor muscle decide."""
        level = self._smoother @ np.log(np.abs(bins) + TINY).mean(axis=1)
        return bins * np.exp(-np.interp(self._log_freqs, self._knots, level))[:, None]

    def spectra(self, weights: np.ndarray) -> np.ndarray:
        """(size, 1) -> (targets, harmonics, bins, 2): each pair of waves, weighted as the signal is."""
        return fft.rfft(self._waves * weights[:, 0])[..., self.bins].swapaxes(2, 3)


class Cca:
    """Canonical correlation with a frequency's harmonics, in bands from each of `edges` up to `high` Hz."""

    def __init__(self, sfreq: float, settings: SsvepSettings, edges: list[float], high: float) -> None:
        freqs = settings.freqs
        probes = np.linspace(max(edges[0], 0.85 * min(freqs)), min(high, 1.15 * max(freqs)), N_PROBES)
        harmonics = np.outer([*freqs, *probes], np.arange(1, settings.harmonics + 1))
        self.tones = Tones(sfreq, round(settings.window * sfreq), harmonics, edges[0], high)
        self._edges = edges
        # The customary weights of filter-bank CCA, shared out over the bands that hold one of the harmonics.
        highest = (harmonics * self.tones.usable).max(axis=1)
        weights = np.array([(m**-1.25 + 0.25) * (highest >= edge) for m, edge in enumerate(edges, 1)])
        self._weights = weights / (weights.sum(axis=0) + TINY)

    def references(self, weights: np.ndarray) -> list[np.ndarray]:
        """For each band, an orthonormal (targets, values, 2 * harmonics) basis."""
        spectra = self.tones.spectra(weights)
        bases = []
        for edge in self._edges:
            band = spectra[:, :, self.tones.bin_freqs >= edge] * (self.tones.freqs >= edge)[..., None, None]
            bases.append(_basis(np.concatenate(band.swapaxes(0, 1), axis=2)))
        return bases

    def evidence(self, bins: np.ndarray, references: list[np.ndarray]) -> np.ndarray:
        fit = np.zeros(len(self.tones.freqs))
        for edge, waves, weight in zip(self._edges, references, self._weights, strict=True):
            overlap = _basis(bins[self.tones.bin_freqs >= edge]).T @ waves
            squared_correlation = np.linalg.eigvalsh(overlap.swapaxes(1, 2) @ overlap)[:, -1]
            fit += weight * np.abs(squared_correlation)
        # By chance the largest correlation is near sqrt(channels) + sqrt(waves) times its own spread.
        spread = 0.8 / (np.sqrt(bins.shape[1]) + np.sqrt(references[0].shape[2]))
        return (np.sqrt(fit[:-N_PROBES] / (np.median(fit) + TINY)) - 1) / spread


class LocalNoise:
    """Each harmonic's power on all channels, against the covariance of the noise a few Hz around it.

    CCA measures every frequency against one broad band, and so favours those where the person's own
    rhythms or muscles are strong. This does not, whatever the shape of the spectrum.
    """

    def __init__(self, sfreq: float, settings: SsvepSettings, low: float, high: float) -> None:
        size = round(settings.window * sfreq)
        multiples = np.arange(1, settings.harmonics + 1)
        harmonics = np.outer(settings.freqs, multiples)
        self.tones = Tones(sfreq, size, harmonics, low, high)
        distance = np.abs(np.minimum(harmonics, high)[..., None] - self.tones.bin_freqs)
        width = NEIGHBOURHOOD_HZ * np.sqrt(multiples)[:, None]
        beside_tone = distance > 1.2 * sfreq / size
        near = np.exp(-0.5 * (distance / width) ** 2) * beside_tone + TINY
        self._near = near / near.sum(axis=2, keepdims=True)
        # True for a higher harmonic that is another target's frequency.
        self._shared = np.abs(harmonics[..., None] - settings.freqs).min(axis=2) < 0.5 * sfreq / size
        self._shared[:, 0] = False

    def references(self, weights: np.ndarray) -> list[np.ndarray]:
        return [_basis(self.tones.spectra(weights))]

    def evidence(self, bins: np.ndarray, references: list[np.ndarray]) -> np.ndarray:
        white = _basis(bins)  # from here on the whole spectrum's covariance is the identity
        white = white[:, white.any(axis=0)]
        rank = white.shape[1]
        noise = (white.T * np.tile(self._near, 2)[..., None, :]) @ white / 2
        level = np.trace(noise, axis1=2, axis2=3)[..., None, None] / rank
        noise = (1 - SHRINKAGE) * noise + (SHRINKAGE * level + TINY) * np.eye(rank)
        response = white.T @ references[0]
        powers = (response * np.linalg.solve(noise, response)).sum(axis=(2, 3))
        # With targets of 10 and 20 Hz, power at 20 Hz counts for 10 Hz only if there is some at 10 Hz too.
        limit = 2 * rank + 2 * np.maximum(powers[:, :1] - 2 * rank, 0)
        total = np.where(self._shared, np.minimum(powers, limit), powers).sum(axis=1)
        # By chance the total is chi-squared, whose cube root is close to normal.
        freedom = 2 * rank * self.tones.usable.sum(axis=1)
        return (np.cbrt(total / freedom) - 1) / np.sqrt(2 / (9 * freedom))


def _trust(x: np.ndarray, kept: np.ndarray, span: int) -> np.ndarray:
    """(samples,), from `kept` to 1. A flagged moment loses weight only as far as it is still too loud."""
    power = np.abs(ndimage.uniform_filter1d((np.gradient(x, axis=0) ** 2).mean(axis=1), span)) + TINY
    usual = np.exp(np.average(np.log(power), weights=kept**2))
    return np.clip(usual / power, kept, 1)


def _basis(bins: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the spectra, real parts above imaginary. A redundant one is all 0."""
    x = np.concatenate((bins.real, bins.imag), axis=-2)
    power, axes = np.linalg.eigh(x.swapaxes(-1, -2) @ x)
    needed = power > 1e-10 * power[..., -1:]
    return x @ (axes * (needed / np.sqrt(np.where(needed, power, 1.0)))[..., None, :])
