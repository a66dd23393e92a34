"""Judges each electrode by its raw signal: ok, flat, railed, hum, noisy or bridged.

Each second is measured alone, and a verdict rests on the typical or the quiet seconds of a window, so
blinks and clenches pass. Sizes are RMS in µV.
"""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rtclean.channels.positions import positions

WINDOW_S = 7
MAINS = (50, 60)
MAINS_REACH_HZ = 2.5  # to either side of a line
EEG_HZ, NOISE_HZ, DRIFT_HZ = (1, 45), (20, 95), (1, 7)  # alpha lies between the last two
DEAD_SHARE = 0.25  # of the seconds in a window
CLIPPED_SHARE = 0.1  # of the samples in a second
FLAT_UV = 0.3
MIN_RAIL_UV = 500.0  # no converter's range ends below this
SURE_RAIL_UV = 100_000.0  # no electrode rests at this offset
# (absolute µV, relative µV, ratio). A figure is a fault above the first, or above the second
# if it is also `ratio` times that of the other electrodes.
HUM_LIMITS, NOISE_LIMITS, DRIFT_LIMITS = (450.0, 65.0, 5.0), (80.0, 20.0, 4.0), (400.0, 60.0, 5.0)
RIM_NOISE_FACTOR = 1.5  # on the relative limit, since muscles lie round the rim of the cap
FRONT_DRIFT_FACTOR = 3.0  # likewise, near the eyes
REF_NOISE_UV = 320.0
# Eyes raise only the drift, muscle only the noise and alpha neither, so both at once are a fault sooner.
BROAD_UV, BROAD_RATIO = 40.0, 5.0
CAP_HUM_UV, NOTED_HUM_UV = 200.0, 50.0  # on most of the cap: a fault, and worth a remark
POP_UV, POP_RATIO = 300.0, 5.0  # a jump within a tenth of a second
MIN_POPS = 3  # seconds of a window that must have one
BRIDGE_UV = 2.0  # the difference between two bridged electrodes is under this,
BRIDGE_SHARE = 0.2  # under this share of their size,
BRIDGE_RATIO = 0.25  # and under this share of the usual difference between neighbours
COPY_SHARE = 0.02  # a difference under this share of the size needs no comparison with the neighbours
BRIDGE_HYSTERESIS = 0.5  # a bridge ends only at twice its limits: wiping it off changes far more than that
# Gel joins a few neighbours on most dense caps, and that costs little: up to this share is only a remark.
DENSE_CAP, FEW_BRIDGED_SHARE = 32, 0.25
HYSTERESIS = 0.8  # a fault ends only this far under its limit, so that a verdict does not flicker
ADVICE = {
    "ok": "",
    "flat": "No signal. Check its lead and plug, and that the channel is switched on.",
    "railed": "At the amplifier's limit. Seat it on the skin, add gel or saline, or lower the gain.",
    "hum": "Poor contact picks up the mains. Part the hair, add gel, and keep its lead from power cables.",
    "noisy": "Seat it again and fix its lead. Over a muscle, ask the person to relax jaw, brow and neck.",
    "bridged": "Two electrodes carry one signal. Wipe off gel or sweat between them, and check the plugs.",
}
FEW_BRIDGED = "A few bridges on a dense cap are no fault. Wipe off the gel if you need these places apart."


