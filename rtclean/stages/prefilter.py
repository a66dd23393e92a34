"""Causal band-pass and mains notch."""

import numpy as np
from pydantic import Field
from scipy import signal

from rtclean.core.errors import UserError
from rtclean.dsp.iir import Biquads
from rtclean.stages.base import SignalInfo, Stage, StageSettings

MAINS = (50, 60)
LISTEN_S = 2.0  # signal per attempt at telling 50 from 60 Hz
HUM_RATIO = 8.0  # how far the hum's power must stand above the spectrum around it
SURE_RATIO = 100.0  # below this a burst of muscle can pass for hum, so it must be heard again and again
SPELLS = 3
SELDOM = 8  # once the mains is known, one spell in so many is searched for harmonics
HARMONIC_REACH = 4  # times the low-pass edge


class PrefilterSettings(StageSettings):
    low: float = Field(1.0, gt=0, description="High-pass edge, Hz")
    high: float = Field(100.0, gt=0, description="Low-pass edge, Hz; at most 0.45 of the rate is used")
    order: int = Field(2, ge=1, le=8, description="Butterworth order of each edge")
    notch_width: float = Field(4.0, ge=0, le=20, description="Width of the mains notch, Hz; 0 for none")
    notch_order: int = Field(1, ge=1, le=4, description="Butterworth order of each side of the notch")


def _notch(mains: int, settings: PrefilterSettings, sfreq: float) -> np.ndarray:
    """A Butterworth band-stop. Edges at equal distances would put its zero beside the mains, not on it."""
    centre = np.tan(np.pi * mains / sfreq)
    half = (1 + centre**2) * np.tan(np.pi * settings.notch_width / sfreq) / 2
    edges = 2 / np.pi * np.arctan(np.hypot(centre, half) + np.array([-half, half]))
    return signal.butter(settings.notch_order, edges, "bandstop", output="sos")


def hum_ratios(x: np.ndarray, sfreq: float, lines: list[int]) -> dict[int, float]:
    """How far each line, in Hz, stands above the spectrum around it in (samples, channels)."""
    freqs, power = signal.welch(x, sfreq, nperseg=min(len(x), round(sfreq)), axis=0)
    ratios = {}
    for line in lines:
        away = np.abs(freqs - line)
        hum = power[away <= 1].max(axis=0, initial=0)
        around = np.median(power[(away > 2) & (away < 7)], axis=0)
        ratios[line] = float(np.quantile(hum / (around + 1e-12), 0.75))
    return ratios


class Prefilter(Stage):
    """Expects each channel to start at zero, as the guard leaves it, and so is settled at once.

    Unless told the mains frequency, it notches both until one is heard, then fades the other out.
    A harmonic is notched from when it is heard.
    """

    Settings = PrefilterSettings

    def __init__(self, info: SignalInfo, settings: PrefilterSettings, mains: int | None = None) -> None:
        super().__init__(info, settings)
        if mains not in (None, *MAINS):
            raise UserError(f"Mains must be 50 or 60 Hz, not {mains!r}.")
        sfreq, half = info.sfreq, settings.notch_width / 2
        high = min(settings.high, 0.45 * sfreq)
        if settings.low >= high:
            raise UserError(f"The prefilter's low edge, {settings.low:g} Hz, must be below {high:g} Hz.")

        sos = signal.butter(settings.order, [settings.low, high], "bandpass", fs=sfreq, output="sos")
        self._notches: dict[int, slice] = {}  # each one's sections, until the mains is settled
        for f in [mains] if mains else MAINS:
            if half and f + half < sfreq / 2:
                notch = _notch(f, settings, sfreq)
                self._notches[f], sos = slice(len(sos), len(sos) + len(notch)), np.vstack([sos, notch])
        self.mains, self.band, self._settings = mains, (settings.low, high), settings
        self._harmonics: list[int] = []
        self._fading = False
        top = min(HARMONIC_REACH * high, sfreq / 2 - half - 1) if half else 0
        self._votes = {line: 0 for f in self._notches for line in range(2 * f, int(top) + 1, f)}
        self._votes |= {f: 0 for f in MAINS if self._notches and not mains and f + 1 < sfreq / 2}
        self._filter = Biquads(sos, info.width)
        self._columns = slice(0, info.n_eeg, -(-info.n_eeg // 8))  # a few are enough to listen to
        self._heard = np.empty((info.samples(LISTEN_S), info.n_eeg))[:, self._columns].copy()
        self._at = self._spells = 0  # place in the current spell, and how many came before it

    @property
    def notches(self) -> list[int]:
        return [f for f in self._notches if self.mains in (None, f)] + sorted(self._harmonics)

    def process(self, x: np.ndarray) -> np.ndarray:
        done = []
        while len(x) > (room := len(self._heard) - self._at):
            done.append(self._spell(x[:room]))
            x = x[room:]
        return np.concatenate([*done, self._spell(x)]) if done else self._spell(x)

    def group_delay(self, freq: float) -> float:
        """Seconds by which the envelope of a rhythm at `freq` Hz lags."""
        _, response = signal.sosfreqz(self._filter.sos, [freq - 0.01, freq + 0.01], fs=self.info.sfreq)
        return float(-np.angle(response[1] / response[0]) / (2 * np.pi * 0.02))

    def _spell(self, x: np.ndarray) -> np.ndarray:
        y = self._fade(x) if self._fading else self._filter(x)
        self._heard[self._at : self._at + len(x)] = x[:, self._columns]
        self._at += len(x)
        if self._at == len(self._heard):
            self._at, self._spells = 0, self._spells + 1
            for f, rows in reversed(self._notches.items()):
                if self._fading and f != self.mains:
                    self._filter.drop(rows)
            self._fading = False
            eager = self._spells <= SELDOM or any(self._votes.values()) or self._votes.keys() & MAINS
            if self._votes and (eager or self._spells % SELDOM == 0):
                self._listen()
        return y

    def _listen(self) -> None:
        """`_votes` counts the spells in a row in which each line not yet decided on was heard."""
        ratios = hum_ratios(self._heard, self.info.sfreq, list(self._votes))
        for line in sorted(ratios, key=lambda line: -ratios[line]):
            if line not in self._votes:
                continue
            rival = line in MAINS and any(ratios.get(f, 0) > ratios[line] for f in MAINS)
            self._votes[line] = self._votes[line] + 1 if ratios[line] > HUM_RATIO and not rival else 0
            if ratios[line] > SURE_RATIO or self._votes[line] >= SPELLS:
                del self._votes[line]
                if line in MAINS:
                    self.mains, self._fading = line, True
                    self._votes = {f: votes for f, votes in self._votes.items() if f % line == 0}
                else:
                    self._filter.add(_notch(line, self._settings, self.info.sfreq))
                    self._harmonics.append(line)

    def _fade(self, x: np.ndarray) -> np.ndarray:
        notches = list(self._notches.values())
        y = self._filter(x, slice(0, notches[0].start))
        left = 1 - np.arange(self._at + 1, self._at + len(x) + 1)[:, None] / len(self._heard)
        for f, rows in self._notches.items():
            y += (1 if f == self.mains else left) * (self._filter(y, rows) - y)
        return self._filter(y, slice(notches[-1].stop, None))
