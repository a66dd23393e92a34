"""The `ica` stage. Its refits keep time by the sample count, so the output never depends on a clock."""

from collections.abc import Sequence

import numpy as np

from rtclean.methods.base import SignalInfo, Stage
from rtclean.methods.dsp.drift import DcRemover, DriftRemover
from rtclean.methods.dsp.iir import Biquads
from rtclean.methods.ica.algorithms import ALGORITHMS
from rtclean.methods.ica.calibration import StoredComponent, described, read_ica
from rtclean.methods.ica.fit import Component, IcaSettings, Work, decompose
from rtclean.methods.ica.history import Channels, RecentSignal

TICK_S = 1 / 32  # one slice of a fit is done for each of these of signal
FADE_S = 0.5  # from one fit to the next
ENVELOPES_S = (0.03, 0.15)  # the first opens a gate soon; the second holds it through a blink's rebound
GATE_POWER = 8.0  # times the resting power, above which a component is subtracted; wholly so at twice this
# An estimate with more than this many times the power that its channel holds is a fault in another channel,
# which the unmixing has spread. The larger it is, the less of it is subtracted.
OVERSHOOT = 3.0
FITS_KEPT = 4  # one for each set of flat channels, so that a channel which comes back finds its fit again


def _envelope(seconds: float, sfreq: float, width: int) -> Biquads:
    keep = np.exp(-1 / (seconds * sfreq))
    return Biquads(np.array([[1 - keep, 0, 0, 1, -keep, 0]]), width)


class _Remover:
    """Estimates what the artifact components add to the EEG channels."""

    def __init__(self, artifacts: Sequence[StoredComponent], info: SignalInfo, gate: bool) -> None:
        self._fitted = self._unmixing = np.array([a.unmixing for a in artifacts]).reshape(-1, info.width).T
        self._mixing = np.array([a.mixing for a in artifacts]).reshape(-1, info.n_eeg)
        self._gate = gate and bool(artifacts)
        self._always = np.array([a.kind == "other" for a in artifacts])  # only an operator removes these
        self._level = GATE_POWER * np.array([a.rest for a in artifacts])
        # A blink is often split over several components, so the eyes' joint power opens all of their gates.
        self._eyes = np.array([a.kind == "eye" for a in artifacts])
        sizes = self._eyes * np.sum(self._mixing**2, axis=1)
        self._eye_shares = sizes / (sizes @ self._level + 1e-30)
        self._envelopes = [_envelope(seconds, info.sfreq, len(artifacts)) for seconds in ENVELOPES_S]
        self._drift = DriftRemover(info.sfreq, len(artifacts))

    def interpolate(self, matrix: np.ndarray) -> None:
        """From here on, unmix signal @ `matrix`, in which flat channels are predicted from the others."""
        self._unmixing = matrix @ self._fitted

    def __call__(self, x: np.ndarray, centred: np.ndarray, high_passed: np.ndarray) -> np.ndarray:
        """Three (n, width) -> (n, n_eeg)."""
        courses = centred @ self._unmixing
        if self._gate:
            power = (high_passed @ self._unmixing) ** 2
            power = np.maximum(*(envelope(power) for envelope in self._envelopes))
            excess = np.maximum(power / self._level, (power @ self._eye_shares)[:, None] * self._eyes)
            opened = np.clip(excess - 1, 0, 1)
            steady = self._drift(x @ self._unmixing, courses, blinking=opened @ self._eyes > 0)
            courses = np.where(self._always, courses, opened * steady)
        return courses @ self._mixing


