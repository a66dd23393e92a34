"""Causal mains notches and band-pass."""

import numpy as np
from pydantic import Field
from scipy import signal

from rtclean.errors import UserError
from rtclean.methods.base import SignalInfo, Stage, StageSettings
from rtclean.methods.dsp.iir import Biquads
from rtclean.methods.mains import MAINS, SPELL_S, MainsListener
from rtclean.methods.settling import QUICK_EDGE_HZ, FastRecovery, StartFit

HARMONIC_REACH = 4  # times the low-pass edge
WIDEN_ABOVE_HZ = 100  # a higher harmonic is further off its line, so its notch is wider in proportion
FADE_S = 0.5  # from one set of notches to the next


class PrefilterSettings(StageSettings):
    low: float = Field(0.1, gt=0, description="High-pass edge, Hz")
    high: float = Field(100.0, gt=0, description="Low-pass edge, Hz; at most 0.45 of the rate is used")
    order: int = Field(2, ge=1, le=8, description="Butterworth order of each edge")
    notch_width: float = Field(4.0, ge=0, le=20, description="Width of the mains notch, Hz; 0 for none")
    notch_order: int = Field(3, ge=1, le=4, description="Butterworth order of each side of the notch")
    settle: bool = Field(
        True, description="With `low` under 1 Hz, settle quickly at the start and after a pop or drift"
    )


def notch_sections(lines: list[int], settings: PrefilterSettings, sfreq: float) -> np.ndarray:
    """(sections, 6): a Butterworth band-stop at each line, in Hz."""
    sections = [np.empty((0, 6))]
    for line in lines:
        width = settings.notch_width * max(1, line / WIDEN_ABOVE_HZ)
        # Edges at equal distances would put the zero beside the line, not on it.
        centre = np.tan(np.pi * line / sfreq)
        half = (1 + centre**2) * np.tan(np.pi * width / sfreq) / 2
        edges = 2 / np.pi * np.arctan(np.hypot(centre, half) + np.array([-half, half]))
        sections.append(signal.butter(settings.notch_order, edges, "bandstop", output="sos"))
    return np.vstack(sections)


class Prefilter(Stage):
    """Removes drift and hum. Expects each channel to start at zero, as the guard leaves it.

    Unless told the mains frequency, it starts with a notch at both. After that it notches what it hears.

    Attributes:
        band: The high-pass and low-pass edges in use, Hz.
    """

    Settings = PrefilterSettings

    def __init__(self, info: SignalInfo, settings: PrefilterSettings, mains: int | None = None) -> None:
        super().__init__(info, settings)
        if mains not in (None, *MAINS):
            raise UserError(f"Mains must be 50 or 60 Hz, not {mains!r}.")
        sfreq = info.sfreq
        high = min(settings.high, 0.45 * sfreq)
        if settings.low >= high:
            raise UserError(f"The prefilter's low edge, {settings.low:g} Hz, must be below {high:g} Hz.")
        self.band, self._settings = (settings.low, high), settings

        highest = min(max(HARMONIC_REACH * high, *MAINS), sfreq / 2 - 2) if settings.notch_width else 0
        self._listener = MainsListener(sfreq, highest, mains)
        self._spell = np.empty((info.samples(SPELL_S), info.width))  # the input, for the listener
        self._at = 0  # place in the spell
        self._level = np.zeros(info.width)  # each channel's DC level at the start
        self._notch = self._new_notch()
        self._old_notch: Biquads | None = None  # the notches that are being faded out

        self._band_pass = self._new_band_pass(settings.low)
        self._recovery: FastRecovery | None = None
        self._start: StartFit | None = None
        if settings.settle and settings.low < QUICK_EDGE_HZ < high:
            quick = self._new_band_pass(QUICK_EDGE_HZ)
            self._recovery = FastRecovery(self._band_pass, quick, sfreq, info.width)
            self._start = StartFit(sfreq, info.width, self.notches)

    @property
    def mains(self) -> int | None:
        """50 or 60 Hz, if it was given or is being heard."""
        return self._listener.mains

    @property
    def notches(self) -> list[int]:
        """The frequencies that are notched now, Hz."""
        return self._listener.notches

    def process(self, x: np.ndarray) -> np.ndarray:
        done = []
        while len(x) > (room := self._next_stop() - self._at):
            done.append(self._filter(x[:room]))
            x = x[room:]
        return np.concatenate([*done, self._filter(x)]) if done else self._filter(x)

    def group_delay(self, freq: float) -> float:
        """Seconds by which the envelope of a rhythm at `freq` Hz lags."""
        sos = np.vstack([self._notch.sos, self._band_pass.sos])
        _, response = signal.sosfreqz(sos, [freq - 0.01, freq + 0.01], fs=self.info.sfreq)
        return float(-np.angle(response[1] / response[0]) / (2 * np.pi * 0.02))

    def _new_band_pass(self, low: float) -> Biquads:
        edges = [low, self.band[1]]
        sos = signal.butter(self._settings.order, edges, "bandpass", fs=self.info.sfreq, output="sos")
        return Biquads(sos, self.info.width)

    def _new_notch(self) -> Biquads:
        return Biquads(notch_sections(self.notches, self._settings, self.info.sfreq), self.info.width)

    def _next_stop(self) -> int:
        """The place in the spell at which the filters may next change."""
        return self._start.size if self._start else len(self._spell)

    def _filter(self, raw: np.ndarray) -> np.ndarray:
        """Takes no more samples than reach to the next stop."""
        x = raw - self._level
        y = self._start(x) if self._start else self._notched(x)
        y = self._recovery(y, raw) if self._recovery else self._band_pass(y)
        self._spell[self._at : self._at + len(x)] = x
        self._at += len(x)
        if self._start and self._at == self._start.size:
            self._end_start(self._start)
        elif self._at == len(self._spell):
            self._end_spell()
        return y

    def _notched(self, x: np.ndarray) -> np.ndarray:
        y = self._notch(x)
        if self._old_notch:
            seconds = np.arange(self._at, self._at + len(x))[:, None] / self.info.sfreq
            y += np.maximum(0, 1 - seconds / FADE_S) * (self._old_notch(x) - y)
        return y

    def _end_start(self, start: StartFit) -> None:
        """The notches take over, settled as if the hum had always been there."""
        self._level, self._start = start.level(), None
        self._spell[: self._at] -= self._level
        self._notch(start.past() - self._level)
        self._notch(self._spell[: self._at])

    def _end_spell(self) -> None:
        if self._recovery:
            self._recovery.restart_swinging(self._spell)
        before = self.notches
        self._listener.listen(self._spell)
        self._at, self._old_notch = 0, None
        if self.notches != before:
            # All are made anew: to change one would shift the hum's phase, and the next would ring on that.
            self._old_notch, self._notch = self._notch, self._new_notch()
            self._notch(self._spell)  # settles them
