"""Normalised least mean squares on the references."""

from __future__ import annotations

import numpy as np
from numba import njit
from pydantic import Field

from rtclean.stages.activity import SILENT_UV2, ActivityGate, GateSettings, push
from rtclean.stages.base import Montage, Stage

STEP_SFREQ = 256.0


class LmsSettings(GateSettings):
    taps: int = Field(1, ge=1, le=64, description="Samples of each reference that the filter sees")
    step: float = Field(
        0.08,
        gt=0,
        lt=2,
        description="Share of each sample's error that is learned from it; "
        "above 256 Hz it shrinks with the rate, to learn as much each second",
    )


@njit(cache=True, nogil=True)
def _lms(
    x: np.ndarray,
    centred: np.ndarray,
    gate: np.ndarray,
    weight: np.ndarray,
    u: np.ndarray,
    w: np.ndarray,
    step: float,
    gated: bool,
) -> np.ndarray:
    size, n_eeg = w.shape
    out, y = x.copy(), np.empty(n_eeg)
    for t in range(len(x)):
        push(u, centred[t, n_eeg:])
        if gate[t] == 0:
            continue
        y[:], energy = 0, SILENT_UV2
        for i in range(size):
            energy += u[i] ** 2
            for c in range(n_eeg):
                y[c] += u[i] * w[i, c]
        if gated:  # with few taps the energy often dips near zero, and the step would leap
            energy = max(energy, size * gate[t] / weight[t])
        for c in range(n_eeg):
            out[t, c] -= gate[t] * y[c]
            y[c] = (centred[t, c] - y[c]) * gate[t] * step / energy
        for i in range(size):
            for c in range(n_eeg):
                w[i, c] += u[i] * y[c]
    return out


class Lms(Stage):
    Settings = LmsSettings
    needs_refs = True

    def __init__(self, montage: Montage, settings: LmsSettings) -> None:
        super().__init__(montage, settings)
        self._gate, self._gated = ActivityGate(montage, settings), settings.gate
        self._step = settings.step * min(1.0, STEP_SFREQ / montage.sfreq)
        self._recent = np.zeros(settings.taps * len(montage.refs))  # the references, newest sample first
        self._weights = np.zeros((len(self._recent), montage.n_eeg))
        self.process(np.empty((0, montage.width)))

    def process(self, x: np.ndarray) -> np.ndarray:
        return _lms(x, *self._gate(x), self._recent, self._weights, self._step, self._gated)