class Ica(Stage):
    """References join the decomposition. Without a calibration, signal passes through until the first fit."""

    Settings = IcaSettings

    def __init__(self, info: SignalInfo, settings: IcaSettings) -> None:
        super().__init__(info, settings)
        self._settings = settings
        self._history = RecentSignal(info, settings.window)
        # With a DC level in what is subtracted, a gate would open with a step.
        self._centre = DcRemover(info.sfreq, info.width)
        self._signal_power = _envelope(ENVELOPES_S[1], info.sfreq, info.n_eeg)
        self._estimate_power = _envelope(ENVELOPES_S[1], info.sfreq, info.n_eeg)
        self._flat: Channels = frozenset()
        self._left_out = self._flat  # by the fit that is under way
        self._fits: dict[Channels, list[StoredComponent]] = {}
        self._tick, self._fade = info.samples(TICK_S), info.samples(FADE_S)
        self._count = 0  # samples so far
        self._changed = -self._fade  # when the last fit took over
        self._work: Work[list[Component]] | None = None
        self._due = np.inf  # when the next fit begins
        artifacts = []
        if settings.model:
            artifacts = read_ica(settings.model).ordered(info, settings.model).artifacts
        else:
            self._due = info.samples(settings.first)
            noise = np.random.default_rng(0).laplace(size=(2, 64))
            next(ALGORITHMS[settings.algorithm](noise))  # imports and compiles the algorithm
        self._old = self._new = _Remover(artifacts, info, settings.gate)

    @property
    def ready(self) -> bool:
        return bool(self._fits or self._settings.model)

    def process(self, x: np.ndarray) -> np.ndarray:
        out = remaining = x.copy()
        while len(remaining):
            # Run to the next slice of work or the next check for flat channels, whichever comes first.
            until_work = self._tick - self._count % self._tick if self._work else self._due - self._count
            size = int(min(until_work, self._history.until_check, len(remaining)))
            self._subtract(remaining[:size])
            remaining = remaining[size:]
            self._count += size
            if size == until_work:
                self._do_work()
            if self._history.flat != self._flat:
                self._change_channels()
        return out

    def _subtract(self, x: np.ndarray) -> None:
        """In place."""
        centred = self._centre(x)
        views = x, centred, self._history.add(x)
        estimate = self._new(*views)
        since = self._count - self._changed
        if since < self._fade:
            faded = np.minimum(np.arange(since, since + len(x)) / self._fade, 1)[:, None]
            estimate = faded * estimate + (1 - faded) * self._old(*views)
        allowed = OVERSHOOT * self._signal_power(centred[:, : self.info.n_eeg] ** 2)
        share = np.minimum(1, allowed / (self._estimate_power(estimate**2) + 1e-30))
        x[:, : self.info.n_eeg] -= share * estimate

    def _change_channels(self) -> None:
        """A channel has gone flat or come back, and an unmixing holds only for the channels that it saw."""
        self._flat = self._history.flat
        if self._flat in self._fits:
            self._use(self._fits[self._flat], self._flat)
            self._changed = self._count - self._fade  # with no fade, since the old fit is wrong now
            return
        self._new.interpolate(self._history.interpolator(self._flat))
        if not self._settings.model:
            self._due = max(self._count + 1, self.info.samples(self._settings.first))

    def _do_work(self) -> None:
        """One slice of a fit, which is begun if none is under way and used if this ends it."""
        if self._work is None:
            min_seconds = min(self._settings.first, self._settings.window) - 1
            if self._flat not in self._fits:  # a rough fit is better than none
                min_seconds /= 3
            if len(self._history.usable(self._flat)) < min_seconds:
                self._due = self._count + self.info.samples(1)
                return
            self._work = decompose(self._history, self._settings, self._flat)
            self._left_out = self._flat
            self._due = self._count + self.info.samples(self._settings.every)
        try:
            next(self._work)
            return
        except StopIteration as stop:
            components = stop.value
        self._work = None
        self._due = max(self._due, self._count + self._fade)
        if components:  # or else the last fit stays
            artifacts = [c for c in components if c.kind(self._settings) != "other"]
            self._use(described(artifacts, self.info, self._settings), self._left_out)

    def _use(self, artifacts: list[StoredComponent], left_out: Channels) -> None:
        self._fits[left_out] = artifacts
        artifacts = self._fits.get(self._flat, artifacts)
        self._old, self._new = self._new, _Remover(artifacts, self.info, self._settings.gate)
        self._new.interpolate(self._history.interpolator(self._flat))
        self._changed = self._count
        if len(self._fits) > FITS_KEPT:  # the one with the fewest flat channels is the one to come back to
            del self._fits[max(self._fits.keys() - {self._flat}, key=lambda flat: (len(flat), sorted(flat)))]
