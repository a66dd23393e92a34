"""Causal mains notches and band-pass, and the detection of the hum that needs a notch."""

import numpy as np
from pydantic import Field
from scipy import fft, signal

from rtclean.errors import UserError
from rtclean.methods.base import SignalInfo, Stage, StageSettings
from rtclean.methods.dsp.iir import Biquads
from rtclean.methods.settling import QUICK_EDGE_HZ, FastRecovery, StartFit

MAINS = (50, 60)
HARMONIC_REACH = 4  # harmonics are notched up to this many times the low-pass edge
WIDEN_ABOVE_HZ = 100  # a higher harmonic is further off its line, so its notch is wider in proportion
FADE_S = 0.5  # from one set of notches to the next

INTERVAL_S = 2.0  # of signal that is searched for hum at a time; its spectrum has a bin every 0.5 Hz
OFF_LINE = 0.0052  # the share of its frequency by which hum may miss its line, as when a clock runs fast
HUM_RATIO = 20.0  # how far the hum's power must stand above the spectrum around it
# Below SURE_RATIO a burst of muscle can pass for hum, so one channel must show it in VOTES intervals running.
SURE_RATIO = 300.0
VOTES = 3
MIN_HUM_UV = 0.01  # less than this is rounding error
RIVAL_RATIO = 4.0  # how much more power the other mains frequency needs to take over
# Intervals for which a notch stays with no hum: at the start, and after hum was last found.
FIRST_INTERVALS, LASTING_INTERVALS = 5, 15


class PrefilterSettings(StageSettings):
    low: float = Field(0.1, gt=0, description="High-pass edge, Hz")
    high: float = Field(100.0, gt=0, description="Low-pass edge, Hz; at most 0.45 of the rate is used")
    order: int = Field(2, ge=1, le=8, description="Butterworth order of each edge")
    notch_width: float = Field(4.0, ge=0, le=20, description="Width of the mains notch, Hz; 0 for none")
    notch_order: int = Field(3, ge=1, le=4, description="Butterworth order of each side of the notch")
    settle: bool = Field(
        True, description="With `low` under 1 Hz, settle quickly at the start and after a pop or drift"
    )


