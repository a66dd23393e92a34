"""A simulated person who does what an experiment's markers ask, with responses of a usual size."""

from collections import deque

import numpy as np

from rtclean.sources.simulation.subject import Action, SimulatedSubject, near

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
    """Follows the markers given to `hear`. Blinks at times, and clenches in tasks unless cues time that."""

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

    def hear(self, time: float, marker: str) -> None:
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
