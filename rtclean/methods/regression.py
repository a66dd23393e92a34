"""Least squares of each EEG channel on the references, window by window."""

import numpy as np
from pydantic import Field

from rtclean.methods.activity import SAMPLES_PER_WEIGHT, ActivityGate, GateSettings
from rtclean.methods.base import SignalInfo, Stage


class RegressionSettings(GateSettings):
    window: float = Field(
        0.0625, gt=0, le=60, description="Seconds that are held, fitted and released together"
    )
    memory: float = Field(
        0.15, ge=0, description="Seconds of earlier activity that join each fit; 0 fits each window alone"
    )


class Regression(Stage):
    """Each window is cleaned by a fit that includes it, so a new artifact is met from its first sample."""

    Settings = RegressionSettings
    needs_refs = True

    def __init__(self, info: SignalInfo, settings: RegressionSettings) -> None:
        super().__init__(info, settings)
        self._size = info.samples(settings.window)
        self.hold = self._size - 1
        min_memory = SAMPLES_PER_WEIGHT * len(info.refs) if settings.memory else 0
        self._memory = max(settings.memory * info.sfreq, min_memory)  # samples
        self._gate = ActivityGate(info, settings)
        self._moments = np.zeros((len(info.refs), info.width))  # references x all channels
        self._held = np.empty((0, info.width))
        self._clean(self._held)

    @property
    def ready(self) -> bool:
        return self._gate.ready

    def process(self, x: np.ndarray) -> np.ndarray:
        x = np.concatenate((self._held, x))
        n_whole = len(x) - len(x) % self._size
        for start in range(0, n_whole, self._size):
            self._clean(x[start : start + self._size])
        self._held = x[n_whole:]
        return x[:n_whole]

    def flush(self) -> np.ndarray:
        self._clean(self._held)
        return self._held

    def _clean(self, window: np.ndarray) -> None:
        """In place."""
        centred, gate, weight, _ = self._gate(window)
        if not gate.any():
            return
        n = self.info.n_eeg
        refs = centred[:, n:]
        self._moments *= np.exp(-gate.sum() / self._memory) if self._memory else 0
        self._moments += (refs.T * weight) @ centred
        fit = np.linalg.lstsq(self._moments[:, n:], self._moments[:, :n], rcond=1e-10)[0]
        window[:, :n] -= gate[:, None] * (refs @ fit)
