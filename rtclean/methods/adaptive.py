"""Adaptive filters on the references: recursive least squares, and normalised least mean squares."""

import numpy as np
from pydantic import Field

from rtclean.methods.activity import SAMPLES_PER_WEIGHT, SILENT_UV2, ActivityGate, GateSettings
from rtclean.methods.base import SignalInfo, Stage
from rtclean.methods.dsp.jit import kernel, new_state

MAX_P = 1e3  # RLS's P starts at the identity, and forgetting inflates it wherever the references are silent

STEP_SFREQ = 256.0  # the rate for which the step of LMS is given
# An LMS filter that would subtract this many times the power that its channel holds is wrong, as after a
# fault in a reference. Scaling it down is much quicker than unlearning it.
OVERSHOOT = 2.0
POWER_MEMORY_S = 0.1
FAULT = 25.0  # an error with this many times the references' energy has another cause, and is not learnt
ALL_ALIVE, SOME_DEAD = range(2)  # LMS has weights for each case, so that a dead reference leaves no trace


class RlsSettings(GateSettings):
    taps: int = Field(2, ge=1, le=64, description="Samples of each reference that the filter sees")
    memory: float = Field(
        0.15,
        gt=0,
        description="Seconds of activity that the fit remembers; the forgetting factor is "
        "1 - 1 / (memory × rate)",
    )
    posterior: bool = Field(True, description="Clean each sample after learning from it, not before")


class LmsSettings(GateSettings):
    taps: int = Field(1, ge=1, le=64, description="Samples of each reference that the filter sees")
    step: float = Field(
        0.08,
        gt=0,
        lt=2,
        description="Share of each sample's error that is learned from it; "
        "above 256 Hz it shrinks with the rate, to learn as much each second",
    )


class _AdaptiveFilter(Stage):
    needs_refs = True

    def __init__(self, info: SignalInfo, settings: RlsSettings | LmsSettings) -> None:
        super().__init__(info, settings)
        self._gate = ActivityGate(info, settings)
        self._taps = np.zeros(settings.taps * len(info.refs))  # the references, newest sample first

    @property
    def ready(self) -> bool:
        return self._gate.ready


@kernel
def _push(taps: np.ndarray, refs: np.ndarray) -> None:
    """Put one sample of the references at the front of `taps`."""
    for i in range(len(taps) - 1, len(refs) - 1, -1):
        taps[i] = taps[i - len(refs)]
    for i in range(len(refs)):
        taps[i] = refs[i]


@kernel
def _rls(
    x: np.ndarray,
    centred: np.ndarray,
    gate: np.ndarray,
    weight: np.ndarray,
    taps: np.ndarray,
    w: np.ndarray,
    p: np.ndarray,
    fading: float,
    posterior: bool,
) -> np.ndarray:
    n_taps, n_eeg = w.shape
    out = x.copy()
    k = np.empty(n_taps)  # P times the taps, and then the gain
    estimate, error = np.empty(n_eeg), np.empty(n_eeg)
    for t in range(len(x)):
        _push(taps, centred[t, n_eeg:])
        if gate[t] == 0:
            continue
        k[:] = estimate[:] = 0
        for i in range(n_taps):
            tap = taps[i]
            for j in range(n_taps):
                k[j] += tap * p[i, j]
            for c in range(n_eeg):
                estimate[c] += tap * w[i, c]
        variance = 0.0
        for i in range(n_taps):
            variance += taps[i] * k[i]
        if not variance >= 0:  # rounding has made P indefinite: keep the weights, and start P again
            p[:] = np.eye(n_taps)
            continue
        forgetting = 1 - gate[t] * fading
        scale = 1 / np.sqrt(forgetting / weight[t] + variance)
        learnt = variance * scale**2 if posterior else 0.0  # the share of the error that the update removes
        for c in range(n_eeg):
            error[c] = centred[t, c] - estimate[c]
            out[t, c] -= gate[t] * (estimate[c] + learnt * error[c])
        for i in range(n_taps):
            k[i] *= scale
            gain = k[i] * scale
            for c in range(n_eeg):
                w[i, c] += gain * error[c]
        _shrink(p, k, 1 / forgetting)
        for i in range(n_taps):
            if p[i, i] > MAX_P:  # act as if weight i had just been measured at its present value
                k[:] = p[i] / np.sqrt(p[i, i] + MAX_P / 10)
                _shrink(p, k, 1.0)
    return out


