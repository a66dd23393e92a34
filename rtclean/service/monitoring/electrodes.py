"""Judges each electrode by its raw signal: ok, flat, railed, hum, noisy or bridged.

Each second is measured alone, and a verdict rests on the typical or the quiet seconds of a window, so
blinks and clenches pass. Sizes are RMS in µV.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rtclean.channels.positions import positions

WINDOW_S = 7
MAINS, MAINS_REACH_HZ = (50, 60), 2.5
SLOW_HZ, FAST_HZ, EEG_HZ = (1, 7), (20, 95), (1, 45)  # alpha lies between the first two
DEAD_SHARE, CLIPPED_SHARE = 0.25, 0.1  # of the seconds in a window; of the samples in a second
FLAT_UV = 0.3
# No converter ends below the first, and no electrode rests at the second.
RAIL_UV, SURE_RAIL_UV = 500.0, 100_000.0
# A figure is a fault above `alone`, or above `beside` where it is also `times` that of the other electrodes.
LIMITS = {"hum": (450.0, 65.0, 5.0), "noise": (80.0, 20.0, 4.0), "drift": (400.0, 60.0, 5.0)}
# Eyes raise only the drift, muscle only the noise and alpha neither, so both at once are a fault sooner.
BROAD_UV, BROAD_TIMES = 40.0, 5.0
CAP_HUM_UV, NOTED_HUM_UV = 200.0, 50.0  # on most of the cap: a fault, and worth a word
MUSCLE_ALLOWS, EYES_ALLOW = 1.5, 3.0  # times `beside`, round the rim of the cap and near the eyes
POP_UV, POP_TIMES, POPS = 300.0, 5.0, 3  # within a tenth of a second; the seconds that must have one
BRIDGE_UV, BRIDGE_SHARE, BRIDGE_TIMES, COPY_SHARE = 2.0, 0.2, 0.25, 0.02
LENIENCE = 0.8  # a fault ends only this far under its limit, so that a verdict does not flicker
ADVICE = {
    "ok": "",
    "flat": "No signal. Check its lead and plug, and that the channel is switched on.",
    "railed": "At the amplifier's limit. Seat it on the skin, add gel or saline, or lower the gain.",
    "hum": "Poor contact picks up the mains. Part the hair, add gel, and keep its lead from power cables.",
    "noisy": "Seat it again and fix its lead. Over a muscle, ask the person to relax jaw, brow and neck.",
    "bridged": "Two electrodes carry one signal. Wipe off gel or sweat between them, and check the plugs.",
}


class Electrode(NamedTuple):
    verdict: str
    size_uv: float  # 1 to 45 Hz, in the typical second
    hum_uv: float  # the mains and its harmonics, above the spectrum around them
    noise_uv: float  # 20 to 95 Hz without the mains, in the quiet seconds
    drift_uv: float  # 1 to 7 Hz, in the quiet seconds
    offset_uv: float
    bridged_to: str | None = None

    @property
    def advice(self) -> str:
        return ADVICE[self.verdict]

    def as_json(self) -> dict[str, Any]:
        return {**self._asdict(), "advice": self.advice}


Verdicts = dict[str, Electrode]


class _Second(NamedTuple):
    """One second's measurements, each (channels,) but the last two."""

    size: np.ndarray
    noise: np.ndarray
    drift: np.ndarray
    level: np.ndarray
    jump: np.ndarray  # the largest step from one tenth of a second to the next
    still: np.ndarray  # mostly one value, or not a number
    clipped: np.ndarray
    hum: np.ndarray  # (len(MAINS), channels)
    spectrum: np.ndarray  # (bins, channels), complex, of the EEG band


