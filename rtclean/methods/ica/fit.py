"""From a stretch of signal to its artifact components, in slices of work that are each short."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np
from scipy import signal

from rtclean.methods.base import SignalInfo
from rtclean.methods.ica.algorithms import ALGORITHMS
from rtclean.methods.ica.eyes import THRESHOLDS, EyeRegions, EyeTests, coincidence, is_eye, peak_times
from rtclean.methods.ica.history import Channels, RecentSignal
from rtclean.methods.ica.settings import IcaSettings

Result = TypeVar("Result")
Work = Generator[None, None, Result]  # does one slice each time that it is advanced
Kind = Literal["eye", "muscle", "other"]

SLICE_PRODUCTS = 2e7  # multiplications in one slice of the work that grows with the channel count
SAMPLES_PER_WEIGHT, LEAST_SAMPLES = 15, 6000  # what the algorithm sees of the window
RANK_FLOOR = 1e-9  # a smaller share of the largest eigenvalue is a flat, bridged or averaged channel
MUSCLE_BAND, BRAIN_BAND, MUSCLE_RATIO = (25, 70), (5, 20), 0.5
REFERENCE_CORRELATION, REFERENCE_GAIN = 0.4, 1.5
REST_QUANTILE = 0.2
NEAR_MUSCLE = 1.3  # a spectrum within this factor of the limit is doubtful
BURST = 100.0  # and so is a kept component whose power reaches this many times that at rest


@dataclass(frozen=True)
class Component:
    unmixing: np.ndarray  # (width,): channels -> a time course of unit variance
    mixing: np.ndarray  # (width,): its map, µV
    rest: float  # the time course's power between artifacts
    peak: float  # and in its largest quarter of a second
    eye_tests: EyeTests
    flatness: float  # its power in MUSCLE_BAND over that in BRAIN_BAND
    referenced: bool  # whether a reference channel shows it, and more strongly than the scalp does

    @property
    def muscular(self) -> bool:
        return self.flatness > MUSCLE_RATIO

    def tests(self) -> dict[str, bool]:
        """Whether it passed each test that the cap allows."""
        eyes = zip(EyeTests._fields, self.eye_tests, THRESHOLDS, strict=True)
        passed = {name: bool(value > limit) for name, value, limit in eyes if not np.isnan(value)}
        return passed | {"muscle": self.muscular, "reference": self.referenced}

    def doubt(self, settings: IcaSettings) -> str:
        """Why an operator should look at it, or nothing."""
        if self.referenced or (is_eye(self.eye_tests, "3-of-3") and self.kind(settings)):
            return ""
        if is_eye(self.eye_tests, "2-of-3") and not is_eye(self.eye_tests, "3-of-3"):
            return "passes two of three eye tests"
        if 1 / NEAR_MUSCLE < self.flatness / MUSCLE_RATIO < NEAR_MUSCLE:
            return "has a spectrum near the limit for muscle"
        return "comes in large bursts" * (self.peak > BURST * self.rest and not self.kind(settings))

    def kind(self, settings: IcaSettings) -> Kind | None:
        """References are not told apart by name: the spectrum says whether one showed EMG or EOG."""
        if is_eye(self.eye_tests, settings.eyes) or (self.referenced and not self.muscular):
            return "eye"
        return "muscle" if self.muscular and (settings.muscle or self.referenced) else None


def finished(work: Work[Result]) -> Result:
    """Do all of the work now."""
    try:
        while True:
            next(work)
    except StopIteration as stop:
        return stop.value


def decompose(
    history: RecentSignal, settings: IcaSettings, without: Channels = frozenset()
) -> Work[list[Component]]:
    """Every component of what `history` holds when the work begins; none if it cannot be unmixed.

    The channels in `without` get no weight in any component.
    """
    info, sfreq, blocks = history.info, history.sfreq, history.usable(without)
    if not blocks:
        return []
    used = np.array([c not in without for c in range(info.width)])
    regions = EyeRegions([name * (c not in without) for c, name in enumerate(info.eeg + info.refs)])
    whitening, colouring = yield from _whitening(blocks, used, settings)
    size = len(whitening)
    if size < 2:
        return []
    # Beside the whitened signals go the trace above the eyes and the references.
    above = regions.above / max(1, regions.above.sum())
    views = np.vstack([whitening, above, np.eye(len(info.refs), info.width, info.n_eeg)])
    seen, at = np.empty((len(views), sum(map(len, blocks)))), 0
    for part in _parts(blocks):
        seen[:, at : at + len(part)] = views @ part.T
        at += len(part)
        yield
    z, blinks, refs = seen[:size], peak_times(seen[size], sfreq), seen[size + 1 :]
    refs /= np.linalg.norm(refs, axis=1, keepdims=True) + 1e-30
    wanted = min(at, max(LEAST_SAMPLES, SAMPLES_PER_WEIGHT * size**2))
    sample = z.take(np.linspace(0, at - 1, wanted).astype(int), axis=1)
    yield
    try:
        for w in ALGORITHMS[settings.algorithm](sample):
            np.asarray_chkfinite(w)
            yield
    except ValueError:  # it diverged or met a singular matrix
        return []
    w = w / np.linalg.norm(w, axis=1, keepdims=True)
    components = []
    for row, mixing in zip(w, (colouring @ np.linalg.pinv(w)).T, strict=True):
        course = row @ z
        components.append(
            Component(
                row @ whitening,
                mixing,
                *_resting_and_peak_power(course, sfreq),
                regions.test(mixing, coincidence(peak_times(course, sfreq), blinks)),
                _flatness(course, sfreq),
                _is_referenced(refs @ course / np.linalg.norm(course), mixing, info),
            )
        )
        yield
    return components


def _parts(blocks: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    count = max(1, min(16, int(SLICE_PRODUCTS / blocks[0].size / blocks[0].shape[1])))
    for at in range(0, len(blocks), count):
        yield np.concatenate(blocks[at : at + count], dtype=float)


def _whitening(
    blocks: Sequence[np.ndarray], used: np.ndarray, settings: IcaSettings
) -> Work[tuple[np.ndarray, np.ndarray]]:
    """By PCA: the (components, width) matrix that whitens, and the (width, components) that undoes it."""
    covariance = np.zeros((blocks[0].shape[1],) * 2)
    for part in _parts(blocks):
        covariance += part.T @ part
        yield
    values, vectors = np.linalg.eigh(covariance * np.outer(used, used) / sum(map(len, blocks)))
    values, vectors = values[::-1], vectors[:, ::-1]
    enough = max(2, np.searchsorted(values.cumsum(), settings.variance * values.sum()) + 1)
    size = min(settings.components, enough, np.sum(values > RANK_FLOOR * values[0]))
    scales = np.sqrt(values[:size])
    yield
    return (vectors[:, :size] / scales).T, vectors[:, :size] * scales


def _resting_and_peak_power(course: np.ndarray, sfreq: float) -> tuple[float, float]:
    size = round(sfreq / 4)
    powers = np.mean(course[: len(course) // size * size].reshape(-1, size) ** 2, axis=1)
    return max(float(np.quantile(powers, REST_QUANTILE)), 1e-12), float(powers.max())


def _flatness(course: np.ndarray, sfreq: float) -> float:
    """Brain power falls with frequency, and muscle's does not. Medians ignore mains and SSVEP peaks."""
    size = round(sfreq)
    seconds = course[: len(course) // size * size].reshape(-1, size) * signal.get_window("hann", size)
    power = np.mean(np.abs(np.fft.rfft(seconds)) ** 2, axis=0)[: int(0.45 * size)]  # bins of 1 Hz
    high, low = power[slice(*MUSCLE_BAND)], power[slice(*BRAIN_BAND)]
    return float(np.median(high) / (np.median(low) + 1e-300)) if len(high) >= 10 else 0.0


def _is_referenced(correlations: np.ndarray, mixing: np.ndarray, info: SignalInfo) -> bool:
    """A brain rhythm can leak into a reference too, but is then larger on the scalp."""
    scalp, refs = np.split(np.abs(mixing), [info.n_eeg])
    stronger = refs > REFERENCE_GAIN * np.sqrt(np.mean(scalp**2))
    return bool(np.any(stronger & (np.abs(correlations) > REFERENCE_CORRELATION)))
