"""Artifacts to add to clean EEG, so that the right answer is known: for training and for evaluation.

Arrays are (samples, channels), EEG columns first and references last. Sizes are relative to the EEG.
A person has a few habits. Each keeps its pattern on the scalp, roughly, and varies in size and shape.
The order of the random draws is part of the result: training and the published scores depend on it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import signal

Rng = np.random.Generator
ArtifactSource = Callable[[], np.ndarray]  # one more event of the same kind
Mixer = Callable[[np.ndarray], np.ndarray]  # (n, sources) -> (n, channels), a little different each time
MUSCLE_HZ = 20.0  # above this there is little but muscle


@dataclass(frozen=True)
class Epoch:
    """A recorded artifact, band-limited, in µV."""

    data: np.ndarray
    sfreq: float
    kind: str
    person: str = ""

    @cached_property
    def muscular(self) -> bool:
        """Whether a fair share of its power is fast, as in a clench and not in a blink."""
        fast = filtered(self.data, self.sfreq, "highpass", MUSCLE_HZ, 4)
        return bool(np.sum(fast**2) > 0.2 * np.sum(self.data**2))


@dataclass(frozen=True)
class Head:
    """Where artifacts land. `spread` (n_eeg, n_eeg) turns white noise into patterns as smooth as the EEG."""

    sfreq: float
    spread: np.ndarray
    n_refs: int

    @classmethod
    def of(cls, eeg: np.ndarray, sfreq: float, n_refs: int) -> Head:
        values, vectors = np.linalg.eigh(eeg.T @ eeg)
        spread = vectors * np.sqrt(np.abs(values) / (values.mean() + 1e-30)) @ vectors.T
        return cls(sfreq, spread, n_refs)

    @property
    def width(self) -> int:
        return len(self.spread) + self.n_refs


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _sometimes(rng: Rng, value: float, chance: float) -> float:
    """`value` with this chance, and otherwise 0."""
    return value if rng.random() < chance else 0.0


@lru_cache(maxsize=4096)
def _design(order: int, step: int, kind: str) -> np.ndarray:
    return signal.butter(order, min(np.exp(step / 16), 0.92), kind, output="sos")


def filtered(x: np.ndarray, sfreq: float, kind: str, edge: float, order: int = 2) -> np.ndarray:
    """Causal Butterworth. The edge is rounded by up to 3%, since designing costs more than filtering."""
    return signal.sosfilt(_design(order, round(16 * np.log(2 * edge / sfreq)), kind), x, axis=0)


def noise(rng: Rng, n: int, width: int, sfreq: float, low: float, high: float, order: int = 1) -> np.ndarray:
    """Gaussian noise of RMS 1 between `low` and `high` Hz."""
    lead = round(sfreq / 2)
    x = filtered(rng.standard_normal((n + lead, width)), sfreq, "highpass", low, min(order, 2))
    x = filtered(x, sfreq, "lowpass", high, order)[lead:]
    return x / np.sqrt(np.mean(x**2))


def stretched(x: np.ndarray, factor: float) -> np.ndarray:
    """`x` with about `factor` times as many samples."""
    return signal.resample_poly(x, max(1, round(32 * factor)), 32, axis=0)


def _unit_rms(x: np.ndarray) -> np.ndarray:
    return x / (np.sqrt(np.mean(x**2)) + 1e-12)


def _patterns(rng: Rng, head: Head, n_sources: int, brainlike: bool) -> np.ndarray:
    """(n_sources, width): smooth, focal, scattered or common to all channels, as at the reference."""
    n_eeg = len(head.spread)
    smooth = rng.standard_normal((n_sources, n_eeg)) @ head.spread
    scattered = rng.standard_normal((n_sources, n_eeg))
    focal = scattered * rng.lognormal(0, 1.5, (n_sources, n_eeg))
    common = rng.standard_normal((n_sources, 1))
    shares = np.eye(4)[0] if brainlike else np.sqrt(rng.dirichlet([0.5] * 4))
    eeg = sum(s * _unit_rms(p) for s, p in zip(shares, (smooth, scattered, focal, common), strict=True))
    refs = rng.standard_normal((n_sources, head.n_refs)) * rng.lognormal(0, 0.7, (n_sources, head.n_refs))
    refs = refs * log_uniform(rng, 0.4, 4) + shares[3] * _unit_rms(common)
    patterns = np.hstack([_unit_rms(np.asarray(eeg)), refs])
    return patterns * rng.lognormal(0, rng.uniform(0, 1), (n_sources, 1))


def _mixer(rng: Rng, head: Head, n_sources: int, brainlike: bool = False) -> Mixer:
    patterns = _patterns(rng, head, n_sources, brainlike)
    jitter = 0.0 if brainlike else log_uniform(rng, 0.02, 0.5)
    patterns /= np.sqrt(np.sum(patterns[:, : len(head.spread)] ** 2) / len(head.spread))
    return lambda sources: sources @ (patterns * rng.normal(1, jitter, patterns.shape))


def _envelope(rng: Rng, n: int) -> np.ndarray:
    """(n, 1): rises and falls at speeds of its own, from abrupt to gentle."""
    t = (np.arange(n) + 0.5) / n
    rise, fall = (log_uniform(rng, 0.02, 0.6) for _ in range(2))
    return (np.sin(np.pi / 2 * np.minimum(1, np.minimum(t / rise, (1 - t) / fall))) ** 2)[:, None]


def muscle(rng: Rng, head: Head) -> ArtifactSource:
    """Clenches, twitches and chewing, sometimes with the slow wave of the skin moving."""
    sfreq = head.sfreq
    n_sources = int(rng.integers(1, 9))
    mix = _mixer(rng, head, n_sources)
    mix_movement = _mixer(rng, head, 3)
    low, high = log_uniform(rng, 3, 40), log_uniform(rng, 45, 200)
    order = int(rng.integers(1, 3))
    local = log_uniform(rng, 0.04, 1) * rng.lognormal(0, rng.uniform(0, 0.8), head.width)
    spiky = _sometimes(rng, rng.uniform(0, 0.9), chance=0.5)
    wavering = _sometimes(rng, rng.uniform(0, 0.7), chance=0.6)
    movement = _sometimes(rng, log_uniform(rng, 0.05, 1.5), chance=0.5)
    usual_seconds = log_uniform(rng, 0.3, 1.8)
    chew_hz = _sometimes(rng, rng.uniform(1, 2.2), chance=0.15)

    def event() -> np.ndarray:
        is_long = rng.random() < (0.34 if chew_hz else 0.04)
        seconds = rng.uniform(3, 11) if is_long else usual_seconds * rng.lognormal(0, 0.3)
        n = max(8, round(seconds * sfreq))
        width = n_sources + head.width
        x = noise(rng, n, width, sfreq, low * rng.lognormal(0, 0.3), high, order)
        if spiky:  # single motor units
            x *= rng.lognormal(-(spiky**2), spiky, x.shape)
        if wavering:
            x *= np.exp(wavering * noise(rng, n, width, sfreq, 0.3, 3, 2) - wavering**2)
        wave = mix(x[:, :n_sources] * rng.uniform(0.5, 1.5, n_sources)) + local * x[:, n_sources:]
        if chew_hz:
            wave *= np.sin(np.pi * chew_hz * np.arange(n)[:, None] / sfreq) ** 4
        if movement:
            wave += movement * mix_movement(noise(rng, n, 3, sfreq, 0.3, rng.uniform(1.5, 6), 2))
        return wave * _envelope(rng, n)

    return event


def eye(rng: Rng, head: Head) -> ArtifactSource:
    """Blinks, alone or in runs, or glances away and back."""
    # The eyes never quite rest, so their pattern is often one that the EEG already has.
    mix = _mixer(rng, head, 2, brainlike=rng.random() < 0.45)
    glance = rng.random() < 0.3
    rise = rng.uniform(0.03, 0.09)
    slope_size = log_uniform(rng, 0.02, 0.4)  # of a second source, which follows the wave's slope

    def event() -> np.ndarray:
        t = np.arange(round(rng.uniform(0.6, 1.6 if glance else 0.9) * head.sfreq)) / head.sfreq
        if glance:
            speed = rng.uniform(0.008, 0.03)
            wave = (np.tanh((t - 0.1) / speed) - np.tanh((t - t[-1] + 0.1) / speed)) * rng.choice([-0.5, 0.5])
        else:
            width = rise * rng.lognormal(0, 0.15) * np.where(t < 0.22, 1, rng.uniform(1, 1.7))
            wave = 2.5 * np.exp(-0.5 * ((t - 0.22) / width) ** 2) * signal.windows.tukey(len(t), 0.15)
            wave = np.tile(wave, rng.choice([1, 1, 1, 1, 2, 3]))
        return mix(np.c_[wave, slope_size * _unit_rms(np.gradient(wave))])

    return event


def motion(rng: Rng, head: Head) -> ArtifactSource:
    """Electrodes and cables moving: slow, large, and seldom the same twice."""
    n_sources = int(rng.integers(1, 7))
    mix = _mixer(rng, head, n_sources)
    high = log_uniform(rng, 1.5, 14)
    order = int(rng.integers(1, 5))
    local = log_uniform(rng, 0.02, 0.7) * rng.lognormal(0, 1, head.width)

    def event() -> np.ndarray:
        n = round(log_uniform(rng, 0.15, 2.5) * head.sfreq)
        x = noise(rng, n, n_sources + head.width, head.sfreq, 0.3, high, order)
        return (mix(x[:, :n_sources]) + local * x[:, n_sources:]) * _envelope(rng, n)

    return event


def pop(rng: Rng, head: Head) -> ArtifactSource:
    """One electrode, or the reference, jumps and settles or crackles."""
    pattern = np.ones(head.width)
    if rng.random() < 0.8:
        pattern = np.eye(head.width)[rng.integers(head.width)] * np.sqrt(head.width)

    def event() -> np.ndarray:
        n = round(log_uniform(rng, 0.05, 1.5) * head.sfreq)
        if rng.random() < 0.3:
            wave = noise(rng, n, 1, head.sfreq, 1, log_uniform(rng, 3, 100)) * _envelope(rng, n)
        else:
            wave = 2 * rng.choice([-1, 1]) * np.exp(-6 * np.arange(n)[:, None] / n)
        return wave * pattern

    return event


def sinusoid_clench(rng: Rng, head: Head) -> ArtifactSource:
    """Jurczak's (2025) recipe: sinusoids under a Gaussian window on each reference, mixed into the EEG."""
    n_sources = head.n_refs or 5
    weights = rng.uniform(0, 1, (n_sources, 1)) + rng.normal(0, 0.3, (n_sources, len(head.spread)))

    def event() -> np.ndarray:
        spread = rng.uniform(10, 80) / 256
        t = np.arange(round(6 * spread * head.sfreq))[:, None] / head.sfreq
        x = _unit_rms(
            np.fft.irfft(np.exp(2j * np.pi * rng.random((len(t) // 2 + 1, n_sources))), len(t), axis=0)
        )
        if rng.random() < 0.2:  # electrode drift
            x += rng.uniform(0, 4, n_sources) * np.sin(2 * np.pi * rng.uniform(1, 3, n_sources) * t)
        x *= np.exp(-0.5 * (t / spread - 3) ** 2)
        return 2 * np.hstack([x @ weights / n_sources * rng.uniform(1, 2), 2 * x[:, : head.n_refs]])

    return event


def replayed(rng: Rng, head: Head, epochs: Sequence[Epoch]) -> ArtifactSource:
    """One person's recorded artifacts on other electrodes, faster or slower, and perhaps mixed afresh."""
    widths = np.unique([epoch.data.shape[1] for epoch in epochs])
    width = rng.choice(widths, p=np.sqrt(widths) / np.sqrt(widths).sum())  # more channels, more to learn
    pool = [epoch for epoch in epochs if epoch.data.shape[1] == width]
    if rng.random() < 0.5:  # otherwise blinks, which are far more common, would crowd muscle out
        pool = [epoch for epoch in pool if epoch.muscular] or pool
    person = rng.choice(sorted({epoch.person for epoch in pool}))
    kinds = sorted({epoch.kind for epoch in pool if epoch.person == person})
    kinds = list(rng.choice(kinds, rng.integers(1, len(kinds) + 1), replace=False))
    pool = [epoch for epoch in pool if epoch.person == person and epoch.kind in kinds]
    if head.width <= width and rng.random() < 0.7:
        mixing = np.eye(width)[:, rng.permutation(width)[: head.width]]
    else:
        mixing = rng.standard_normal((width, head.width)) * rng.lognormal(0, 1.5, (width, head.width))
        mixing /= np.linalg.norm(mixing, axis=0)
    mixing *= rng.choice([-1, 1]) * rng.lognormal(0, 0.2, head.width) / 50
    speed = 1.0 if rng.random() < 0.5 else log_uniform(rng, 0.7, 2)
    # Two or four electrodes give as few sources, which a wider cap would simply cancel. Muscle a moment
    # later has the same envelope and is otherwise unrelated, so it serves as each electrode's local muscle.
    local = log_uniform(rng, 0.15, 1)
    lags = rng.permutation(head.width) % 16 * 3 - 22

    def event() -> np.ndarray:
        epoch = pool[rng.integers(len(pool))]
        wave = epoch.data @ mixing
        if width < min(8, head.width):
            fast = filtered(wave, epoch.sfreq, "highpass", MUSCLE_HZ)
            wave += local * np.take_along_axis(fast, (np.arange(len(wave))[:, None] + lags) % len(wave), 0)
        wave = stretched(wave, head.sfreq / epoch.sfreq / speed)
        taper = rng.uniform(0.05, 0.5) * min(1, 1.5 * head.sfreq / len(wave))
        return wave * signal.windows.tukey(len(wave), taper)[:, None]

    return event


def _background(rng: Rng, head: Head, other: np.ndarray) -> np.ndarray:
    """`other` EEG, larger. Half the time part of it lies where this head's own EEG is strongest."""
    other = other * rng.lognormal(0, rng.uniform(0, 0.4), head.width)
    if rng.random() < 0.5:
        pattern = np.r_[_unit_rms(np.linalg.eigh(head.spread)[1][:, -1]), np.zeros(head.n_refs)]
        other = _unit_rms(other + rng.uniform(0.4, 1.2) * np.roll(other[:, :1], len(other) // 2, 0) * pattern)
    return other * log_uniform(rng, 1, 3)


def _with_background(rng: Rng, sfreq: float, wave: np.ndarray, background: np.ndarray) -> np.ndarray:
    """`wave` with a stretch of `background` under it, which begins and ends a little further out."""
    lead, tail = np.round(rng.uniform(0, 0.2, 2) * sfreq).astype(int)
    wave = np.pad(wave, ((lead, tail), (0, 0)))
    rows = (rng.integers(len(background)) + np.arange(len(wave))) % len(background)
    return wave + background[rows] * signal.windows.tukey(len(wave), rng.uniform(0.1, 0.5))[:, None]


# Each kind's maker, its share of habits, and the range of its size in units of the EEG's RMS.
KINDS: dict[str, tuple[Callable[[Rng, Head], ArtifactSource], float, tuple[float, float]]] = {
    "muscle": (muscle, 0.45, (1.4, 16)),
    "eye": (eye, 0.13, (1.8, 16)),
    "motion": (motion, 0.09, (1.5, 40)),
    "pop": (pop, 0.04, (1.5, 40)),
    "sinusoids": (sinusoid_clench, 0.03, (1.0, 8)),
}
RECORDED_SHARE = 0.45


def artifacts(
    rng: Rng,
    eeg: np.ndarray,
    sfreq: float,
    n_refs: int = 0,
    *,
    kinds: Sequence[str] = tuple(KINDS),
    recorded: Sequence[Epoch] = (),
    bystander: Callable[[], np.ndarray] | None = None,
    n_habits: int = 3,
    start: float = 5.0,
    pause: tuple[float, float] = (0.8, 3.0),
    size: tuple[float, float] | None = None,
    low_edge: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Artifacts to add to band-passed `eeg` and its references, and a mask of when they happen.

    They begin at `start` seconds, `pause` seconds apart, and pass a high-pass at `low_edge` Hz as the
    EEG did. `size` replaces each kind's own range, in units of the EEG's RMS. `bystander` gives
    other EEG of RMS 1 to put under some habits: real muscle comes with slow activity that looks like brain.
    Returns (samples, n_eeg + n_refs) in the EEG's unit, and (samples,) bool.
    """
    head = Head.of(eeg, sfreq, n_refs)
    shares = np.array([KINDS[kind][1] for kind in kinds] + [RECORDED_SHARE if recorded else 0.0])
    habits = []  # each one's source, its size, and whether it is yet to be band-passed
    for pick in rng.choice(len(shares), n_habits, p=shares / shares.sum()):
        if pick == len(kinds):
            habits.append((replayed(rng, head, recorded), log_uniform(rng, *(size or (2, 12))), False))
        else:
            maker, _, usual = KINDS[kinds[pick]]
            habits.append((maker(rng, head), log_uniform(rng, *(size or usual)), True))
    backgrounds = {}
    for which, (_, scale, is_raw) in enumerate(habits):
        if bystander and rng.random() < 0.6 and is_raw and scale > 2:
            backgrounds[which] = _background(rng, head, bystander())
    raw, band_limited = np.zeros((2, len(eeg), head.width))
    during = np.zeros(len(eeg), bool)
    at = round(start * sfreq)
    while at < len(eeg):
        which = int(rng.integers(len(habits)))
        habit, scale, is_raw = habits[which]
        wave = habit() * scale * rng.lognormal(0, 0.35)
        if which in backgrounds:
            wave = _with_background(rng, sfreq, wave, backgrounds[which])
        wave = wave[: len(eeg) - at]
        track = raw if is_raw else band_limited
        track[at : at + len(wave)] += wave
        during[at : at + len(wave)] = True
        at += max(len(wave) // 2 + 1, len(wave) + round(rng.uniform(*pause) * sfreq))
    track = band_limited + filtered(filtered(raw, sfreq, "highpass", low_edge), sfreq, "lowpass", 100)
    return track * typical_rms(eeg, sfreq), during


def typical_rms(x: np.ndarray, sfreq: float) -> float:
    """The median over seconds, which a recording's own artifacts hardly move."""
    size = min(len(x), round(sfreq))
    seconds = x[: len(x) // size * size].reshape(-1, size * x.shape[1])
    return float(np.sqrt(np.median(np.mean(seconds**2, axis=1))))
