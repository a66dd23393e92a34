"""The schedule of faults, and an amplifier that acts them out and knows the truth."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from rtclean.channels.names import Channel
from rtclean.sources.simulation.subject import SimulatedSubject

SFREQ = 256
N_EEG = 4
LOOP_S = 64  # the signal repeats after this long
STRIDE = 95  # every 95th sample carries a trigger code, and has a marker on a stream of its own
CODES = 30_000  # trigger codes count up to this, and start again
LEAD_S, CALM_S = 1.0, 6.0  # without faults, at the start and at the end of an episode
RESTARTS = ("restart", "wrong stream")
# One of these in each episode. A clock's offset and drift stay until the next restart.
TIME_FAULTS = (*RESTARTS, "step", "drift", "stall", "backlog", "loss", "wild stamp")
OTHER_FAULTS = ("NaN", "flat", "stalled disk", "slow consumer")  # each joins an episode by chance


@dataclass(frozen=True)
class Episode:
    """Seconds from the start. The faults last from `onset` to `over`, and calm follows until `end`."""

    start: float
    onset: float
    over: float
    end: float
    faults: tuple[str, ...]
    channel: int  # the one that is NaN or flat
    seed: int

    def has(self, fault: str, time: float) -> bool:
        return fault in self.faults and self.onset <= time < self.over


def episodes(seed: int):
    rng = np.random.default_rng(seed)
    yield Episode(start=0.0, onset=0.0, over=0.0, end=CALM_S, faults=(), channel=0, seed=seed)
    start = CALM_S
    while True:
        for fault in rng.permutation(TIME_FAULTS).tolist():
            others = [other for other in OTHER_FAULTS if rng.random() < 0.25]
            onset = start + LEAD_S + rng.uniform(0, 0.5)
            over = onset + rng.uniform(2.5 if fault == "wrong stream" else 0.5, 6)
            end = over + CALM_S
            channel = int(rng.integers(N_EEG))
            yield Episode(start, onset, over, end, (fault, *others), channel, seed=int(rng.integers(2**31)))
            start = end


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
        self.episode = next(self._episodes)
        self._rng = np.random.default_rng(seed)
        self._phase = "over"  # of the episode: "lead", "fault" or "over"
        self._next_sample = self._next_marker = 0  # sample numbers
        self._chunks: deque[tuple[float, tuple]] = deque()  # each with the time at which it arrives
        self._cues: deque[tuple[float, tuple]] = deque()
        self._connected = True
        self.restarts = 0
        self._offset = self._drift = self._drifting_since = self._jitter = 0.0  # of its clock
        self._chunk_size = 8
        self._cues_share_clock = True
        self._wild_error = None  # to be added to one stamp of the next chunk
        self._lost = range(0)  # sample numbers

    @property
    def due(self) -> float:
        """When it next has something to do."""
        arrivals = [queue[0][0] for queue in (self._chunks, self._cues) if queue]
        return min(self._chunk_due, self._cue_due, *arrivals)

    @property
    def _chunk_due(self) -> float:
        return (self._next_sample + self._chunk_size - 1) / SFREQ

    @property
    def _cue_due(self) -> float:
        return self._next_marker / SFREQ

    def advance(self, now: float) -> None:
        """Do all that is due by `now`."""
        while (time := min(self._chunk_due, self._cue_due)) <= now:
            if time == self._cue_due:
                self._cue(time)
            else:
                self._acquire(time)
                self._follow_schedule(time)
        for queue, send in ((self._cues, self._link.mark), (self._chunks, self._link.push)):
            while queue and queue[0][0] <= now:
                send(*queue.popleft()[1])

    def _clock(self, time):
        return self._zero + time + self._offset + self._drift * (time - self._drifting_since)

    def _arrival(self, time: float) -> float:
        if self.episode.has("stall", time):
            return self.episode.over
        return time + 0.5 if self.episode.has("backlog", time) else time

    def _cue(self, time: float) -> None:
        stamp = self._clock(time) if self._cues_share_clock else self._zero + time
        if self._connected:
            # In half of the episodes, a sender's own markers are held up with its samples.
            held_up = self._cues_share_clock and self.episode.seed % 2 == 1
            arrival = self._arrival(time) if held_up else time
            self._cues.append((arrival, (stamp, f"cue {self._next_marker}")))
        self._next_marker += STRIDE

    def _acquire(self, time: float) -> None:
        numbers = np.arange(self._next_sample, self._next_sample + self._chunk_size)
        self._next_sample += self._chunk_size
        data = np.zeros((self._chunk_size, N_EEG + 1), np.float32)
        data[:, :N_EEG] = self.signal[numbers % len(self.signal)]
        data[:, N_EEG] = np.where(numbers % STRIDE == 0, numbers // STRIDE % CODES + 1, 0)
        for fault, value in (("flat", 0.0), ("NaN", math.nan)):
            if self.episode.has(fault, time):
                data[:, self.episode.channel] = value
        stamps = self._clock(numbers / SFREQ) + self._jitter * self._rng.exponential()
        if self._wild_error is not None:
            stamps[self._rng.integers(self._chunk_size)] += self._wild_error
            self._wild_error = None
        if self._connected and numbers[0] not in self._lost:
            self._chunks.append((self._arrival(time), (data, stamps)))

    def _follow_schedule(self, time: float) -> None:
        if self._phase == "over" and time >= self.episode.end:
            self.episode = next(self._episodes)
            self._phase = "lead"
        episode = self.episode
        if self._phase == "lead" and time >= episode.onset:
            self._phase = "fault"
            self._rng = np.random.default_rng(episode.seed)
            self._begin(episode.faults[0], time)
        elif self._phase == "fault" and time >= episode.over:
            self._phase = "over"
            if not self._connected:
                self._restart(time)

    def _begin(self, fault: str, time: float) -> None:
        rng = self._rng
        sign = rng.choice([-1, 1])
        if fault in RESTARTS:
            self._connected = False
            self._chunks.clear()
            self._cues.clear()
            self._link.close()
            if fault == "wrong stream":
                self._link.open(right=False)
        elif fault == "step":
            self._offset += sign * rng.choice([0.03, 0.1, 0.5, 5.0, 3600.0])
        elif fault == "drift":
            self._offset += self._drift * (time - self._drifting_since)
            drift = sign * rng.choice([1e-4, 1e-3, 3e-3, 0.01])
            self._drift = np.clip(drift, self._drift - 0.01, self._drift + 0.01)
            self._drifting_since = time
        elif fault == "loss":
            self._lost = range(self._next_sample, self._next_sample + int(rng.choice([8, 32, 256, 768])))
        elif fault == "wild stamp":
            self._wild_error = rng.choice([math.nan, math.inf, 1e300, 100.0, -100.0, 0.3])

    def _restart(self, time: float) -> None:
        rng = self._rng
        self._offset = rng.choice([0.0, 0.0, 5.0, -5.0, 0.5, -self._zero, self._unix - self._zero])
        self._drift = 0.0
        self._chunk_size = int(rng.choice([8, 16, 32]))
        self._jitter = rng.choice([0.0, 3e-4])
        self._cues_share_clock = rng.random() < 0.6
        self._connected = True
        self.restarts += 1
        self._link.open(right=True)
