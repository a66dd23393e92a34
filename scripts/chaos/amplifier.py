"""The schedule of faults, and an amplifier that acts them out and knows the truth."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from rtclean.channels.names import Channel
from rtclean.sources.simulation.subject import SimulatedSubject

SFREQ, N_EEG, LOOP_S = 256, 4, 64
STRIDE, CODES = (
    95,
    30_000,
)  # every 95th sample carries a trigger code, and has a marker on a stream of its own
LEAD_S, CALM_S = 1.0, 6.0
# One of these in each episode. A clock's offset and drift stay until the next restart.
TIME_FAULTS = ("restart", "wrong stream", "step", "drift", "stall", "backlog", "loss", "wild stamp")
OTHER_FAULTS = ("NaN", "flat", "stalled disk", "slow consumer")  # each joins an episode by chance


@dataclass(frozen=True)
class Episode:
    """Seconds from the start. The faults last from `onset` to `over`, and calm follows until `end`."""

    start: float
    onset: float
    over: float
    end: float
    faults: tuple[str, ...]
    channel: int
    seed: int

    def has(self, fault: str, time: float) -> bool:
        return fault in self.faults and self.onset <= time < self.over


def episodes(seed: int):
    rng, start = np.random.default_rng(seed), 0.0
    yield Episode(0.0, 0.0, 0.0, start := CALM_S, (), 0, seed)
    while True:
        for fault in rng.permutation(TIME_FAULTS).tolist():
            others = [other for other in OTHER_FAULTS if rng.random() < 0.25]
            onset = start + LEAD_S + rng.uniform(0, 0.5)
            over = onset + rng.uniform(2.5 if fault == "wrong stream" else 0.5, 6)
            faults, channel = (fault, *others), int(rng.integers(N_EEG))
            yield Episode(
                start, onset, over, start := over + CALM_S, faults, channel, int(rng.integers(2**31))
            )


class Amplifier:
    """Sample k is taken at k / SFREQ. `link` has open(right), close(), push(data, stamps), mark(stamp, text).

    `zero` is the true clock's reading at the start, and `unix` the Unix time then.
    """

    def __init__(self, seed: int, link, zero: float, unix: float) -> None:
        subject = SimulatedSubject(SFREQ, N_EEG, 0, seed)
        self.channels = (*subject.channels, Channel("Trigger", "Trigger"))
        self.signal, _, _, self.artifact = subject.take(LOOP_S * SFREQ)
        self._link, self._zero, self._unix = link, zero, unix
        self._episodes = episodes(seed)
        self.episode, self._rng = next(self._episodes), np.random.default_rng(seed)
        self._phase, self._next, self._marker = "over", 0, 0
        self._queue: deque[tuple[float, tuple]] = deque()  # what is on its way, and when it arrives
        self._cues: deque[tuple[float, tuple]] = deque()
        self._connected, self.restarts = True, 0
        self._offset, self._drift, self._since = 0.0, 0.0, 0.0
        self._size, self._jitter, self._shares_clock, self._wild = 8, 0.0, True, None
        self._lost = range(0)

    @property
    def due(self) -> float:
        """When it next has something to do."""
        waiting = [queue[0][0] for queue in (self._queue, self._cues) if queue]
        return min((self._next + self._size - 1) / SFREQ, self._marker / SFREQ, *waiting)

    def advance(self, now: float) -> None:
        """Do all that is due by `now`."""
        while (time := min((self._next + self._size - 1) / SFREQ, self._marker / SFREQ)) <= now:
            if time == self._marker / SFREQ:
                self._cue(time)
            else:
                self._acquire(time)
                self._follow_schedule(time)
        for queue, send in ((self._cues, self._link.mark), (self._queue, self._link.push)):
            while queue and queue[0][0] <= now:
                send(*queue.popleft()[1])

    def _clock(self, time):
        return self._zero + time + self._offset + self._drift * (time - self._since)

    def _arrival(self, time: float) -> float:
        episode = self.episode
        return episode.over if episode.has("stall", time) else time + 0.5 * episode.has("backlog", time)

    def _cue(self, time: float) -> None:
        stamp = self._clock(time) if self._shares_clock else self._zero + time
        if self._connected:  # a sender's own markers may be held up with its samples
            late = self._shares_clock and self.episode.seed % 2
            self._cues.append((self._arrival(time) if late else time, (stamp, f"cue {self._marker}")))
        self._marker += STRIDE

    def _acquire(self, time: float) -> None:
        numbers = np.arange(self._next, self._next + self._size)
        self._next += self._size
        data = np.zeros((self._size, N_EEG + 1), np.float32)
        data[:, :N_EEG] = self.signal[numbers % len(self.signal)]
        data[:, N_EEG] = np.where(numbers % STRIDE == 0, numbers // STRIDE % CODES + 1, 0)
        for fault, value in (("flat", 0.0), ("NaN", math.nan)):
            if self.episode.has(fault, time):
                data[:, self.episode.channel] = value
        stamps = self._clock(numbers / SFREQ) + self._jitter * self._rng.exponential()
        if self._wild is not None:
            stamps[self._rng.integers(self._size)] += self._wild
            self._wild = None
        if self._connected and numbers[0] not in self._lost:
            self._queue.append((self._arrival(time), (data, stamps)))

    def _follow_schedule(self, time: float) -> None:
        if self._phase == "over" and time >= self.episode.end:
            self.episode, self._phase = next(self._episodes), "lead"
        episode = self.episode
        if self._phase == "lead" and time >= episode.onset:
            self._phase, self._rng = "fault", np.random.default_rng(episode.seed)
            self._begin(episode.faults[0], time)
        elif self._phase == "fault" and time >= episode.over:
            self._phase = "over"
            if not self._connected:
                self._restart(time)

    def _begin(self, fault: str, time: float) -> None:
        rng = self._rng
        sign = rng.choice([-1, 1])
        if fault in ("restart", "wrong stream"):
            self._connected = False
            self._queue.clear()
            self._cues.clear()
            self._link.close()
            if fault == "wrong stream":
                self._link.open(right=False)
        elif fault == "step":
            self._offset += sign * rng.choice([0.03, 0.1, 0.5, 5.0, 3600.0])
        elif fault == "drift":
            self._offset += self._drift * (time - self._since)
            drift = sign * rng.choice([1e-4, 1e-3, 3e-3, 0.01])
            self._drift, self._since = np.clip(drift, self._drift - 0.01, self._drift + 0.01), time
        elif fault == "loss":
            self._lost = range(self._next, self._next + int(rng.choice([8, 32, 256, 768])))
        elif fault == "wild stamp":
            self._wild = rng.choice([math.nan, math.inf, 1e300, 100.0, -100.0, 0.3])

    def _restart(self, time: float) -> None:
        rng = self._rng
        self._offset = rng.choice([0.0, 0.0, 5.0, -5.0, 0.5, -self._zero, self._unix - self._zero])
        self._drift, self._since = 0.0, time
        self._size, self._jitter = int(rng.choice([8, 16, 32])), rng.choice([0.0, 3e-4])
        self._shares_clock, self._connected = rng.random() < 0.6, True
        self.restarts += 1
        self._link.open(right=True)
