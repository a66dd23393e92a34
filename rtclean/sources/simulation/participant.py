"""A simulated person who does what an experiment's markers ask, with responses of a usual size."""

from collections import deque

import numpy as np

from rtclean.sources.simulation.subject import SimulatedSubject, near

LATENCY_S, REACTION_S = 0.1, 0.3  # of the visual cortex, and of anything that is willed
# For each task, the size of alpha, of the left and the right mu rhythm, and of frontal beta.
RHYTHMS = {
    "left": (1.0, 1.0, 0.55, 1.0),
    "right": (1.0, 0.55, 1.0, 1.0),
    "words": (0.7, 1.1, 1.1, 1.6),
    "relax": (1.7, 1.0, 1.0, 0.9),
    "focus": (0.7, 0.9, 0.9, 1.3),
}
MU_UV, BETA_UV, P300_UV, P300_S, P300_WIDTH_S = 5.5, 2.0, 12.0, 0.35, 0.07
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
    """Knows only what `hear` is told. Blinks now and then, and tenses in a task unless asked to on cue."""

    def __init__(self, sfreq: float, n_eeg: int, n_refs: int, seed: int, effect: float = 1.0) -> None:
        """`effect` scales every response of the brain; at 0 the cues leave no trace in it."""
        super().__init__(sfreq, n_eeg, n_refs, seed)
        self._effect = effect
        self._heard: deque[tuple[float, str]] = deque()
        self._task, self._since, self._on_cue = "rest", 0.0, False
        self._rows: list[str] = []
        self._symbol = ""
        self._targets_seen: deque[float] = deque(maxlen=8)
        self._sizes = np.ones(4)
        self._rhythms = self._band(2, 10, 13, 2), self._band(2, 16, 28, 1)
        sources = np.array([(-0.5, 0.0), (0.5, 0.0), (-0.3, 0.5), (0.0, -0.4)])
        reach = np.vstack([near(self._places, sources[:3], 0.35), near(self._places, sources[3:], 0.7)])
        self._source_mix = np.pad(reach, ((0, 0), (0, n_refs)))
        sideways = 60 * self._places[:, 0] * near(self._places, np.array([(0.0, 1.0)]), 0.8)[0]
        self._glance_mix = np.append(sideways, np.array([-20.0, 220, 0, 10, 0])[:n_refs])
        self._eyes = (0.0, 0.0)  # the present movement's sizes
        self._clench, self._next = (0.0, 0.1, np.zeros(4)), 0.0

    def hear(self, time: float, marker: str) -> None:
        """`time` is in seconds from the first sample. Any thread may call it."""
        self._heard.append((time, marker))

    def _brain(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        while self._heard:
            self._follow(*self._heard.popleft())
        n, task = len(time), self._task
        wanted = RHYTHMS.get(task if time[0] > self._since + REACTION_S else "", 1.0)
        self._sizes += 0.4 * (np.power(wanted, self._effect) - self._sizes)
        watched = float(task) if task.replace(".", "", 1).isdecimal() else 0.0
        freq = watched * (time > self._since + LATENCY_S)
        brain = self._background(n, self._sizes[0])
        brain += self._effect * SSVEP_GAIN * self._flicker(time - self._since, freq)
        waves = (np.exp(-0.5 * ((time - at - P300_S) / P300_WIDTH_S) ** 2) for at in self._targets_seen)
        rhythms = np.hstack([MU_UV * self._rhythms[0](n), BETA_UV * self._rhythms[1](n)]) * self._sizes[1:]
        p300 = self._effect * P300_UV * sum(waves, np.zeros(n))
        return brain + np.column_stack([rhythms, p300]) @ self._source_mix, freq

    def _follow(self, time: float, marker: str) -> None:
        kind, _, rest = marker.partition(" ")
        self._on_cue |= kind == "rtclean:clench" or kind.startswith("artifact:")
        if kind == "rtclean:clench":
            self._act("clench", time + REACTION_S)
            self._next = time + 4  # the beeps set the pace
        elif kind == "rtclean:grid":
            self._rows = rest.split(",")
        elif kind == "rtclean:symbol":
            self._task = "spell"
            self._symbol = rest or str(self._acts.choice(list("".join(self._rows) or "A")))
        elif kind == "rtclean:flash" and self._task == "spell":
            side, _, number = rest.partition(" ")
            lines = (
                self._rows if side == "row" else ["".join(line) for line in zip(*self._rows, strict=False)]
            )
            if any(self._symbol in line for n, line in enumerate(lines, 1) if str(n) == number):
                self._targets_seen.append(time)
        elif not kind.startswith("rtclean:"):
            self._task, self._since = marker, time
            self._next = time + 1.2 if kind.startswith("artifact:") else self._next

    def _act(self, kind: str, start: float) -> None:
        seconds, effort, up, sideways = KINDS.get(kind, KINDS["grimace"])
        self._eyes = up, sideways
        self._clench = (start, seconds, np.multiply(effort, self._acts.uniform(0.8, 1.2, 4)))

    def _plan_artifacts(self, now: float) -> None:
        uniform, asked = self._acts.uniform, self._task.startswith("artifact:")
        if now >= self._next and (asked or (self._task != "rest" and not self._on_cue)):
            self._act(self._task.removeprefix("artifact:") if asked else "clench", now)
            self._next = now + (uniform(2.0, 3.0) if asked else uniform(4.0, 9.0))
        if now >= sum(self._blink) and not asked and self._task != "relax":
            self._blink = (now + uniform(3.0, 7.0), uniform(0.25, 0.4))

    def _artifacts(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        added, during = super()._artifacts(time)
        start, seconds, _ = self._clench
        movement = np.sin(np.pi * np.clip((time - start) / seconds, 0, 1)) ** 2
        eyes = self._eyes[0] * self._blink_mix + self._eyes[1] * self._glance_mix
        return added + np.outer(movement, eyes), during
