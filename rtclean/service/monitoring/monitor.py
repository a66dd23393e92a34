"""What the service has done and how late, in constant memory."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from itertools import count
from time import monotonic, time
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rtclean.channels.names import listing
from rtclean.chunk import Event
from rtclean.service.monitoring.electrodes import Verdicts, cap_advice
from rtclean.service.monitoring.histogram import Histogram

T = TypeVar("T")

REPORT_VERSION = 1
RECENT_S = 5.0  # "recent" figures cover between one and two of these
FLOWING_S = 2.0
REPEAT_S = 2.0  # a trouble that recurs faster than this is counted but not said again
RECOVERED_S = 1.0  # a channel stops counting as faulty after this long without a fault
COUNTERS = {
    "samples_in": "Samples read from the source",
    "samples_out": "Samples published",
    "samples_dropped": "Samples read but never published, as when the buffer overflows",
    "samples_missed": "Samples that the source never delivered",
    "samples_bypassed": "Samples published with the prefilter alone",
    "samples_warming": "Samples published while the method warmed up",
    "samples_degraded": "Samples published while the method was in doubt or had no reference",
    "samples_unrecorded": "Samples missing from the recording",
    "gaps": "Gaps in the source's samples",
    "reconnects": "Reconnections to the source",
    "bypasses": "Times that cleaning was bypassed",
    "markers": "Markers passed on from the source",
    "wild_stamps": "Samples published with a stamp that is wild or not a number",
    "monitoring_errors": "Faults beside the signal's path, which it outlived",
}
# Each state's level, which gives its colour everywhere.
STATES = {"cleaning": "good", "waiting": "idle", "uncleaned": "idle", "stopped": "idle"}
STATES |= dict.fromkeys(("warming", "degraded"), "warn")
STATES |= dict.fromkeys(("bypassed", "stalled", "lost", "silent"), "bad")


class Entry(NamedTuple):
    number: int
    time: float  # Unix
    kind: str
    message: str


class Monitor:
    """Each figure has one thread that writes it and any may read, so nobody waits for a lock.

    Attributes:
        about: Facts that the report starts with, such as the outlet's name and the method.
        phase: "waiting" for the source, "running" or "stopped".
        output: The state of the samples that last went out, and its reason.
        recording: The file and its streams, if there is one.
        unread: The names of the marker streams that are there and are not read.
        watched_at: When a page last asked for news, by `time.monotonic`.
        lost, stalled, recording_error: While that trouble stands, its message; otherwise empty.
    """

    def __init__(self, budget_ms: float | None = None, clock: Callable[[], float] = monotonic) -> None:
        self._budget_ms, self._clock = budget_ms, clock
        self.about: dict[str, Any] = {"delay_ms": None, "mains": None}
        self.counts = dict.fromkeys(COUNTERS, 0)
        self.phase = "waiting"
        self.output = ("waiting", "Waiting for the source.")
        self.lost = self.stalled = self.recording_error = self._over_budget = ""
        self.recording: dict[str, Any] | None = None
        self.unread: list[str] = []
        self.watched_at = self._last_output_at = -np.inf
        self.buffer_fill = self.buffer_fill_max = 0.0
        self.latency = Histogram()
        self._recent = (Histogram(), Histogram())  # of latency: the period before, and this one
        self._compute: dict[str, Histogram] = {}  # by stage
        self._busy_s = self._signal_s = 0.0  # of computing and of signal, both halved in each period
        self._age_sums = np.zeros(3)  # samples, their seconds held, and their seconds of computing
        self._streams: dict[tuple[str, str], dict[str, Any]] = {}  # of markers and decisions
        self._electrodes: Verdicts = {}
        self._cap_advice = ""
        self._faulty_samples: dict[str, int] = {}
        self._faulty_until: dict[str, float] = {}  # in seconds of signal
        self._entries: deque[Entry] = deque(maxlen=100)
        self._numbers = count(1)
        self._logged_at: dict[str, float] = {}
        self._started_at = self._period_began_at = self._budget_checked_at = clock()

    def log(self, kind: str, message: str, *, recurs: bool = False) -> None:
        """Log an event. One that `recurs` is left out if its kind was logged a moment ago."""
        if recurs:
            if self._clock() - self._logged_at.get(kind, -np.inf) < REPEAT_S:
                return
            self._logged_at[kind] = self._clock()
        self._entries.append(Entry(next(self._numbers), time(), kind, message))

    def entries(self) -> list[Entry]:
        """The latest events, oldest first."""
        return list(self._entries.copy())

    def contain(self, what: str, work: Callable[..., T], *arguments: Any) -> T | None:
        """Call `work`. If it raises, log and count that, so that the signal goes on."""
        try:
            return work(*arguments)
        except Exception as error:
            self.counts["monitoring_errors"] += 1
            self.log("fault", f"{what} failed ({error!r}). The signal goes on.", recurs=True)
            return None

    def add_event(self, event: Event) -> None:
        self.counts["samples_missed"] += event.missed
        if event.kind == "gap":
            self.counts["gaps"] += 1
        if event.kind == "reconnected":
            self.counts["reconnects"] += 1
        if event.kind in ("lost", "mismatch"):
            self.lost = event.message
        elif event.kind in ("resumed", "reconnected"):
            self.lost = ""
        self.log(event.kind, event.message, recurs=event.kind == "gap")

    def update_stream(self, kind: str, name: str, **facts: object) -> None:
        """Note facts about a stream whose `kind` is "markers" or "decisions"."""
        new = {"kind": kind, "name": name, "count": 0, "open": True}
        self._streams[kind, name] = self._streams.get((kind, name), new) | facts

    def count_message(self, kind: str, name: str, text: str) -> None:
        before, now = self._streams.get((kind, name), {}), time()
        interval = now - before["time"] if "time" in before else None
        n_messages = before.get("count", 0) + 1
        self.update_stream(kind, name, count=n_messages, last=text[:40], time=now, interval=interval)

    def set_output(self, state: str, message: str) -> None:
        """What the next samples are: "cleaning", "warming", "degraded" or "bypassed"."""
        before = self.output[0]
        self.output = (state, message)
        if state == before:
            return
        if state == "bypassed":
            self.counts["bypasses"] += 1
            self.log("bypass", message)
        elif state != "cleaning":
            self.log(state, message)
        elif before == "warming":
            self.log(state, "Warmed up, and cleaning.")
        elif before != "waiting":
            self.log("recovered", "Cleaning again.")

    def add_output(self, n_samples: int) -> None:
        self.counts["samples_out"] += n_samples
        counter = f"samples_{self.output[0]}"
        if counter in self.counts:
            self.counts[counter] += n_samples
        self._last_output_at = self._clock()

    def drop(self, n_samples: int, reason: str) -> None:
        self.counts["samples_dropped"] += n_samples
        self.log("overflow", f"{reason}, {self.counts['samples_dropped']} so far.", recurs=True)

    def stop(self) -> None:
        """Count the samples that are still held as dropped, since they will never go out."""
        if n_held := _samples_held(self.counts):
            self.counts["samples_dropped"] += n_held
            self.log("stalled", f"Stopped with {n_held} samples that could not be published.")
        self.phase = "stopped"

    def add_ages(self, ages: np.ndarray, held: np.ndarray, computing: np.ndarray) -> None:
        """Seconds for each sample: its age, and the parts spent waiting for later samples and computing."""
        self.latency.add(ages)
        self._recent[1].add(ages)
        self._age_sums = self._age_sums + np.array([len(ages), held.sum(), computing.sum()])

    def add_work(self, timings: Sequence[Mapping[str, float]], signal_s: float) -> None:
        """Each step's seconds by stage, and the length of the signal that those steps took in."""
        for stage in dict.fromkeys(stage for step in timings for stage in step):
            seconds = [step[stage] for step in timings if stage in step]
            if stage not in self._compute:  # a new dictionary, since a reader may be going through the old
                self._compute = {**self._compute, stage: Histogram()}
            self._compute[stage].add(seconds)
            self._busy_s += sum(seconds)
        self._signal_s += signal_s

    def add_faults(self, ch_names: Sequence[str], faulty: np.ndarray, signal_s: float) -> None:
        """`faulty` is the guard's mask, (n_samples, len(ch_names)), and ends `signal_s` into the output."""
        before = self._faulty_until
        if not before and not faulty.any():
            return
        found = {name: int(n) for name, n in zip(ch_names, faulty.sum(axis=0), strict=True) if n}
        still_faulty = {name: end for name, end in before.items() if end > signal_s}
        self._faulty_until = still_faulty | dict.fromkeys(found, signal_s + RECOVERED_S)
        totals = {name: self._faulty_samples.get(name, 0) + n for name, n in found.items()}
        self._faulty_samples = self._faulty_samples | totals
        if new := [name for name in found if name not in before]:
            self.log("faulty", f"Faulty (not a number, railed or flat): {listing(new)}. The rest carry on.")
        if recovered := [name for name in before if name not in self._faulty_until]:
            self.log("mended", f"Working again: {listing(recovered)}.")

    def set_electrodes(self, electrodes: Verdicts) -> None:
        """Keep the electrode check's latest verdicts, and log those that have changed."""
        changes: dict[tuple[str, str, bool], list[str]] = {}
        for name, found in electrodes.items():
            before = self._electrodes[name].verdict if self._electrodes else "ok"
            # `add_faults` has logged a flat or railed channel already.
            logged = name in self._faulty_samples and {found.verdict, before} <= {"ok", "flat", "railed"}
            if found.verdict != before and not logged:
                changes.setdefault((found.verdict, found.advice, found.fault), []).append(name)
        for (verdict, advice, fault), names in changes.items():
            kind = "electrode" if fault else "note"
            if verdict == "ok":
                kind = "mended"
            self.log(kind, f"Electrode check, {listing(names)}: {verdict}. {advice}".strip())
        advice = cap_advice(electrodes)
        if advice and not self._cap_advice:
            self.log("electrode", advice, recurs=True)
        self._electrodes, self._cap_advice = electrodes, advice

    def tick(self) -> None:
        """Age the recent figures and check the budget. Call it often, data or not."""
        now = self._clock()
        if now - self._period_began_at >= RECENT_S:
            self._period_began_at = now
            self._recent = (self._recent[1], Histogram())
            self._busy_s, self._signal_s = self._busy_s / 2, self._signal_s / 2
        if self._budget_ms is None or now - self._budget_checked_at < 1:
            return
        self._budget_checked_at = now
        p99 = self._recent_latency()["p99"]
        warning = ""
        if p99 is not None and p99 > self._budget_ms:
            warning = f"Latency is over its budget of {self._budget_ms:g} ms: p99 is {p99:.1f} ms."
            if not self._over_budget:
                self.log("over_budget", warning)
        elif p99 is not None and self._over_budget:
            self.log("within_budget", f"Latency is within its budget again: p99 is {p99:.1f} ms.")
        self._over_budget = warning

    def snapshot(self) -> dict[str, Any]:
        """Everything, ready for JSON. This is the report."""
        counts = self.counts.copy()
        flowing = self._clock() - self._last_output_at < FLOWING_S and self.phase != "stopped"
        state, message = self._state(flowing)
        if self.phase == "stopped":
            if state in ("waiting", "warming"):
                message = ""
            state = "stopped"
        n_timed, held_s, computing_s = self._age_sums.tolist()
        sums = {"held": held_s, "compute": computing_s}
        return {
            "version": REPORT_VERSION,
            **self.about,
            "state": state,
            "output": self.output[0],
            "message": message or self.recording_error or self._over_budget,
            "flowing": flowing,
            "healthy": flowing and not self.stalled,
            "uptime_s": round(self._clock() - self._started_at, 3),
            **counts,
            "samples_held": _samples_held(counts),
            "latency_ms": self.latency.summary(),
            "recent_latency_ms": self._recent_latency(),
            "mean_ms": {part: round(1000 * total / max(n_timed, 1), 3) for part, total in sums.items()},
            "latency_budget_ms": self._budget_ms,
            "over_budget": bool(self._over_budget),
            "compute_ms": {stage: times.summary() for stage, times in self._compute.items()},
            "load": round(self._busy_s / self._signal_s, 4) if self._signal_s else 0.0,
            "buffer_fill": round(self.buffer_fill, 4),
            "buffer_fill_max": round(self.buffer_fill_max, 4),
            "faulty_channels": list(self._faulty_until),
            "faulty_samples": self._faulty_samples,
            "channels": {name: found.as_json() for name, found in self._electrodes.items()},
            "cap_advice": self._cap_advice,
            "heard": list(self._streams.copy().values()),
            "unread": self.unread,
            "recording": self.recording,
            "recording_error": self.recording_error or None,
            "events": [{"time": e.time, "kind": e.kind, "message": e.message} for e in self.entries()],
        }

    def _state(self, flowing: bool) -> tuple[str, str]:
        """The gravest trouble that stands, or else the state of the output; and its message."""
        if self.lost:
            return "lost", self.lost
        if self.stalled:
            return "stalled", self.stalled
        if self.phase == "running" and not flowing and self.counts["samples_out"]:
            return "silent", "No samples are flowing."
        if self.output[0] == "cleaning" and self.about.get("method") == "none":
            return "uncleaned", ""
        return self.output

    def _recent_latency(self) -> dict[str, float | None]:
        older, newer = self._recent
        return (older + newer).summary()


def _samples_held(counts: Mapping[str, int]) -> int:
    return counts["samples_in"] - counts["samples_out"] - counts["samples_dropped"]
