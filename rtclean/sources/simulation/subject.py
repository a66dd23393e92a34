"""A simulated person at an SSVEP experiment, as plain seeded arrays."""

from collections import deque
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


LATENCY_S = 0.1  # of the visual cortex
REACTION_S = 0.3  # of anything that is willed
# For each task, the size of alpha, of the left and the right mu rhythm, and of frontal beta.
RHYTHMS = {
    "left": (1.0, 1.0, 0.55, 1.0),
    "right": (1.0, 0.55, 1.0, 1.0),
    "words": (0.7, 1.1, 1.1, 1.6),
    "relax": (1.7, 1.0, 1.0, 0.9),
    "focus": (0.7, 0.9, 0.9, 1.3),
}
MU_UV, BETA_UV = 5.5, 2.0
P300_UV, P300_S, P300_WIDTH_S = 12.0, 0.35, 0.07
SSVEP_GAIN = 2.0  # to 5 µV: the response is larger near 10 Hz than at the frequencies of the plain subject
# Each kind's seconds, the efforts of the two temporal muscles, the masseter and the neck, and the size of a
# movement of the eyes: as of a blink, and sideways.
KINDS = {
    "grimace": (1.0, (0.4, 0.4, 0.3, 0.2), 0.2, 0.0),
    "blink": (0.3, (0, 0, 0, 0), 1.0, 0.0),
    "eyes-sideways": (1.2, (0, 0, 0, 0), 0.0, 1.0),
    "eyes-vertical": (1.2, (0, 0, 0, 0), 0.6, 0.0),
    "clench": (1.0, (1.0, 1.0, 1.0, 0.8), 0.0, 0.0),
    "tongue": (1.0, (0.05, 0.05, 0.2, 0.1), 0.1, 0.0),
    "neck": (1.0, (0.1, 0.1, 0.05, 1.0), 0.0, 0.0),
    "cheeks": (1.5, (0.1, 0.1, 0.4, 0.05), 0.0, 0.0),
    "squint": (0.6, (0.15, 0.15, 0.3, 0.0), 0.3, 0.0),
    "breathe": (1.5, (0, 0, 0.02, 0.03), 0.0, 0.0),
    "swallow": (0.7, (0.15, 0.15, 0.3, 0.5), 0.0, 0.0),
}


class Participant(SimulatedSubject):
    """Follows the markers given to `cue`. Blinks at times, and clenches in tasks unless cues time that."""

    def __init__(self, sfreq: float, n_eeg: int, n_refs: int, seed: int, effect: float = 1.0) -> None:
        """`effect` scales every response of the brain; at 0 the cues leave no trace in it."""
        super().__init__(sfreq, n_eeg, n_refs, seed)
        self._effect = effect
        self._cues: deque[tuple[float, str]] = deque()
        self._task = "rest"
        self._task_start = 0.0
        self._on_cue = False  # whether the experiment says when to make artifacts
        self._rows: list[str] = []  # of the speller's grid
        self._symbol = ""
        self._targets_seen: deque[float] = deque(maxlen=8)
        self._sizes = np.ones(4)  # as in RHYTHMS
        self._mu = self._band(2, 10, 13, 2)
        self._beta = self._band(2, 16, 28, 1)
        sources = np.array([(-0.5, 0.0), (0.5, 0.0), (-0.3, 0.5), (0.0, -0.4)])  # mu twice, beta, P300
        reach = np.vstack([near(self._places, sources[:3], 0.35), near(self._places, sources[3:], 0.7)])
        self._source_mix = np.pad(reach, ((0, 0), (0, n_refs)))
        sideways = 60 * self._places[:, 0] * near(self._places, np.array([(0.0, 1.0)]), 0.8)[0]
        self._glance_mix = np.append(sideways, np.array([-20.0, 220, 0, 10, 0])[:n_refs])
        self._eyes = (0.0, 0.0)  # how far they move with the present clench: up, and sideways
        self._clench = Action(0.0, 0.1)
        self._effort = np.zeros(4)
        self._next_artifact = 0.0

    def cue(self, time: float, marker: str) -> None:
        """`time` is in seconds from the first sample. Any thread may call it."""
        self._cues.append((time, marker))

    def _brain(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        while self._cues:
            self._follow(*self._cues.popleft())
        n = len(time)
        wanted = RHYTHMS.get(self._task, 1.0) if time[0] > self._task_start + REACTION_S else 1.0
        self._sizes += 0.4 * (np.power(wanted, self._effect) - self._sizes)
        watched = float(self._task) if self._task.replace(".", "", 1).isdecimal() else 0.0
        freq = np.where(time > self._task_start + LATENCY_S, watched, 0.0)
        brain = self._background(n, self._sizes[0])
        brain += self._effect * SSVEP_GAIN * self._flicker(time - self._task_start, freq)
        waves = (np.exp(-0.5 * ((time - at - P300_S) / P300_WIDTH_S) ** 2) for at in self._targets_seen)
        rhythms = np.hstack([MU_UV * self._mu(n), BETA_UV * self._beta(n)]) * self._sizes[1:]
        p300 = self._effect * P300_UV * sum(waves, np.zeros(n))
        return brain + np.column_stack([rhythms, p300]) @ self._source_mix, freq

    def _follow(self, time: float, marker: str) -> None:
        kind, _, rest = marker.partition(" ")
        if kind == "rtclean:clench":
            self._on_cue = True
            self._act("clench", time + REACTION_S)
            self._next_artifact = time + 4  # the beeps set the pace
        elif kind == "rtclean:grid":
            self._rows = rest.split(",")
        elif kind == "rtclean:symbol":
            self._task = "spell"
            self._symbol = rest or str(self._action_rng.choice(list("".join(self._rows) or "A")))
        elif kind == "rtclean:flash" and self._task == "spell":
            side, _, number = rest.partition(" ")
            columns = ["".join(column) for column in zip(*self._rows, strict=False)]
            lines = self._rows if side == "row" else columns
            if any(self._symbol in line for n, line in enumerate(lines, 1) if str(n) == number):
                self._targets_seen.append(time)
        elif not kind.startswith("rtclean:"):
            self._task, self._task_start = marker, time
            if kind.startswith("artifact:"):
                self._on_cue = True
                self._next_artifact = time + 1.2

    def _act(self, kind: str, start: float) -> None:
        seconds, effort, up, sideways = KINDS.get(kind, KINDS["grimace"])
        self._eyes = up, sideways
        self._clench = Action(start, seconds)
        self._effort = np.multiply(effort, self._action_rng.uniform(0.8, 1.2, 4))

    def _plan_artifacts(self, now: float) -> None:
        uniform = self._action_rng.uniform
        if self._task.startswith("artifact:"):
            if now >= self._next_artifact:
                self._act(self._task.removeprefix("artifact:"), now)
                self._next_artifact = now + uniform(2.0, 3.0)
            return
        if now >= self._next_artifact and self._task != "rest" and not self._on_cue:
            self._act("clench", now)
            self._next_artifact = now + uniform(4.0, 9.0)
        if now >= self._blink.end and self._task != "relax":
            self._blink = Action(now + uniform(3.0, 7.0), uniform(0.25, 0.4))

    def _artifacts(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        added, during = super()._artifacts(time)
        movement = np.sin(np.pi * self._clench.progress(time)) ** 2
        up, sideways = self._eyes
        eyes = up * self._blink_mix + sideways * self._glance_mix
        return added + np.outer(movement, eyes), during