@kernel
def _shrink(p: np.ndarray, k: np.ndarray, growth: float) -> None:
    """P = growth (P - k k'). This form keeps P symmetric to the last bit, without which RLS diverges."""
    for i in range(len(k)):
        ki = k[i]
        for j in range(len(k)):
            p[i, j] = (p[i, j] - ki * k[j]) * growth


class Rls(_AdaptiveFilter):
    """The gain depends only on the references, so one update of P serves all EEG channels."""

    Settings = RlsSettings

    def __init__(self, info: SignalInfo, settings: RlsSettings) -> None:
        super().__init__(info, settings)
        n_taps = len(self._taps)
        self._weights = np.zeros((n_taps, info.n_eeg))
        self._p = np.eye(n_taps)  # the inverse of the taps' covariance
        self._fading = 1 / max(settings.memory * info.sfreq, SAMPLES_PER_WEIGHT * n_taps)
        self._posterior = settings.posterior
        self.process(np.empty((0, info.width)))

    def process(self, x: np.ndarray) -> np.ndarray:
        centred, gate, weight, _ = self._gate(x)
        state = self._taps, self._weights, self._p
        return _rls(x, centred, gate, weight, *state, self._fading, self._posterior)


@kernel
def _lms(
    x: np.ndarray,
    centred: np.ndarray,
    gate: np.ndarray,
    weight: np.ndarray,
    any_dead: np.ndarray,
    taps: np.ndarray,
    weights: np.ndarray,
    powers: np.ndarray,
    was_dead: bool,
    power_rate: float,
    step: float,
    gated: bool,
) -> np.ndarray:
    _, n_taps, n_eeg = weights.shape
    out = x.copy()
    estimate, update = np.empty(n_eeg), np.empty(n_eeg)
    for t in range(len(x)):
        _push(taps, centred[t, n_eeg:])
        case = SOME_DEAD if any_dead[t] else ALL_ALIVE
        if any_dead[t] != was_dead and (case == SOME_DEAD or not weights[ALL_ALIVE].any()):
            for i in range(n_taps):  # start from the other case's weights
                for c in range(n_eeg):
                    weights[case, i, c] = weights[1 - case, i, c]
        was_dead = any_dead[t]
        if gate[t] == 0:
            continue
        w = weights[case]
        estimate[:] = 0
        energy = SILENT_UV2
        for i in range(n_taps):
            energy += taps[i] ** 2
            for c in range(n_eeg):
                estimate[c] += taps[i] * w[i, c]
        if gated:
            # With few taps the energy often dips near zero, and the step would leap.
            energy = max(energy, n_taps * gate[t] / weight[t])
            for c in range(n_eeg):
                power = powers[c]
                power.signal += power_rate * (centred[t, c] ** 2 + SILENT_UV2 - power.signal)
                power.estimate += power_rate * (estimate[c] ** 2 + SILENT_UV2 - power.estimate)
                if power.estimate > OVERSHOOT * power.signal:
                    share = OVERSHOOT * power.signal / power.estimate
                    w[:, c] *= share
                    estimate[c] *= share
                    power.estimate *= share**2
        for c in range(n_eeg):
            out[t, c] -= gate[t] * estimate[c]
            error = centred[t, c] - estimate[c]
            update[c] = 0.0 if gated and error**2 > FAULT * energy else error * gate[t] * step / energy
        for i in range(n_taps):
            for c in range(n_eeg):
                w[i, c] += taps[i] * update[c]
    return out


class Lms(_AdaptiveFilter):
    Settings = LmsSettings

    def __init__(self, info: SignalInfo, settings: LmsSettings) -> None:
        super().__init__(info, settings)
        self._weights = np.zeros((2, len(self._taps), info.n_eeg))  # by ALL_ALIVE and SOME_DEAD
        self._powers = new_state(info.n_eeg, "signal", "estimate")
        self._was_dead = False  # whether some reference was dead at the last sample
        self._power_rate = 1 / info.samples(POWER_MEMORY_S)
        self._step = settings.step * min(1.0, STEP_SFREQ / info.sfreq)
        self._gated = settings.gate
        self.process(np.empty((0, info.width)))

    def process(self, x: np.ndarray) -> np.ndarray:
        activity = self._gate(x)
        state = self._taps, self._weights, self._powers, self._was_dead
        if len(x):
            self._was_dead = bool(activity.any_dead[-1])
        return _lms(x, *activity, *state, self._power_rate, self._step, self._gated)
