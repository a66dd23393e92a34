"""A simulated person at an SSVEP experiment, as plain seeded arrays."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from rtclean.channels.names import Channel
from rtclean.errors import UserError, check_size

FREQS = (13, 17, 21)
TRIAL_S = 8.0  # how long the person looks at one target
QUIET_S = 3.0  # before the first artifact
BLOCK_S = 0.125  # made at a time, whatever is asked for, so that chunk size changes nothing
REFS = {"Fp1": "EOG", "HEOG": "EOG", "Neck": "EMG", "Cheek": "EMG", "Jaw": "EMG"}
_SCALP = """O1 Oz O2 Cz C3 C4 Pz Fz P3 P4 F3 F4 P7 P8 T7 T8 F7 F8 Fp2 POz PO3 PO4 PO7 PO8 CP1 CP2 CP5 CP6 FC1
FC2 FC5 FC6 AF3 AF4 AF7 AF8 AFz Fpz F1 F2 F5 F6 FT7 FT8 FC3 FC4 FCz C1 C2 C5 C6 TP7 TP8 CP3 CP4 CPz P1 P2 P5
P6 P9 P10 TP9 TP10"""
_ROWS = {"FP": 1.0, "AF": 0.75, "F": 0.5, "FC": 0.25, "FT": 0.25, "C": 0.0, "T": 0.0}
_ROWS |= {"CP": -0.25, "TP": -0.25, "P": -0.5, "PO": -0.75, "O": -1.0}

# Muscles: the left and right temporalis, the masseter and the neck. Places are (right, front).
_MUSCLES = np.array([(-1.1, 0.1), (1.1, 0.1), (0.6, 0.9), (0.0, -1.4)])
# µV at each reference from each muscle, and from a blink of 1.
_MUSCLE_AT_REFS = np.array(
    [(55, 12, 10, 20, 25), (35, 36, 10, 30, 30), (30, 15, 8, 35, 90), (3, 2, 45, 3, 6)]
)
_BLINK_AT_REFS = np.array([170.0, 25.0, 0.0, -30.0, -5.0])
N_BACKGROUND = 12  # patches of cortex


class Stretch(NamedTuple):
    data: np.ndarray  # (n, len(ch_names)), µV
    truth: np.ndarray  # (n, n_eeg): the EEG channels without the artifacts
    freq: np.ndarray  # (n,): the frequency being looked at, Hz
    artifact: np.ndarray  # (n,): True during a clench or a blink


class Action(NamedTuple):
    """A clench or a blink."""

    start: float
    seconds: float

    @property
    def end(self) -> float:
        return self.start + self.seconds

    def progress(self, time: np.ndarray) -> np.ndarray:
        """0 until it starts, rising to 1 at its end."""
        return np.clip((time - self.start) / self.seconds, 0, 1)


class _Noise:
    """Filtered noise of unit variance, (n, width), that carries on from one call to the next."""

    def __init__(self, rng: np.random.Generator, sos: np.ndarray, width: int, sfreq: float) -> None:
        self._rng, self._sos = rng, sos
        self._state = np.zeros((len(sos), 2, width))
        self._gain = 1 / np.linalg.norm(signal.sosfilt(sos, signal.unit_impulse(round(4 * sfreq))))

    def __call__(self, n: int) -> np.ndarray:
        white = self._rng.standard_normal((n, self._state.shape[2]))
        x, self._state = signal.sosfilt(self._sos, white, axis=0, zi=self._state)
        return self._gain * x


class SimulatedSubject:
    """1/f EEG, alpha and SSVEP, with jaw clenches and blinks from 3 s on.

    The columns are `n_eeg` scalp channels (O1, Oz, O2 and Cz first), then `n_refs` of the references
    Fp1, HEOG, Neck, Cheek and Jaw. The target changes among 13, 17 and 21 Hz every 8 s.
    """

    def __init__(self, sfreq: float = 256.0, n_eeg: int = 4, n_refs: int = 5, seed: int = 0) -> None:
        check_size(sfreq, n_eeg + n_refs)
        if n_eeg < 1 or not 0 <= n_refs <= len(REFS) or sfreq < 64 or seed < 0:
            raise UserError(
                "The simulated person needs at least 1 EEG channel, 0 to 5 references, 64 Hz or more "
                "and a seed that is not negative."
            )
        self.sfreq, self.n_eeg = float(sfreq), n_eeg
        self.block_size = round(BLOCK_S * sfreq)
        scalp = _SCALP.split()[:n_eeg]
        eeg_names = scalp + [f"E{i + 1}" for i in range(len(scalp), n_eeg)]
        self.refs = list(REFS)[:n_refs]
        self.ch_names = eeg_names + self.refs
        self.channels = tuple(Channel(name, REFS.get(name, "EEG"), "microvolts") for name in self.ch_names)

        self._rng, self._action_rng, self._target_rng = np.random.default_rng(seed).spawn(3)
        unnamed_places = self._rng.uniform(-0.8, 0.8, (n_eeg - len(scalp), 2))
        self._places = np.vstack([[_place(name) for name in scalp], unnamed_places])
        self._build_head(self._places, n_refs)

        self._cortex = _Noise(self._rng, _pink(sfreq), N_BACKGROUND + len(self.ch_names), sfreq)
        self._alpha = self._band(2, 9.3, 10.9, 2)
        self._emg = self._band(1, 14, 90, len(_MUSCLES) + n_refs)
        self._n_made = self._trial = 0
        no_rows = np.empty((0, n_eeg + n_refs))
        self._surplus = Stretch(
            no_rows, truth=no_rows[:, :n_eeg], freq=np.empty(0), artifact=np.empty(0, bool)
        )
        self._target = int(self._target_rng.integers(len(FREQS)))
        self._clench = Action(QUIET_S, 1.5)
        self._effort = np.ones(len(_MUSCLES))  # of each muscle in that clench
        self._blink = Action(QUIET_S + 2.0, 0.35)

    def take(self, n: int) -> Stretch:
        """The next `n` samples."""
        parts = [self._surplus]
        have = len(self._surplus.freq)
        while have < n:
            parts.append(self._block())
            have += len(parts[-1].freq)
        whole = [np.concatenate(field) for field in zip(*parts, strict=True)] if len(parts) > 1 else parts[0]
        self._surplus = Stretch(*(field[n:] for field in whole))
        return Stretch(*(field[:n] for field in whole))

    def _build_head(self, places: np.ndarray, n_refs: int) -> None:
        """Each matrix is (sources, channels): the µV that a source of size 1 puts on each channel."""

        def with_refs(scalp: np.ndarray, refs: np.ndarray) -> np.ndarray:
            return np.hstack([scalp, np.broadcast_to(refs, (len(scalp), len(REFS)))[:, :n_refs]])

        patches = np.array([(x, y) for x in (-0.7, 0, 0.7) for y in (-0.9, -0.3, 0.3, 0.9)])
        cortex = near(places, patches, 0.45)
        frontal = np.outer(patches[:, 1] > 0.5, [1.5, 0.7, 0, 0.3, 0])  # references pick up some brain too
        self._cortex_mix = with_refs(8 * cortex / np.linalg.norm(cortex, axis=0), frontal)
        self._alpha_mix = with_refs(4 * near(places, np.array([(-0.3, -0.8), (0.3, -0.8)]), 0.6), np.zeros(5))
        self._ssvep_mix = with_refs(2.5 * near(places, np.array([(0.0, -1.0)]), 0.6), np.zeros(5))[0]
        # A muscle is a dipole, so its sign differs across the head.
        sides = np.array([(1.0, 0.3), (-1.0, 0.3), (0.5, 1.0), (2.2, 0.0)]) @ places.T
        muscles = 95 * near(places, _MUSCLES, 0.7) * np.cos(2.2 * sides + 0.5)
        self._muscle_mix = with_refs(muscles, _MUSCLE_AT_REFS)
        self._blink_mix = with_refs(190 * near(places, np.array([(0.0, 1.15)]), 0.5), _BLINK_AT_REFS)[0]

    def _band(self, order: int, low: float, high: float, width: int) -> _Noise:
        edges = [low, min(high, 0.45 * self.sfreq)]
        sos = signal.butter(order, edges, "bandpass", fs=self.sfreq, output="sos")
        return _Noise(self._rng, sos, width, self.sfreq)

    def _block(self) -> Stretch:
        time = (self._n_made + np.arange(self.block_size)) / self.sfreq
        self._n_made += self.block_size
        brain, freq = self._brain(time)
        added, during = self._artifacts(time)
        return Stretch(brain + added, brain[:, : self.n_eeg], freq, during)

    def _brain(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, channels) in µV, and the frequency being looked at."""
        freq = np.full(len(time), float(FREQS[self._target]))
        if time[-1] >= (self._trial + 1) * TRIAL_S:
            self._trial += 1
            self._target = (self._target + int(self._target_rng.integers(1, len(FREQS)))) % len(FREQS)
            freq[time >= self._trial * TRIAL_S] = FREQS[self._target]
        return self._background(len(time)) + self._flicker(time, freq), freq

    def _background(self, n: int, alpha: float = 1.0) -> np.ndarray:
        pink = self._cortex(n)
        cortex = pink[:, :N_BACKGROUND] @ self._cortex_mix + 3 * pink[:, N_BACKGROUND:]
        return cortex + alpha * self._alpha(n) @ self._alpha_mix

    def _flicker(self, time: np.ndarray, freq: np.ndarray) -> np.ndarray:
        phase = 2 * np.pi * freq * time
        response = np.sin(phase) + 0.3 * np.sin(2 * phase + 1) * (2 * freq < self.sfreq / 2)
        return np.outer(response * (freq > 0), self._ssvep_mix)

    def _artifacts(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, channels) in µV, and when there are any."""
        self._plan_artifacts(time[0])
        from_edge = np.minimum(time - self._clench.start, self._clench.end - time)
        clench = np.sin(np.pi / 2 * np.clip(from_edge / 0.12, 0, 1)) ** 2
        blink = np.sin(np.pi * self._blink.progress(time) ** 0.7) ** 2
        emg = clench[:, None] * self._emg(len(time))
        added = (emg[:, : len(_MUSCLES)] * self._effort) @ self._muscle_mix + np.outer(blink, self._blink_mix)
        if self._effort.any():
            added[:, self.n_eeg :] += 6 * emg[:, len(_MUSCLES) :]  # fibres that only one reference picks up
        return added, (clench > 0) | (blink > 1e-9)

    def _plan_artifacts(self, now: float) -> None:
        uniform = self._action_rng.uniform
        if now >= self._clench.end:
            self._clench = Action(now + uniform(1.0, 2.2), uniform(0.8, 1.8))
            self._effort = uniform(0.7, 1.3, len(_MUSCLES))
        if now >= self._blink.end:
            self._blink = Action(now + uniform(2.0, 5.0), uniform(0.25, 0.4))


def near(places: np.ndarray, sources: np.ndarray, reach: float) -> np.ndarray:
    """(sources, places): the share of each source that reaches each electrode."""
    return 1 / (1 + np.sum((sources[:, None] - places) ** 2, axis=2) / reach**2)


def _place(name: str) -> tuple[float, float]:
    """Roughly where a 10-10 electrode is on a unit disc: (right, front)."""
    row = name.rstrip("0123456789z")
    number = 0 if name.endswith("z") else int(name[len(row) :])
    front = _ROWS[row.upper()]
    side = -1 if number % 2 else 1
    spacing = 0.3 if abs(front) == 1 else 0.25
    return side * ((number + 1) // 2) * spacing, front


def _pink(sfreq: float) -> np.ndarray:
    """Poles and zeros by turns, which make power fall as 1/f from 1 Hz up."""
    corners = np.array([1.0, 4.0, 16.0, 64.0])
    poles = np.exp(-2 * np.pi * corners / sfreq)
    zeros = np.exp(-2 * np.pi * 2.2 * corners[:-1] / sfreq)
    return signal.zpk2sos(zeros, poles, 1.0)
