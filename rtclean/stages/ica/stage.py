"""The `ica` stage. Its refits keep time by the sample count, so the output never depends on a clock."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rtclean.stages.base import Montage, Stage
from rtclean.stages.ica.algorithms import ALGORITHMS
from rtclean.stages.ica.calibration import Artifact, artifacts_among, load_calibration
from rtclean.stages.ica.eyes import EyeRegions
from rtclean.stages.ica.fit import Component, Work, decompose
from rtclean.stages.ica.history import HighPass, History
from rtclean.stages.ica.settings import IcaSettings
from rtclean.stages.prefilter import Biquads

TICK_S = 1 / 32  # one slice of a fit is done for each of these of signal
FADE_S = 0.5  # from one fit to the next
ENVELOPES_S = (0.03, 0.15)  # the first opens a gate soon; the second holds it through a blink's rebound
GATE_POWER = 8.0  # times the resting power, above which a component is subtracted; wholly so at twice this
OFFSET_HZ = 0.03  # what is subtracted has no DC level, or opening the gate would be a step


class _Remover:
    """Estimates what the artifact components add to the EEG channels."""

    def __init__(self, artifacts: Sequence[Artifact], montage: Montage, gate: bool) -> None:
        self._unmixing = np.array([a.unmixing for a in artifacts]).reshape(-1, montage.width).T
        self._mixing = np.array([a.mixing for a in artifacts]).reshape(-1, montage.n_eeg)
        self._gate = gate and bool(artifacts)
        self._level = GATE_POWER * np.array([a.rest for a in artifacts])
        # A blink is often split over several components, so the eyes' joint power opens all of their gates.
        self._eyes = np.array([a.kind == "eye" for a in artifacts])
        sizes = self._eyes * np.sum(self._mixing**2, axis=1)
        self._eye_shares = sizes / (sizes @ self._level + 1e-30)
        self._envelopes = [
            Biquads(np.array([[1 - keep, 0, 0, 1, -keep, 0]]), len(artifacts))
            for keep in np.exp(-1 / (np.array(ENVELOPES_S) * montage.sfreq))
        ]

    def __call__(self, centred: np.ndarray, high_passed: np.ndarray) -> np.ndarray:
        """Two (n, width) -> (n, n_eeg)."""
        courses = centred @ self._unmixing
        if self._gate:
            power = (high_passed @ self._unmixing) ** 2
            power = np.maximum(*(envelope(power) for envelope in self._envelopes))
            excess = np.maximum(power / self._level, (power @ self._eye_shares)[:, None] * self._eyes)
            courses *= np.clip(excess - 1, 0, 1)
        return courses @ self._mixing


class Ica(Stage):
    """References join the decomposition. Without a calibration, signal passes through until the first fit."""

    Settings = IcaSettings

    def __init__(self, montage: Montage, settings: IcaSettings) -> None:
        super().__init__(montage, settings)
        self._settings = settings
        self._regions = EyeRegions(montage.eeg + montage.refs)
        self._history = History(montage, settings.window)
        self._centre = HighPass(montage, OFFSET_HZ)
        self._tick, self._fade = montage.samples(TICK_S), montage.samples(FADE_S)
        self._count = 0  # samples so far
        self._changed = -self._fade  # when the last fit took over
        self._due: float = np.inf if settings.model else montage.samples(settings.first)
        self._work: Work[list[Component]] | None = None
        artifacts = load_calibration(settings.model, montage) if settings.model else []
        self._old = self._new = _Remover(artifacts, montage, settings.gate)
        if not settings.model:  # import and compile the algorithm now
            next(ALGORITHMS[settings.algorithm](np.random.default_rng(0).laplace(size=(2, 64))))

    def process(self, x: np.ndarray) -> np.ndarray:
        out = left = x.copy()
        while len(left):
            # Run to the next sample at which something happens.
            room = self._tick - self._count % self._tick if self._work else self._due - self._count
            size = int(min(room, len(left)))
            self._subtract(left[:size])
            left, self._count = left[size:], self._count + size
            if size == room:
                self._advance()
        return out

    def _subtract(self, x: np.ndarray) -> None:
        """In place."""
        views = self._centre(x), self._history.add(x)
        estimate, since = self._new(*views), self._count - self._changed
        if since < self._fade:
            faded = np.minimum(np.arange(since, since + len(x)) / self._fade, 1)[:, None]
            estimate = faded * estimate + (1 - faded) * self._old(*views)
        x[:, : self.montage.n_eeg] -= estimate

    def _advance(self) -> None:
        if self._work is None:
            self._work = decompose(self._history, self._regions, self._settings)
            self._due = self._count + self.montage.samples(self._settings.every)
        try:
            next(self._work)
            return
        except StopIteration as stop:
            components = stop.value
        self._work, self._due = None, max(self._due, self._count + self._fade)
        if components:  # or else the last fit stays
            artifacts = artifacts_among(components, self.montage, self._settings)
            self._old, self._new = self._new, _Remover(artifacts, self.montage, self._settings.gate)
            self._changed = self._count
