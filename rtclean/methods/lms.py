"""Normalised least mean squares on the references."""

import numpy as np
from pydantic import Field

from rtclean.methods.activity import SILENT_UV2, ActivityGate, GateSettings, push
from rtclean.methods.base import SignalInfo, Stage
from rtclean.methods.dsp.jit import kernel
from rtclean.methods.dsp.linalg import blend

STEP_SFREQ = 256.0
# A filter that would subtract this many times the power that its channel holds is wrong, as after a fault
# in a reference. Scaling it down is much quicker than unlearning it.
OVERSHOOT, POWER_S = 2.0, 0.1
FAULT = 25.0  # an error with this many times the energy of the references is not theirs, and is not learned


class LmsSettings(GateSettings):
    taps: int = Field(1, ge=1, le=64, description="Samples of each reference that the filter sees")
    step: float = Field(
        0.08,
        gt=0,
        lt=2,
        description="Share of each sample's error that is learned from it; "
        "above 256 Hz it shrinks with the rate, to learn as much each second",
    )


@kernel
def _lms(
    x: np.ndarray,
    centred: np.ndarray,
    gate: np.ndarray,
    weight: np.ndarray,
    absent: np.ndarray,
    u: np.ndarray,
    weights: np.ndarray,
    lacking: np.ndarray,
    power: np.ndarray,
    smooth: float,
    step: float,
    gated: bool,
) -> np.ndarray:
    _, size, n_eeg = weights.shape
    out, y = x.copy(), np.empty(n_eeg)
    for t in range(len(x)):
        push(u, centred[t, n_eeg:])
        if int(absent[t].any()) != lacking[0]:
            lacking[0] = 1 - lacking[0]
            if lacking[0] or not weights[0].any():
                blend(weights[lacking[0]], weights[1 - lacking[0]], 0.0, 1.0)
        if gate[t] == 0:
            continue
        w = weights[lacking[0]]  # what makes up for a dead reference must not outlast it
        y[:], energy = 0, SILENT_UV2
        for i in range(size):
            energy += u[i] ** 2
            for c in range(n_eeg):
                y[c] += u[i] * w[i, c]
        if gated:  # with few taps the energy often dips near zero, and the step would leap
            energy = max(energy, size * gate[t] / weight[t])
            for c in range(n_eeg):
                power[0, c] += smooth * (centred[t, c] ** 2 + SILENT_UV2 - power[0, c])
                power[1, c] += smooth * (y[c] ** 2 + SILENT_UV2 - power[1, c])
                if power[1, c] > OVERSHOOT * power[0, c]:
                    share = OVERSHOOT * power[0, c] / power[1, c]
                    w[:, c] *= share
                    y[c] *= share
                    power[1, c] *= share**2
        for c in range(n_eeg):
            out[t, c] -= gate[t] * y[c]
            error = centred[t, c] - y[c]
            y[c] = 0.0 if gated and error**2 > FAULT * energy else error * gate[t] * step / energy
        for i in range(size):
            for c in range(n_eeg):
                w[i, c] += u[i] * y[c]
    return out


class Lms(Stage):
    Settings = LmsSettings
    needs_refs = True

    def __init__(self, info: SignalInfo, settings: LmsSettings) -> None:
        super().__init__(info, settings)
        self._gate, self._gated = ActivityGate(info, settings), settings.gate
        self._step = settings.step * min(1.0, STEP_SFREQ / info.sfreq)
        self._recent = np.zeros(settings.taps * len(info.refs))  # the references, newest sample first
        self._weights = np.zeros((2, len(self._recent), info.n_eeg))  # with all references, and with fewer
        self._lacking = np.zeros(1, np.int64)
        self._power = np.zeros((2, info.n_eeg))  # of each channel, and of its estimate
        self._smooth = 1 / info.samples(POWER_S)
        self.process(np.empty((0, info.width)))

    @property
    def ready(self) -> bool:
        return self._gate.ready

    def process(self, x: np.ndarray) -> np.ndarray:
        state = self._recent, self._weights, self._lacking, self._power
        return _lms(x, *self._gate(x), *state, self._smooth, self._step, self._gated)
