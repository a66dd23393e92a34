"""Listens for mains hum, and says which frequencies need a notch."""

import numpy as np
from scipy import fft, signal

MAINS = (50, 60)
SPELL_S = 2.0  # signal that is listened to at a time; its spectrum has a bin every 0.5 Hz
OFF_LINE = 0.0052  # the share of its frequency by which hum may miss its line, as when a clock runs fast
HUM_RATIO = 20.0  # how far the hum's power must stand above the spectrum around it
SURE_RATIO = 300.0  # below this a burst of muscle can pass for hum, so it must be heard again and again
VOTES = 3  # that is, in this many spells in a row, on the same channel
FAINTEST_UV = 0.01  # less than this is rounding error
RIVAL_RATIO = 4.0  # how much more power the other mains frequency needs to take over
# Spells for which a notch stays with no hum heard: at the start, and after hum was last heard.
FIRST_SPELLS, LASTING_SPELLS = 5, 15


def line_power(freqs: np.ndarray, spectrum: np.ndarray, line: int) -> tuple[np.ndarray, np.ndarray]:
    """The power at `line` Hz in a spectrum (freqs, channels), and its ratio to the spectrum around it.

    Both are (channels,). The ratio is 0 on the flank of a peak beside the line, such as a flicker response.
    """
    away = np.abs(freqs - line) - OFF_LINE * line
    power, away = np.abs(spectrum[away < 7]) ** 2, away[away < 7]
    peak = power[away <= 0].max(axis=0)
    around = np.sort(power[away > 2], axis=0)
    median = around[len(around) // 2]  # several times quicker than np.median, and this runs live
    on_flank = peak < 0.3 * power[away <= 2].max(axis=0)
    return peak, np.where(on_flank, 0.0, peak / (median + FAINTEST_UV**2))


class MainsListener:
    """Decides anew after every spell. Hum on any one channel counts.

    Args:
        sfreq: Sampling rate in Hz.
        highest: No line above this, in Hz, is notched.
        told: The mains frequency, if the user gave it. It is then always notched.

    Attributes:
        mains: 50 or 60; None while neither is heard.
    """

    def __init__(self, sfreq: float, highest: float, told: int | None) -> None:
        self.mains, self._told = told, told
        candidates = [told] if told else MAINS
        self._lines = sorted({line for f in candidates for line in range(f, int(highest) + 1, f)})
        size = round(SPELL_S * sfreq)
        window = signal.get_window("hann", size)
        self._window = 2 * window[:, None] / window.sum()  # so that a sine's peak is its amplitude
        self._freqs = np.fft.rfftfreq(size, 1 / sfreq)
        self._votes: dict[int, np.ndarray] = {}  # by line: the spells in a row that each channel heard it
        self._spells_left = {line: FIRST_SPELLS for line in self._lines if line in MAINS}

    @property
    def notches(self) -> list[int]:
        """In Hz, ascending."""
        return sorted(self._spells_left)

    def listen(self, interval: np.ndarray) -> None:
        """Takes (samples in SPELL_S, channels) in µV, before any notch."""
        spectrum = fft.rfft(interval * self._window, axis=0)
        heard, loudness = [], {}
        for line in self._lines:
            peak, ratio = line_power(self._freqs, spectrum, line)
            self._votes[line] = np.where(ratio > HUM_RATIO, self._votes.get(line, 0) + 1, 0)
            loudness[line] = float(peak.max())
            if line == self._told or ratio.max() > SURE_RATIO or self._votes[line].max() >= VOTES:
                heard.append(line)

        self._spells_left = {line: left - 1 for line, left in self._spells_left.items() if left > 1}
        if not self._told:
            self._choose_mains([line for line in heard if line in MAINS], loudness)
        for line in heard:
            if self.mains is None or line % self.mains == 0:
                self._spells_left[line] = LASTING_SPELLS

    def _choose_mains(self, heard: list[int], loudness: dict[int, float]) -> None:
        if self.mains not in self._spells_left:
            self.mains = None
        if not heard:
            return
        loudest = max(heard, key=lambda line: loudness[line])
        if self.mains is None or loudness[loudest] > RIVAL_RATIO * loudness[self.mains]:
            self.mains = loudest
            for line in self._spells_left:
                if line % loudest:
                    self._spells_left[line] = 1  # one more spell, in case this choice was wrong
