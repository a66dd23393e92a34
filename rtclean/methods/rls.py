"""Recursive least squares on the references, with one gain shared by every EEG channel."""

import numpy as np
from pydantic import Field

from rtclean.methods.activity import SAMPLES_PER_WEIGHT, ActivityGate, GateSettings, push
from rtclean.methods.base import SignalInfo, Stage
from rtclean.methods.dsp.jit import kernel

LARGEST_P = 1e3  # P starts at the identity, and forgetting inflates it wherever the references are silent


class RlsSettings(GateSettings):
    taps: int = Field(2, ge=1, le=64, description="Samples of each reference that the filter sees")
    memory: float = Field(
        0.15,
        gt=0,
        description="Seconds of activity that the fit remembers; the forgetting factor is "
        "1 - 1 / (memory × rate)",
    )
    posterior: bool = Field(True, description="Clean each sample after learning from it, not before")


@kernel
def _rls(
    x: np.ndarray,
    centred: np.ndarray,
    gate: np.ndarray,
    weight: np.ndarray,
    u: np.ndarray,
    w: np.ndarray,
    p: np.ndarray,
    fading: float,
    posterior: bool,
) -> np.ndarray:
    size, n_eeg = w.shape
    out, k, y = x.copy(), np.empty(size), np.empty(n_eeg)
    for t in range(len(x)):
        push(u, centred[t, n_eeg:])
        if gate[t] == 0:
            continue
        k[:], y[:] = 0, 0
        for i in range(size):
            ui = u[i]
            for j in range(size):
                k[j] += ui * p[i, j]
            for c in range(n_eeg):
                y[c] += ui * w[i, c]
        keep, spread = 1 - gate[t] * fading, 0.0
        for i in range(size):
            spread += u[i] * k[i]
        if not spread >= 0:  # rounding has cost P its positivity: keep the fit, but trust it no more
            p[:] = np.eye(size)
            continue
        scale = 1 / np.sqrt(keep / weight[t] + spread)
        learned = spread * scale**2 if posterior else 0.0  # the share of the error that the update removes
        for c in range(n_eeg):
            error = centred[t, c] - y[c]
            out[t, c] -= gate[t] * (y[c] + learned * error)
            y[c] = error
        for i in range(size):
            k[i] *= scale
        for i in range(size):
            ki = k[i] * scale
            for c in range(n_eeg):
                w[i, c] += ki * y[c]
        _shrink(p, k, 1 / keep)
        for i in range(size):
            if p[i, i] > LARGEST_P:  # as if weight i had just been measured at its present value
                k[:] = p[i] / np.sqrt(p[i, i] + LARGEST_P / 10)
                _shrink(p, k, 1.0)
    return out


@kernel
def _shrink(p: np.ndarray, k: np.ndarray, growth: float) -> None:
    """P = growth (P - k k'). Written so, P stays symmetric to the last bit, without which RLS diverges."""
    for i in range(len(k)):
        ki = k[i]
        for j in range(len(k)):
            p[i, j] = (p[i, j] - ki * k[j]) * growth


class Rls(Stage):
    """The gain depends only on the references, so one update of P serves all EEG channels."""

    Settings = RlsSettings
    needs_refs = True

    def __init__(self, info: SignalInfo, settings: RlsSettings) -> None:
        super().__init__(info, settings)
        size = settings.taps * len(info.refs)
        self._gate = ActivityGate(info, settings)
        self._recent = np.zeros(size)  # the references, newest sample first
        self._weights = np.zeros((size, info.n_eeg))
        self._p = np.eye(size)
        self._fading = 1 / max(settings.memory * info.sfreq, SAMPLES_PER_WEIGHT * size)
        self._posterior = settings.posterior
        self.process(np.empty((0, info.width)))

    @property
    def ready(self) -> bool:
        return self._gate.ready

    def process(self, x: np.ndarray) -> np.ndarray:
        centred, gate, weight, _ = self._gate(x)
        state = self._recent, self._weights, self._p
        return _rls(x, centred, gate, weight, *state, self._fading, self._posterior)