class ElectrodeCheck:
    """Takes unfiltered µV in chunks of any size. `refs` lie on muscle or by the eyes, so they may be loud.

    Attributes:
        second, seconds: The samples in one, and how many have been measured.
    """

    def __init__(self, sfreq: float, ch_names: Sequence[str], refs: Sequence[str] = ()) -> None:
        self.ch_names, self.second, self.seconds = list(ch_names), round(sfreq), 0
        self._verdicts: Verdicts = {}
        self._judged, self._last_tenth = 0, np.full((1, len(ch_names)), np.nan)
        self._eeg = np.array([name not in refs for name in ch_names])
        _, front, up = positions(ch_names).T
        self._allowed = {
            "hum": np.ones(len(ch_names)),
            "noise": np.where(up < 0.35, MUSCLE_ALLOWS, 1.0),
            "drift": np.where(front < 0.5, 1.0, EYES_ALLOW),  # an unknown place may be near them
        }
        self._may_pop = ~(front > 0.75) & self._eeg
        self._buffer, self._filled = np.empty((self.second, len(ch_names))), 0
        self._window: deque[_Second] = deque(maxlen=WINDOW_S)
        n = self.second
        self._ramp = np.linspace(-1, 1, n)[:, None]
        taper = np.hanning(n + 1)[:n, None]
        self._taper = taper * np.sqrt(2 / n / np.sum(taper**2))  # a bin's square is then its power in µV²
        freqs = np.fft.rfftfreq(n, 1 / sfreq)
        away = [np.abs(freqs[:, None] - mains * np.arange(1, 4)).min(axis=1) for mains in MAINS]
        self._lines = [(d <= MAINS_REACH_HZ, (d > MAINS_REACH_HZ + 1) & (d < 7)) for d in away]
        bands = [(freqs > low - 0.5) & (freqs < high + 0.5) for low, high in (EEG_HZ, FAST_HZ, SLOW_HZ)]
        self._bands = np.array(bands) & (np.minimum(*away) > MAINS_REACH_HZ + 2)

    def add(self, data: np.ndarray, each: Callable[[], object] = lambda: None) -> None:
        """(n, channels). Calls `each` after every whole second."""
        while len(data):
            part, data = np.split(data, [self.second - self._filled])
            self._buffer[self._filled : self._filled + len(part)] = part
            self._filled = (self._filled + len(part)) % self.second
            if not self._filled:
                self._window.append(self._measure(self._buffer))
                self.seconds += 1
                each()

    @property
    def verdicts(self) -> Verdicts:
        """By channel, over the last WINDOW_S; empty until that much has come."""
        if self.seconds >= WINDOW_S and self.seconds != self._judged:
            self._verdicts, self._judged = self.judge(), self.seconds
        return self._verdicts

    def judge(self) -> Verdicts:
        """The verdicts on the latest seconds, however few."""
        seconds = _Second(*map(np.array, zip(*self._window, strict=True)))
        size, level = np.median(seconds.size, axis=0), np.median(seconds.level, axis=0)
        hum = np.median(seconds.hum, axis=0).max(axis=0)
        noise, drift = np.quantile([seconds.noise, seconds.drift], 0.25, axis=1)

        broken = seconds.still | seconds.clipped
        dead = (broken.mean(axis=0) >= DEAD_SHARE) | (size < FLAT_UV)
        at_rail = (seconds.still & _beyond(seconds.level, level[~dead])) | (seconds.clipped & ~seconds.still)
        railed = dead & (2 * at_rail.sum(axis=0) > broken.sum(axis=0))
        live = ~dead & self._eeg
        before = np.array([self._verdicts[name].verdict if self._verdicts else "" for name in self.ch_names])

        def over(verdict: str, name: str, values: np.ndarray, share: float = 0.5) -> np.ndarray:
            scaled = np.where(before == verdict, values / LENIENCE, values)
            alone, beside, times = LIMITS[name]
            usual = np.quantile(values[live], share, method="lower") if live.any() else np.inf
            return (scaled > alone) | (scaled > np.maximum(beside * self._allowed[name], times * usual))

        humming = over("hum", "hum", hum, 0.25)
        if live.any() and np.median(hum[live]) > CAP_HUM_UV:
            humming |= hum > CAP_HUM_UV / 2
        loud = over("noisy", "noise", noise) | over("noisy", "drift", drift) | self._pops(seconds.jump, live)
        if live.any():
            both = np.array([noise, drift])
            usual = np.median(both[:, live], axis=1, keepdims=True)
            loud |= (size > BROAD_UV) & (both > BROAD_TIMES * usual).all(axis=0)
        noisy = np.where(self._eeg, loud, noise > 4 * LIMITS["noise"][0])
        humming &= ~noisy | (hum > noise)
        partner = _bridges(seconds.spectrum, ~dead)
        faults = {"railed": railed, "flat": dead, "hum": humming, "noisy": noisy, "bridged": partner >= 0}
        verdicts = np.select(list(faults.values()), list(faults), "ok").tolist()
        figures = np.c_[size, hum, noise, drift, level].round(1).tolist()
        return {
            name: Electrode(verdict, *row)._replace(
                bridged_to=self.ch_names[other] if verdict == "bridged" else None
            )
            for name, verdict, row, other in zip(self.ch_names, verdicts, figures, partner, strict=True)
        }

    def _measure(self, raw: np.ndarray) -> _Second:
        sound = np.abs(raw) < 1e12
        level = np.where(sound, raw, 0).sum(axis=0) / np.maximum(sound.sum(axis=0), 1)
        x = np.where(sound, raw - level, 0)
        repeated = x[1:] == x[:-1]
        # A coarse converter repeats values too, but neither nearly always nor at its extremes.
        at_end = (x[1:] == x.max(axis=0)) | (x[1:] == x.min(axis=0))
        clipped = (repeated & at_end).mean(axis=0) > CLIPPED_SHARE
        still = (repeated.mean(axis=0) > 0.9) | (sound.mean(axis=0) < 0.5)
        starts = np.arange(10) * len(x) // 10  # a tenth of a second holds whole cycles of either mains
        tenths = level + np.add.reduceat(x, starts) / np.diff(starts, append=len(x))[:, None]
        jump = np.fmax.reduce(np.abs(np.diff(tenths, axis=0, prepend=self._last_tenth)))
        self._last_tenth = tenths[-1:]
        x -= self._ramp * (self._ramp.T @ x) / np.sum(self._ramp**2)
        spectrum = np.fft.rfft(x * self._taper, axis=0)
        power = np.abs(spectrum) ** 2
        hum = np.zeros((len(MAINS), len(level)))
        for row, (line, around) in zip(hum, self._lines, strict=True):
            if line.any() and around.any():
                row[:] = np.maximum(power[line].sum(axis=0) - line.sum() * power[around].mean(axis=0), 0)
        size, noise, drift = np.sqrt(self._bands @ power)
        eeg = spectrum[self._bands[0]][1:]
        return _Second(size, noise, drift, level, jump, still, clipped, np.sqrt(hum), eeg)

    def _pops(self, jumps: np.ndarray, live: np.ndarray) -> np.ndarray:
        """Electrodes that jump again and again, and alone: a blink or a movement reaches others too."""
        if live.sum() < 3:
            return np.zeros(len(live), bool)
        others = np.quantile(jumps[:, live], 0.9, axis=1, method="lower", keepdims=True)
        return self._may_pop & ((jumps > np.maximum(POP_UV, POP_TIMES * others)).sum(axis=0) >= POPS)