def line_power(freqs: np.ndarray, spectrum: np.ndarray, line: int) -> tuple[np.ndarray, np.ndarray]:
    """The power at `line` Hz in a spectrum (freqs, channels), and its ratio to the spectrum around it.

    Both are (channels,). The ratio is 0 on the flank of a peak beside the line, such as a flicker response.
    """
    distance = np.abs(freqs - line) - OFF_LINE * line  # Hz
    near = distance < 7
    power, distance = np.abs(spectrum[near]) ** 2, distance[near]
    peak = power[distance <= 0].max(axis=0)
    around = np.sort(power[distance > 2], axis=0)
    median = around[len(around) // 2]  # several times quicker than np.median, and this runs live
    on_flank = peak < 0.3 * power[distance <= 2].max(axis=0)
    return peak, np.where(on_flank, 0.0, peak / (median + MIN_HUM_UV**2))


class HumDetector:
    """Decides after every interval which lines need a notch. Hum on any one channel counts.

    Args:
        sfreq: Sampling rate in Hz.
        max_freq: No line above this, in Hz, is notched.
        mains: The mains frequency, if the user gave it. It is then always notched.

    Attributes:
        mains: 50 or 60; None while there is no hum at either.
    """

    def __init__(self, sfreq: float, max_freq: float, mains: int | None) -> None:
        self.mains = self._given = mains
        candidates = [mains] if mains else MAINS
        self._lines = sorted({line for f in candidates for line in range(f, int(max_freq) + 1, f)})
        size = round(INTERVAL_S * sfreq)
        window = signal.get_window("hann", size)
        self._window = 2 * window[:, None] / window.sum()  # so that a sine's peak is its amplitude
        self._freqs = np.fft.rfftfreq(size, 1 / sfreq)
        self._votes: dict[int, np.ndarray] = {}  # by line: the intervals running in which each channel had it
        self._intervals_left = {line: FIRST_INTERVALS for line in self._lines if line in MAINS}

    @property
    def notches(self) -> list[int]:
        """In Hz, ascending."""
        return sorted(self._intervals_left)

    def update(self, interval: np.ndarray) -> None:
        """Takes (samples in INTERVAL_S, channels) in µV, before any notch."""
        spectrum = fft.rfft(interval * self._window, axis=0)
        found = []
        powers = {}
        for line in self._lines:
            peak, ratio = line_power(self._freqs, spectrum, line)
            self._votes[line] = np.where(ratio > HUM_RATIO, self._votes.get(line, 0) + 1, 0)
            powers[line] = float(peak.max())
            if line == self._given or ratio.max() > SURE_RATIO or self._votes[line].max() >= VOTES:
                found.append(line)

        self._intervals_left = {line: left - 1 for line, left in self._intervals_left.items() if left > 1}
        if not self._given:
            self._choose_mains([line for line in found if line in MAINS], powers)
        for line in found:
            if self.mains is None or line % self.mains == 0:
                self._intervals_left[line] = LASTING_INTERVALS

    def _choose_mains(self, found: list[int], powers: dict[int, float]) -> None:
        if self.mains not in self._intervals_left:
            self.mains = None
        if not found:
            return
        strongest = max(found, key=lambda line: powers[line])
        if self.mains is None or powers[strongest] > RIVAL_RATIO * powers[self.mains]:
            self.mains = strongest
            for line in self._intervals_left:
                if line % strongest != 0:
                    self._intervals_left[line] = 1  # one more, in case this choice was wrong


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

    Unless given the mains frequency, it starts with a notch at both, and then notches the hum that it finds.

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
        self.band = settings.low, high
        self._settings = settings

        max_notch = min(max(HARMONIC_REACH * high, *MAINS), sfreq / 2 - 2) if settings.notch_width else 0
        self._detector = HumDetector(sfreq, max_notch, mains)
        self._interval = np.empty((info.samples(INTERVAL_S), info.width))  # the input, for the detector
        self._filled = 0  # rows of the interval
        self._level = np.zeros(info.width)  # each channel's DC level at the start
        self._notch = self._new_notch()
        self._old_notch: Biquads | None = None  # the notches that are being faded out

        self._band_pass = self._new_band_pass(settings.low)
        self._recovery: FastRecovery | None = None
        self._start: StartFit | None = None  # stands in for the notches at first
        if settings.settle and settings.low < QUICK_EDGE_HZ < high:
            quick = self._new_band_pass(QUICK_EDGE_HZ)
            self._recovery = FastRecovery(self._band_pass, quick, sfreq, info.width)
            self._start = StartFit(sfreq, info.width, self.notches)

    @property
    def mains(self) -> int | None:
        """50 or 60 Hz, if it was given or there is hum."""
        return self._detector.mains

    @property
    def notches(self) -> list[int]:
        """The frequencies that are notched at present, Hz."""
        return self._detector.notches

    def process(self, x: np.ndarray) -> np.ndarray:
        room = (self._start.size if self._start else len(self._interval)) - self._filled
        if len(x) <= room:
            return self._filter(x)
        # The filters can change only at the end of the start and of each interval, so `x` is cut there.
        cuts = range(len(self._interval) - self._filled, len(x), len(self._interval))
        return np.concatenate([self._filter(part) for part in np.split(x, sorted({room, *cuts}))])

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

    def _filter(self, raw: np.ndarray) -> np.ndarray:
        x = raw - self._level
        y = self._start(x) if self._start else self._notched(x)
        y = self._recovery(y, raw) if self._recovery else self._band_pass(y)
        self._interval[self._filled : self._filled + len(x)] = x
        self._filled += len(x)
        if self._start and self._filled == self._start.size:
            self._end_start(self._start)
        elif self._filled == len(self._interval):
            self._end_interval()
        return y

    def _notched(self, x: np.ndarray) -> np.ndarray:
        y = self._notch(x)
        if self._old_notch:
            seconds = np.arange(self._filled, self._filled + len(x))[:, None] / self.info.sfreq
            y += np.maximum(0, 1 - seconds / FADE_S) * (self._old_notch(x) - y)
        return y

    def _end_start(self, start: StartFit) -> None:
        """The notches take over, settled as if the hum had always been there."""
        self._start = None
        self._level = start.level()
        self._interval[: self._filled] -= self._level
        self._notch(start.past() - self._level)
        self._notch(self._interval[: self._filled])

    def _end_interval(self) -> None:
        if self._recovery:
            self._recovery.restart_swinging(self._interval)
        before = self.notches
        self._detector.update(self._interval)
        self._filled = 0
        self._old_notch = None
        if self.notches != before:
            # All are made anew: changing one would shift the hum's phase, and the next would ring on that.
            self._old_notch, self._notch = self._notch, self._new_notch()
            self._notch(self._interval)  # settles them
