"""From a stretch of signal to its artifact components, in slices of work that are each short."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np
from pydantic import Field
from scipy import signal

from rtclean.methods.base import SignalInfo, StageSettings
from rtclean.methods.ica.algorithms import ALGORITHMS, Algorithm
from rtclean.methods.ica.eyes import (
    THRESHOLDS,
    EyeRegions,
    EyeRule,
    EyeTests,
    coincidence,
    is_eye,
    peak_times,
)
from rtclean.methods.ica.history import Channels, RecentSignal

Result = TypeVar("Result")
Work = Generator[None, None, Result]  # does one slice each time that it is advanced
Kind = Literal["eye", "muscle", "other"]

SLICE_PRODUCTS = 2e7  # multiplications in one slice of the work that grows with the channel count
SAMPLES_PER_WEIGHT, MIN_SAMPLES = 15, 6000  # what the algorithm sees of the window
RANK_FLOOR = 1e-9  # a smaller share of the largest eigenvalue is a flat, bridged or averaged channel
MUSCLE_BAND, BRAIN_BAND = (25, 70), (5, 20)  # Hz
MUSCLE_RATIO = 0.5  # of their powers, above which a component is muscle
REFERENCE_CORRELATION, REFERENCE_GAIN = 0.4, 1.5
REST_QUANTILE = 0.2
NEAR_MUSCLE = 1.3  # a spectrum within this factor of the limit is doubtful
BURST = 100.0  # a kept component whose power reaches this many times that at rest is doubtful


class IcaSettings(StageSettings):
    algorithm: Algorithm = Field(default="fastica", description="How the components are found")
    components: int = Field(
        default=20, ge=2, le=64, description="The most principal components that are unmixed"
    )
    variance: float = Field(
        default=1.0, gt=0, le=1, description="Keep only enough components for this share of power"
    )
    eyes: EyeRule = Field(
        default="2-of-3", description="The rule that picks eye components from their scalp maps"
    )
    muscle: bool = Field(default=True, description="Also remove components that have the spectrum of muscle")
    gate: bool = Field(
        default=True, description="Subtract a component only while it is well above its resting size"
    )
    first: float = Field(default=15.0, ge=2, description="Seconds of signal before the first fit begins")
    every: float = Field(
        default=15.0, ge=1, description="Seconds from the start of one fit to the start of the next"
    )
    window: float = Field(
        default=60.0, ge=2, le=600, description="Seconds of the recent past that a fit uses"
    )
    model: Path | None = Field(
        default=None, description="A file from `rtclean calibrate ica`, used with no refits"
    )


@dataclass(frozen=True)
class Component:
    unmixing: np.ndarray  # (width,): channels -> a time course of unit variance
    mixing: np.ndarray  # (width,): its map, µV
    rest: float  # the time course's power between artifacts
    peak: float  # its power in its largest quarter of a second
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
        removed = self.kind(settings) != "other"
        surely_eye = is_eye(self.eye_tests, "3-of-3")
        if self.referenced or (surely_eye and removed):
            return ""
        if is_eye(self.eye_tests, "2-of-3") and not surely_eye:
            return "passes two of three eye tests"
        if 1 / NEAR_MUSCLE < self.flatness / MUSCLE_RATIO < NEAR_MUSCLE:
            return "has a spectrum near the limit for muscle"
        if self.peak > BURST * self.rest and not removed:
            return "comes in large bursts"
        return ""

    def kind(self, settings: IcaSettings) -> Kind:
        """References are not told apart by name: the spectrum says whether one showed EMG or EOG."""
        if is_eye(self.eye_tests, settings.eyes) or (self.referenced and not self.muscular):
            return "eye"
        if self.muscular and (settings.muscle or self.referenced):
            return "muscle"
        return "other"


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
    info, sfreq = history.info, history.sfreq
    blocks = history.usable(without)
    if not blocks:
        return []
    used = np.array([c not in without for c in range(info.width)])
    # A channel with no name has no position, and so lies in no region.
    regions = EyeRegions([name if used[c] else "" for c, name in enumerate(info.eeg + info.refs)])
    whitening, colouring = yield from _whitening(blocks, used, settings)
    n_components = len(whitening)
    if n_components < 2:
        return []

    # One pass gives the whitened signals, the trace above the eyes and the references.
    above = regions.above / max(1, regions.above.sum())
    projection = np.vstack([whitening, above, np.eye(len(info.refs), info.width, info.n_eeg)])
    n_samples = sum(map(len, blocks))
    projected = np.empty((len(projection), n_samples))
    at = 0
    for part in _parts(blocks):
        projected[:, at : at + len(part)] = projection @ part.T
        at += len(part)
        yield
    z, (above_eyes,), refs = np.split(projected, [n_components, n_components + 1])
    blinks = peak_times(above_eyes, sfreq)
    refs /= np.linalg.norm(refs, axis=1, keepdims=True) + 1e-30
    n_wanted = min(n_samples, max(MIN_SAMPLES, SAMPLES_PER_WEIGHT * n_components**2))
    sample = z.take(np.linspace(0, n_samples - 1, n_wanted).astype(int), axis=1)
    yield

    try:
        for w in ALGORITHMS[settings.algorithm](sample):
            np.asarray_chkfinite(w)
            yield
    except ValueError:  # the algorithm diverged or met a singular matrix
        return []
    w = w / np.linalg.norm(w, axis=1, keepdims=True)
    components = []
    for row, mixing in zip(w, (colouring @ np.linalg.pinv(w)).T, strict=True):
        course = row @ z
        powers = np.mean(_cut(course, round(sfreq / 4)) ** 2, axis=1)
        component = Component(
            unmixing=row @ whitening,
            mixing=mixing,
            rest=max(float(np.quantile(powers, REST_QUANTILE)), 1e-12),
            peak=float(powers.max()),
            eye_tests=regions.test(mixing, coincidence(peak_times(course, sfreq), blinks)),
            flatness=_flatness(course, sfreq),
            referenced=_is_referenced(refs @ course / np.linalg.norm(course), mixing, info),
        )
        components.append(component)
        yield
    return components


def _parts(blocks: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """The blocks, joined into as many at a time as one slice of work can take."""
    count = max(1, min(16, int(SLICE_PRODUCTS / blocks[0].size / blocks[0].shape[1])))
    for at in range(0, len(blocks), count):
        yield np.concatenate(blocks[at : at + count], dtype=float)


def _whitening(
    blocks: Sequence[np.ndarray], used: np.ndarray, settings: IcaSettings
) -> Work[tuple[np.ndarray, np.ndarray]]:
    """By PCA: the (components, width) matrix that whitens, and the (width, components) that undoes it."""
    covariance = np.zeros((len(used), len(used)))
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


def _cut(course: np.ndarray, size: int) -> np.ndarray:
    """(pieces, size); what is left over is dropped."""
    return course[: len(course) // size * size].reshape(-1, size)


def _flatness(course: np.ndarray, sfreq: float) -> float:
    """Brain power falls with frequency, and muscle's does not. Medians ignore mains and SSVEP peaks."""
    size = round(sfreq)
    seconds = _cut(course, size) * signal.get_window("hann", size)
    power = np.mean(np.abs(np.fft.rfft(seconds)) ** 2, axis=0)[: int(0.45 * size)]  # bins of 1 Hz
    high, low = power[slice(*MUSCLE_BAND)], power[slice(*BRAIN_BAND)]
    return float(np.median(high) / (np.median(low) + 1e-300)) if len(high) >= 10 else 0.0


def _is_referenced(correlations: np.ndarray, mixing: np.ndarray, info: SignalInfo) -> bool:
    """A brain rhythm can leak into a reference too, but is then larger on the scalp."""
    scalp, refs = np.split(np.abs(mixing), [info.n_eeg])
    stronger = refs > REFERENCE_GAIN * np.sqrt(np.mean(scalp**2))
    return bool(np.any(stronger & (np.abs(correlations) > REFERENCE_CORRELATION)))