class Electrode(NamedTuple):
    verdict: str
    size_uv: float  # 1 to 45 Hz, in the typical second
    hum_uv: float  # the mains and its harmonics, above the spectrum around them
    noise_uv: float  # 20 to 95 Hz without the mains, in the quiet seconds
    drift_uv: float  # 1 to 7 Hz, in the quiet seconds
    offset_uv: float
    bridged_to: str | None = None
    fault: bool = False  # any verdict but ok, unless it is only a remark

    @property
    def advice(self) -> str:
        if self.verdict == "bridged" and not self.fault:
            return FEW_BRIDGED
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

    It does not use the Cleaner's mask of faulty samples: that misses a shorted electrode,
    and cannot tell flat from railed.

    Attributes:
        samples_per_second: The rate, rounded.
        seconds: How many have been measured.
    """

    def __init__(self, sfreq: float, ch_names: Sequence[str], refs: Sequence[str] = ()) -> None:
        self.ch_names = list(ch_names)
        self.samples_per_second = n = round(sfreq)
        self.seconds = self._judged_at = 0
        self._verdicts: Verdicts = {}
        self._partners = np.full(len(ch_names), -1)  # the channel that each one is bridged to
        self._window: deque[_Second] = deque(maxlen=WINDOW_S)
        self._buffer = np.empty((n, len(ch_names)))
        self._n_buffered = 0
        self._last_tenth = np.full((1, len(ch_names)), np.nan)

        self._is_eeg = np.array([name not in refs for name in ch_names])
        _, front, up = positions(ch_names).T  # NaN for an unknown place
        self._noise_factor = np.where(up < 0.35, RIM_NOISE_FACTOR, 1.0)
        self._drift_factor = np.where(front < 0.5, 1.0, FRONT_DRIFT_FACTOR)
        self._checked_for_pops = self._is_eeg & ~(front > 0.75)  # on the forehead, a blink looks like one

        self._ramp = np.linspace(-1, 1, n)[:, None]
        taper = np.hanning(n + 1)[:n, None]
        self._taper = taper * np.sqrt(2 / n / np.sum(taper**2))  # a bin's square is then its power in µV²
        freqs = np.fft.rfftfreq(n, 1 / sfreq)
        # For each mains frequency: how far each bin is from its first three harmonics.
        distances = [np.abs(freqs[:, None] - mains * np.arange(1, 4)).min(axis=1) for mains in MAINS]
        self._lines = [(hz <= MAINS_REACH_HZ, (hz > MAINS_REACH_HZ + 1) & (hz < 7)) for hz in distances]
        bands = [(freqs > low - 0.5) & (freqs < high + 0.5) for low, high in (EEG_HZ, NOISE_HZ, DRIFT_HZ)]
        self._bands = np.array(bands) & (np.minimum(*distances) > MAINS_REACH_HZ + 2)

    def add(self, data: np.ndarray) -> None:
        """`data` is (n_samples, n_channels)."""
        while len(data):
            part, data = np.split(data, [self.samples_per_second - self._n_buffered])
            self._buffer[self._n_buffered : self._n_buffered + len(part)] = part
            self._n_buffered = (self._n_buffered + len(part)) % self.samples_per_second
            if not self._n_buffered:
                self._window.append(self._measure(self._buffer))
                self.seconds += 1

    @property
    def verdicts(self) -> Verdicts:
        """By channel, over the last WINDOW_S; empty until that much has come."""
        if self.seconds >= WINDOW_S and self.seconds != self._judged_at:
            self._verdicts = self.judge()
            self._judged_at = self.seconds
        return self._verdicts

    def judge(self) -> Verdicts:
        """The verdicts on the latest seconds, however few."""
        seconds = _Second(*map(np.array, zip(*self._window, strict=True)))  # each field gains a first axis
        size, level = np.median([seconds.size, seconds.level], axis=1)
        hum = np.median(seconds.hum, axis=0).max(axis=0)
        noise, drift = np.quantile([seconds.noise, seconds.drift], 0.25, axis=1)

        broken = seconds.still | seconds.clipped
        dead = (broken.mean(axis=0) >= DEAD_SHARE) | (size < FLAT_UV)
        at_rail = np.where(seconds.still, _is_rail(seconds.level, level[~dead]), seconds.clipped)
        railed = dead & (2 * at_rail.sum(axis=0) > broken.sum(axis=0))
        live = ~dead & self._is_eeg
        before = np.array([self._verdicts[name].verdict if self._verdicts else "" for name in self.ch_names])

        humming = _over_limit(hum, HUM_LIMITS, 1.0, live, before == "hum", quantile=0.25)
        loud = _over_limit(noise, NOISE_LIMITS, self._noise_factor, live, before == "noisy")
        loud |= _over_limit(drift, DRIFT_LIMITS, self._drift_factor, live, before == "noisy")
        loud |= self._checked_for_pops & _pops(seconds.jump, live)
        if live.any():
            if np.median(hum[live]) > CAP_HUM_UV:
                humming |= hum > CAP_HUM_UV / 2
            both = np.array([noise, drift])
            usual = np.median(both[:, live], axis=1, keepdims=True)
            loud |= (size > BROAD_UV) & (both > BROAD_RATIO * usual).all(axis=0)
        noisy = np.where(self._is_eeg, loud, noise > REF_NOISE_UV)
        humming &= ~noisy | (hum > noise)
        self._partners = partners = _bridges(seconds.spectrum, ~dead, self._partners)

        faults = {"railed": railed, "flat": dead, "hum": humming, "noisy": noisy, "bridged": partners >= 0}
        verdicts = np.select(list(faults.values()), list(faults), "ok").tolist()  # the first that holds
        figures = np.c_[size, hum, noise, drift, level].round(1).tolist()
        electrodes = {}
        for name, verdict, row, partner in zip(self.ch_names, verdicts, figures, partners, strict=True):
            bridged_to = self.ch_names[partner] if verdict == "bridged" else None
            electrodes[name] = Electrode._make((verdict, *row, bridged_to, False))
        return with_faults(electrodes)

    def _measure(self, raw: np.ndarray) -> _Second:
        valid = np.abs(raw) < 1e12
        level = np.where(valid, raw, 0).sum(axis=0) / np.maximum(valid.sum(axis=0), 1)
        x = np.where(valid, raw - level, 0)
        repeated = x[1:] == x[:-1]
        # A coarse converter repeats values too, but neither nearly always nor at its extremes.
        at_extreme = (x[1:] == x.max(axis=0)) | (x[1:] == x.min(axis=0))
        clipped = (repeated & at_extreme).mean(axis=0) > CLIPPED_SHARE
        still = (repeated.mean(axis=0) > 0.9) | (valid.mean(axis=0) < 0.5)
        starts = np.arange(10) * len(x) // 10  # a tenth of a second holds whole cycles of either mains
        tenths = level + np.add.reduceat(x, starts) / np.diff(starts, append=len(x))[:, None]
        jump = np.fmax.reduce(np.abs(np.diff(tenths, axis=0, prepend=self._last_tenth)))
        self._last_tenth = tenths[-1:]
        x -= self._ramp * (self._ramp.T @ x) / np.sum(self._ramp**2)  # the linear trend
        spectrum = np.fft.rfft(x * self._taper, axis=0)
        power = np.abs(spectrum) ** 2
        hum = np.zeros((len(MAINS), len(level)))
        for row, (line, around) in zip(hum, self._lines, strict=True):
            if line.any() and around.any():
                excess = power[line].sum(axis=0) - line.sum() * power[around].mean(axis=0)
                row[:] = np.sqrt(np.maximum(excess, 0))
        size, noise, drift = np.sqrt(self._bands @ power)
        spectrum = spectrum[self._bands[0]][1:]
        return _Second(size, noise, drift, level, jump, still, clipped, hum, spectrum)


def with_faults(verdicts: Verdicts) -> Verdicts:
    """The same verdicts with `fault` set, which for a bridge depends on the whole cap."""
    n_bridged = sum(found.verdict == "bridged" for found in verdicts.values())
    harmless = ["ok"]
    if len(verdicts) >= DENSE_CAP and n_bridged <= FEW_BRIDGED_SHARE * len(verdicts):
        harmless.append("bridged")
    return {name: found._replace(fault=found.verdict not in harmless) for name, found in verdicts.items()}


def _over_limit(
    values: np.ndarray,
    limits: tuple[float, float, float],
    factor: np.ndarray | float,
    live: np.ndarray,
    was_over: np.ndarray,
    quantile: float = 0.5,
) -> np.ndarray:
    """Which channels' `values` are too large, alone or beside that `quantile` of the `live` channels."""
    absolute, relative, ratio = limits
    usual = np.quantile(values[live], quantile, method="lower") if live.any() else np.inf
    scaled = np.where(was_over, values / HYSTERESIS, values)
    return (scaled > absolute) | (scaled > np.maximum(relative * factor, ratio * usual))


