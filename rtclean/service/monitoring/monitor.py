"""What the service has done and how late, in constant memory."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from itertools import count
from time import monotonic, time
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rtclean.channels.names import listing
from rtclean.chunk import Event
from rtclean.service.monitoring.histogram import Histogram

T = TypeVar("T")

REPORT_VERSION = 1
RECENT_S = 5.0  # "recent" figures cover between one and two of these
FLOWING_S = 2.0
REPEAT_S = 2.0  # a trouble that recurs faster than this is counted but not said again
WHOLE_S = 1.0  # a channel is sound again after this long without a fault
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
STATES = {"cleaning": "good", "waiting": "idle", "warming": "warn", "degraded": "warn"}
STATES |= dict.fromkeys(("bypassed", "stalled", "lost", "silent", "stopped"), "bad")


class Entry(NamedTuple):
    number: int
    time: float  # Unix
    kind: str
    message: str


class Monitor:
    """Each figure has one thread that writes it and any may read, so nobody waits for a lock.

    Attributes:
        about: Facts that the report starts with, such as the outlet's name.
        phase: "waiting" for the source, "running" or "stopped".
        output: The state of the samples that last went out, and its reason.
        recording: The file and its streams, if there is one.
        unread: The names of the marker streams that are there and are not read.
        watched_at: When a page last asked for news, by `time.monotonic`.
        lost, stalled, recording_error: While that trouble stands, its message; otherwise empty.
    """

    def __init__(self, budget_ms: float | None = None, clock: Callable[[], float] = monotonic) -> None:
        self.about: dict[str, Any] = {"delay_ms": None, "mains": None}
        self.counts = dict.fromkeys(COUNTERS, 0)
        self.phase, self.output, self._clock = "waiting", ("waiting", "Waiting for the source."), clock
        self.lost = self.stalled = self.recording_error = ""
        self.recording: dict[str, Any] | None = None
        self.unread: list[str] = []
        self.watched_at = -np.inf
        self._heard: dict[tuple[str, str], dict[str, Any]] = {}
        self._electrodes: dict[str, dict[str, Any]] = {}
        self._cap_advice = ""
        self.buffer_fill = self.buffer_fill_max = 0.0
        self.latency = Histogram()
        self._budget, self._over_budget = budget_ms, ""
        self._recent = (Histogram(), Histogram())
        self._compute: dict[str, Histogram] = {}
        self._busy = self._signal = 0.0  # seconds of computing and of signal, both fading
        self._parts = np.zeros(3)  # samples, and their seconds held and computing
        self._faults: dict[str, int] = {}
        self._faulty_until: dict[str, float] = {}
        self._entries: deque[Entry] = deque(maxlen=100)
        self._numbers = count(1)
        self._logged: dict[str, float] = {}
        self._began = self._turned = self._checked = self._clock()
        self._last_out = -np.inf

    def log(self, kind: str, message: str, *, recurs: bool = False) -> None:
        """Log an event. One that `recurs` is left out if its kind was logged a moment ago."""
        if recurs:
            if self._clock() - self._logged.get(kind, -np.inf) < REPEAT_S:
                return
            self._logged[kind] = self._clock()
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
        self.counts["gaps"] += event.kind == "gap"
        self.counts["reconnects"] += event.kind == "reconnected"
        self.counts["samples_missed"] += event.missed
        if event.kind in ("lost", "mismatch", "resumed", "reconnected"):
            self.lost = event.message if event.kind in ("lost", "mismatch") else ""
        self.log(event.kind, event.message, recurs=event.kind == "gap")

    def hear(self, kind: str, name: str, text: str | None = None, **facts: object) -> None:
        """Count a `text` from a stream of "markers" or "decisions", or with none just update its `facts`."""
        known = self._heard.get((kind, name), {"kind": kind, "name": name, "count": 0, "open": True})
        if text is not None:
            facts |= {"count": known["count"] + 1, "last": text[:40], "time": time()}
        self._heard[kind, name] = known | facts

    def set_output(self, state: str, message: str) -> None:
        """What the next samples are: "cleaning", "warming", "degraded" or "bypassed"."""
        before, self.output = self.output[0], (state, message)
        if state == "bypassed" != before:
            self.counts["bypasses"] += 1
            self.log("bypass", message)
        elif state == "cleaning" and before in ("bypassed", "degraded"):
            self.log("recovered", "Cleaning again.")
        elif state != before and (state, before) != ("cleaning", "waiting"):
            self.log(state, message or "Warmed up, and cleaning.")

    def add_output(self, n: int) -> None:
        self.counts["samples_out"] += n
        if (part := f"samples_{self.output[0]}") in self.counts:
            self.counts[part] += n
        self._last_out = self._clock()

    def drop(self, n: int, why: str) -> None:
        self.counts["samples_dropped"] += n
        self.log("overflow", f"{why}, {self.counts['samples_dropped']} so far.", recurs=True)

    def stop(self) -> None:
        """Close the books: what has not gone out by now never will."""
        counts = self.counts
        if held := counts["samples_in"] - counts["samples_out"] - counts["samples_dropped"]:
            counts["samples_dropped"] += held
            self.log("stalled", f"Stopped with {held} samples that could not be published.")
        self.phase = "stopped"

    def add_ages(self, ages: np.ndarray, held: np.ndarray, computing: np.ndarray) -> None:
        """Each sample's age when published, and how much of it went on waiting for later samples and on
        computing, in seconds."""
        self.latency.add(ages)
        self._recent[1].add(ages)
        self._parts = self._parts + np.array([len(ages), held.sum(), computing.sum()])

    def add_work(self, timings: Sequence[Mapping[str, float]], signal_s: float) -> None:
        """Each step's seconds by stage, and the length of the signal that those steps took in."""
        for stage in {stage: None for step in timings for stage in step}:
            seconds = [step[stage] for step in timings if stage in step]
            if stage not in self._compute:
                self._compute = {**self._compute, stage: Histogram()}
            self._compute[stage].add(seconds)
            self._busy += sum(seconds)
        self._signal += signal_s

    def add_faults(self, names: Sequence[str], faulty: np.ndarray, signal_s: float) -> None:
        """`faulty` is (n, len(names)) and ends `signal_s` seconds into the output."""
        if not self._faulty_until and not faulty.any():
            return
        found = {name: int(n) for name, n in zip(names, faulty.sum(axis=0), strict=True) if n}
        before = self._faulty_until
        until = {name: end for name, end in before.items() if end > signal_s}
        self._faulty_until = until | dict.fromkeys(found, signal_s + WHOLE_S)
        self._faults = self._faults | {name: self._faults.get(name, 0) + n for name, n in found.items()}
        if broken := [name for name in found if name not in before]:
            self.log(
                "faulty", f"Faulty (not a number, railed or flat): {listing(broken)}. The rest carry on."
            )
        if sound := [name for name in before if name not in self._faulty_until]:
            self.log("mended", f"Sound again: {listing(sound)}.")

    def set_electrodes(self, electrodes: dict[str, dict[str, Any]], cap_advice: str) -> None:
        """The electrode check's latest, by channel. Flat and railed ones are logged as faulty, and sooner."""
        changes: dict[tuple[str, str], list[str]] = {}
        for name, found in electrodes.items():
            verdict, before = found["verdict"], self._electrodes.get(name, {"verdict": "ok"})["verdict"]
            unsaid = name not in self._faults or not {verdict, before} <= {"ok", "flat", "railed"}
            if verdict != before and unsaid:
                changes.setdefault((verdict, found["advice"]), []).append(name)
        for (verdict, advice), names in changes.items():
            kind = "mended" if verdict == "ok" else "electrode"
            self.log(kind, f"Electrode check, {listing(names)}: {verdict}. {advice}".strip())
        if cap_advice and not self._cap_advice:
            self.log("electrode", cap_advice, recurs=True)
        self._electrodes, self._cap_advice = electrodes, cap_advice

    def tick(self) -> None:
        """Age the recent figures and check the budget. Call it often, data or not."""
        now = self._clock()
        if now - self._turned >= RECENT_S:
            self._turned, self._recent = now, (self._recent[1], Histogram())
            self._busy, self._signal = self._busy / 2, self._signal / 2
        if self._budget is None or now - self._checked < 1:
            return
        self._checked = now
        p99 = self._recent_latency()["p99"]
        over = ""
        if p99 is not None and p99 > self._budget:
            over = f"Latency is over its budget of {self._budget:g} ms: p99 is {p99:.1f} ms."
            if not self._over_budget:
                self.log("over_budget", over)
        elif self._over_budget and p99 is not None:
            self.log("within_budget", f"Latency is within its budget again: p99 is {p99:.1f} ms.")
        self._over_budget = over

    def snapshot(self) -> dict[str, Any]:
        """Everything, ready for JSON. This is the report."""
        counts, (output, reason) = self.counts.copy(), self.output
        flowing = self._clock() - self._last_out < FLOWING_S and self.phase != "stopped"
        troubles = {"lost": self.lost, "stalled": self.stalled}
        if self.phase == "running" and not flowing and counts["samples_out"]:
            troubles["silent"] = "No samples are flowing."
        state, message = next((item for item in troubles.items() if item[1]), (output, reason))
        if self.phase == "stopped":
            state, message = "stopped", "" if state in ("waiting", "warming") else message
        n, held, computed = self._parts.tolist()
        means = {"held": held, "compute": computed}
        return {
            "version": REPORT_VERSION,
            **self.about,
            "state": state,
            "output": output,
            "message": message or self.recording_error or self._over_budget,
            "flowing": flowing,
            "healthy": flowing and not self.stalled,
            "uptime_s": round(self._clock() - self._began, 3),
            **counts,
            "samples_held": counts["samples_in"] - counts["samples_out"] - counts["samples_dropped"],
            "latency_ms": self.latency.summary(),
            "recent_latency_ms": self._recent_latency(),
            "mean_ms": {part: round(1000 * total / max(n, 1), 3) for part, total in means.items()},
            "latency_budget_ms": self._budget,
            "over_budget": bool(self._over_budget),
            "compute_ms": {stage: times.summary() for stage, times in self._compute.items()},
            "load": round(self._busy / self._signal, 4) if self._signal else 0.0,
            "buffer_fill": round(self.buffer_fill, 4),
            "buffer_fill_max": round(self.buffer_fill_max, 4),
            "faulty_channels": list(self._faulty_until),
            "faulty_samples": self._faults,
            "channels": self._electrodes,
            "cap_advice": self._cap_advice,
            "heard": list(self._heard.copy().values()),
            "unread": self.unread,
            "recording": self.recording,
            "recording_error": self.recording_error or None,
            "events": [{"time": e.time, "kind": e.kind, "message": e.message} for e in self.entries()],
        }

    def _recent_latency(self) -> dict[str, float | None]:
        older, newer = self._recent
        return (older + newer).summary()