def _beyond(levels: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Which constant levels are a converter's end: far outside the offsets of the live electrodes."""
    middle = np.median(live) if len(live) else 0.0
    reach = max(RAIL_UV, 3 * np.abs(live - middle).max(initial=0))
    return (np.abs(levels) > SURE_RAIL_UV) | ((np.abs(levels - middle) > reach) & (levels != 0))


def _bridges(spectra: np.ndarray, live: np.ndarray) -> np.ndarray:
    """(seconds, bins, channels) -> the channel that each one is bridged to, or -1.

    Two bridged electrodes differ by little more than the amplifier's own noise: their electrical distance
    (Tenke and Kayser 2001) is small in µV, beside their signal, and beside that of the other neighbours.
    """
    if live.sum() < 2:
        return np.full(len(live), -1)
    sizes = np.linalg.norm(spectra, axis=1)
    # Each second counts alike, or one blink would decide who is nearest.
    rows = (spectra / np.median(sizes[:, live], axis=1).clip(1e-9)[:, None, None]).reshape(-1, len(live))
    products = (rows.conj().T @ rows).real
    squares = np.where(live, products.diagonal() - 2 * products, np.inf)
    np.fill_diagonal(squares, np.inf)
    nearest = squares.argmin(axis=1)
    distance = np.median(np.linalg.norm(spectra - spectra[:, :, nearest], axis=1), axis=0)
    share = distance / np.median(sizes, axis=0).clip(1e-9)
    usual = np.quantile(distance[live], 0.75)
    close = (distance < min(BRIDGE_UV, BRIDGE_TIMES * usual)) & (share < BRIDGE_SHARE)
    found = np.flatnonzero(live & (close | ((share < COPY_SHARE) & (distance < 2 * BRIDGE_UV))))
    partner = np.full(len(live), -1)
    partner[nearest[found]] = found
    partner[found] = nearest[found]
    return partner


def cap_advice(verdicts: Verdicts) -> str:
    """What no single electrode explains, if anything."""
    kinds = [found.verdict for found in verdicts.values()]
    usual = max(ADVICE, key=kinds.count)
    if len(kinds) > 2 and usual != "ok" and kinds.count(usual) > 0.7 * len(kinds):
        unit = ", and the signal's unit (--unit)" if usual in ("flat", "noisy") else ""
        return f"Most electrodes read {usual}. Check the reference and the ground first{unit}."
    if kinds and (hum := np.median([found.hum_uv for found in verdicts.values()])) > NOTED_HUM_UV:
        return f"The whole cap has {hum:.0f} µV of hum. The notch removes it, but check the ground."
    return ""


def map_places(ch_names: Sequence[str]) -> list[tuple[float, float] | None]:
    """Where to draw each channel, seen from above: (right, front), with the ears on the unit circle."""
    right, front, up = positions(ch_names).T
    scale = np.arccos(up.clip(-1, 1)) / (np.pi / 2) / np.hypot(right, front).clip(1e-9)
    places = np.c_[right * scale, front * scale].round(3).tolist()
    # Two names for one place, such as T3 and T7, cannot both be drawn there.
    return [(x, y) if x == x and places.index([x, y]) == i else None for i, (x, y) in enumerate(places)]