def _pops(jumps: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Which electrodes jump again and again, and alone: a blink or a movement reaches others too."""
    if live.sum() < 3:
        return np.zeros(len(live), bool)
    others = np.quantile(jumps[:, live], 0.9, axis=1, method="lower", keepdims=True)
    return (jumps > np.maximum(POP_UV, POP_RATIO * others)).sum(axis=0) >= MIN_POPS


def _is_rail(levels: np.ndarray, live_levels: np.ndarray) -> np.ndarray:
    """Which constant levels are a converter's end: far outside the offsets of the live electrodes."""
    middle = np.median(live_levels) if len(live_levels) else 0.0
    reach = max(MIN_RAIL_UV, 3 * np.abs(live_levels - middle).max(initial=0))
    return (np.abs(levels) > SURE_RAIL_UV) | ((np.abs(levels - middle) > reach) & (levels != 0))


def _bridges(spectra: np.ndarray, live: np.ndarray, before: np.ndarray) -> np.ndarray:
    """(seconds, bins, channels) -> the channel that each one is bridged to, or -1, as `before` was last time.

    Two bridged electrodes differ by little more than the amplifier's own noise: their electrical distance
    (Tenke and Kayser 2001) is small in µV, beside their signal, and beside that of the other neighbours.
    """
    if live.sum() < 2:
        return np.full(len(live), -1)
    sizes = np.linalg.norm(spectra, axis=1)
    # Each second counts alike, or one blink would decide who is nearest.
    rows = (spectra / np.median(sizes[:, live], axis=1).clip(1e-9)[:, None, None]).reshape(-1, len(live))
    products = (rows.conj().T @ rows).real
    # Squared distances, less a term that is the same along each row.
    squares = np.where(live, products.diagonal() - 2 * products, np.inf)
    np.fill_diagonal(squares, np.inf)
    nearest = squares.argmin(axis=1)
    size = np.median(sizes, axis=0)

    def distance_to(others: np.ndarray) -> np.ndarray:
        return np.median(np.linalg.norm(spectra - spectra[:, :, others], axis=1), axis=0)

    distance = distance_to(nearest)
    usual = np.quantile(distance[live], 0.75)
    close = np.minimum(min(BRIDGE_UV, BRIDGE_RATIO * usual), BRIDGE_SHARE * size)
    copied = np.minimum(2 * BRIDGE_UV, COPY_SHARE * size)
    limit = np.maximum(close, copied)
    lasting = (before >= 0) & live[before] & (BRIDGE_HYSTERESIS * distance_to(before) < limit)
    others = np.where(lasting, before, nearest)
    found = np.flatnonzero(live & (lasting | (distance < limit)))
    partner = np.full(len(live), -1)
    partner[others[found]] = found
    partner[found] = others[found]
    return partner


def cap_advice(verdicts: Verdicts) -> str:
    """What no single electrode explains, if anything."""
    kinds = [found.verdict for found in verdicts.values()]
    usual = max(ADVICE, key=kinds.count)
    if len(kinds) > 2 and usual != "ok" and kinds.count(usual) > 0.7 * len(kinds):
        unit = ", and the signal's unit (--unit)" if usual in ("flat", "noisy") else ""
        return f"Most electrodes read {usual}. Check the reference and the ground first{unit}."
    hum = np.median([found.hum_uv for found in verdicts.values()])
    if hum > NOTED_HUM_UV:
        return f"The whole cap has {hum:.0f} µV of hum. The notch removes it, but check the ground."
    return ""


def map_places(ch_names: Sequence[str]) -> list[tuple[float, float] | None]:
    """Where to draw each channel, seen from above: (right, front), with the ears on the unit circle."""
    right, front, up = positions(ch_names).T
    scale = np.arccos(up.clip(-1, 1)) / (np.pi / 2) / np.hypot(right, front).clip(1e-9)
    places: list[tuple[float, float] | None] = []
    for x, y in np.c_[right * scale, front * scale].round(3).tolist():
        # Two names for one place, such as T3 and T7, cannot both be drawn there.
        places.append(None if np.isnan(x) or (x, y) in places else (x, y))
    return places
