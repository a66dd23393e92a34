"""Checks what a consumer and the status were told against what the amplifier did, an episode at a time."""

import math
import re
import struct
from collections import Counter
from pathlib import Path

import numpy as np

from scripts.chaos.amplifier import (
    CALM_S,
    CODES,
    LEAD_S,
    RESTARTS,
    SFREQ,
    STRIDE,
    Amplifier,
    Episode,
    episodes,
)

MAX_MARKER_ERROR_S = 0.02
MAX_MISCOUNT = 5  # samples: a loss that is timed, across a restart or in unsteady stamps, is known to 20 ms
JOIN_S = 3.0  # LSL keeps no marker for a reader that has yet to connect
MAX_GROWTH_MB = 5.0
CLOCK_FAULTS = ("step", "drift", "wild stamp")  # these delay no sample
FLOWING = ("cleaning", "uncleaned", "warming", "degraded")


class Referee:
    """Times are seconds from the start. It keeps only the last episode, so that its own memory is flat."""

    def __init__(self, seed: int, amplifier: Amplifier, zero: float, method: str) -> None:
        self._amplifier, self._zero = amplifier, zero
        self._cleans = method != "none"
        self._episodes = episodes(seed)
        self._episode = next(self._episodes)
        self._chunks: list[tuple[float, np.ndarray, np.ndarray]] = []  # arrival, stamps, data
        self._triggers: dict[int, float] = {}  # by sample number: that very sample's stamp
        self._cues: dict[int, float] = {}
        self._reports: list[tuple[float, dict]] = []
        self.failures: list[str] = []
        self.counts: Counter[str] = Counter()
        self.worst = {"marker": 0.0, "miscount": 0}
        self.memory: list[float] = []  # MB, now and then

    def samples(self, now: float, stamps: np.ndarray, data: np.ndarray) -> None:
        self._chunks.append((now, stamps - self._zero, data))

    def marker(self, now: float, stamp: float, text: str) -> None:
        if text.startswith("cue "):
            self._cues[int(text[4:])] = stamp - self._zero
        elif text.isdigit():
            # Codes wrap round, so this is the latest trigger that had that code.
            latest = int(now * SFREQ) // STRIDE
            index = latest - (latest - int(text) + 1) % CODES
            self._triggers[index * STRIDE] = stamp - self._zero

    def status(self, now: float, report: dict) -> None:
        keys = ("state", "faulty_channels", "samples_missed", "samples_dropped")
        self._reports.append((now, {key: report[key] for key in keys}))
        if now > self._episode.end + LEAD_S:
            episode = self._episode
            self._episode = next(self._episodes)
            if episode.faults:
                self.counts.update(episode.faults)
                self._judge(episode)
            self._forget(episode.end - CALM_S / 2)

    def finish(self, report: dict, recording: Path) -> None:
        """`report` is the service's last."""
        self.report = report
        n_in, n_out, restarts = report["samples_in"], report["samples_out"], self._amplifier.restarts
        self._check(n_in == n_out + report["samples_dropped"], "in is not out")
        self._check(report["reconnects"] == restarts, f"{report['reconnects']} of {restarts} reconnections")
        self._check(not report["monitoring_errors"], "monitoring failed")
        held = recorded(recording)
        self.unrecorded = n_in - held["raw"] + n_out - held["clean"]
        if "quality" in held:
            self.unrecorded += n_out - held["quality"]
        counted = report["samples_unrecorded"]
        self._check(self.unrecorded == counted, f"{self.unrecorded} samples are unrecorded")
        # By the second quarter, every buffer has been filled once.
        self.quarters = [float(np.median(part)) for part in np.array_split(self.memory, 4)]
        self._check(self.quarters[3] - self.quarters[1] <= MAX_GROWTH_MB, "memory grew")

    def table(self) -> dict[str, str]:
        counts, worst = self.counts, self.worst
        rows = {
            "Episodes, and restarts among them": (counts["episodes"], self._amplifier.restarts),
            "Samples delivered": (counts["delivered"],),
            "Samples not delivered, and counted as such": (counts["undelivered"], counts["counted"]),
            "The largest miscount in an episode, samples": (worst["miscount"],),
            "Markers, and those sent before a reconnection": (counts["markers"], counts["unheard"]),
            "The furthest marker from its sample, ms": (round(1000 * worst["marker"], 1),),
            "Status readings, and false ones": (counts["readings"], counts["false readings"]),
            "Samples not recorded, and counted as such": (self.unrecorded, self.report["samples_unrecorded"]),
            "Memory in the second and the last quarter, MB": map(round, self.quarters[1::2]),
        }
        return {name: " and ".join(f"{value:,}" for value in values) for name, values in rows.items()}

    def _check(self, holds: object, what: str, episode: Episode | None = None) -> bool:
        if not holds:
            if episode:
                what = f"{episode.onset:.1f} to {episode.over:.1f} s, {' + '.join(episode.faults)}: {what}"
            self.failures.append(what)
        return bool(holds)

    def _judge(self, episode: Episode) -> None:
        self.counts["episodes"] += 1
        # The numbers of the first samples with a trigger in this episode and in the next.
        first, last = (STRIDE * math.ceil(round(t * SFREQ) / STRIDE) for t in (episode.start, episode.end))
        if not self._check({first, last} <= self._triggers.keys(), "nothing flowed in the calm", episode):
            return
        stamps, data = (np.concatenate([chunk[part] for chunk in self._chunks]) for part in (1, 2))
        self._check((np.diff(stamps) > 0).all(), "stamps do not rise", episode)
        self._check(np.isfinite(data).all(), "values are not finite", episode)
        start, end = np.searchsorted(stamps, [self._triggers[first], self._triggers[last]])
        self._judge_count(episode, int(end - start), last - first)
        self._judge_markers(episode, range(first, last, STRIDE), stamps)
        self._judge_status(episode)
        # The last 3 s are calm and called "cleaning", so an artifact in them must have been made smaller.
        numbers = np.arange(last - 3 * SFREQ, last) % len(self._amplifier.signal)
        during = self._amplifier.artifact[numbers]
        if self._cleans and during.sum() > SFREQ:
            before, after = self._amplifier.signal[numbers][during], data[end - 3 * SFREQ : end][during]
            self._check(after.std() < 0.7 * before.std(), "it said cleaning, and did not clean", episode)

    def _judge_count(self, episode: Episode, delivered: int, sent: int) -> None:
        before, after = (self._report_at(time + LEAD_S / 2) for time in (episode.start, episode.end))
        counted = sum(after[key] - before[key] for key in ("samples_missed", "samples_dropped"))
        self.counts.update(delivered=delivered, undelivered=sent - delivered, counted=counted)
        off = abs(sent - delivered - counted)
        self.worst["miscount"] = max(self.worst["miscount"], off)
        may_lose = episode.faults[0] in (*RESTARTS, "loss")
        what = f"{sent - delivered} samples were not delivered, and {counted} counted"
        self._check(off <= MAX_MISCOUNT if may_lose else counted == 0 and off == 0, what, episode)

    def _judge_markers(self, episode: Episode, numbers: range, stamps: np.ndarray) -> None:
        restarted = episode.faults[0] in RESTARTS
        for number in numbers:
            if number not in self._triggers:  # its sample was lost
                continue
            stamp, time = self._triggers[number], number / SFREQ
            self._check(stamps[np.searchsorted(stamps, stamp)] == stamp, "a trigger has no sample", episode)
            if number in self._cues:
                off = abs(self._cues[number] - stamp)
                self.counts["markers"] += 1
                self.worst["marker"] = max(self.worst["marker"], off)
                self._check(
                    off <= MAX_MARKER_ERROR_S, f"the marker at {time:.1f} s is {off:.3f} s off", episode
                )
            elif restarted and episode.onset - 0.1 < time < episode.over + JOIN_S:
                self.counts["unheard"] += 1
            else:
                self._check(False, f"the marker at {time:.1f} s is lost", episode)

    def _judge_status(self, episode: Episode) -> None:
        arrivals = np.array([-np.inf, *(chunk[0] for chunk in self._chunks)])
        name = self._amplifier.channels[episode.channel].name
        broken = not {"NaN", "flat"}.isdisjoint(episode.faults)
        delayed = episode.faults[0] not in CLOCK_FAULTS or "slow consumer" in episode.faults
        well = "cleaning" if self._cleans else "uncleaned"
        for now, report in self._reports:
            if not episode.start <= now < episode.end:
                continue
            changing = abs(now - episode.onset) < 0.5  # what is on its way may arrive after the news
            state, named = report["state"], report["faulty_channels"]
            recent = arrivals[(arrivals > now - 1.0) & (arrivals <= now)]
            steady = len(recent) > 2 and np.diff([now - 1.0, *recent, now]).max() < 0.3 and not changing
            # The service knows of a sample before the consumer does, and is asked a moment after `now`.
            silent = now - arrivals[arrivals <= now + 0.1][-1] > 2.3
            must_be_named = broken and not delayed and episode.onset + 1 < now < episode.over
            may_be_named = {name} if broken and now < episode.end - 1 else set()
            mistakes = {
                "flowing, in silence": silent and state in FLOWING,
                "not flowing, as samples came": steady and state not in FLOWING,
                "not cleaning, in the calm": now >= episode.end - 1 and state != well,
                "a broken channel is not named": must_be_named and name not in named,
                "a working channel is named": not set(named) <= may_be_named,
            }
            wrong = [what for what, made in mistakes.items() if made]
            self.counts.update({"readings": 1, "false readings": bool(wrong)})
            self._check(not wrong, f"at {now:.1f} s the status is {state} {named}: {wrong}", episode)

    def _report_at(self, time: float) -> dict:
        return min(self._reports, key=lambda report: abs(report[0] - time))[1]

    def _forget(self, before: float) -> None:
        self._chunks = [chunk for chunk in self._chunks if chunk[0] >= before]
        self._reports = [report for report in self._reports if report[0] >= before]
        self._triggers = {n: stamp for n, stamp in self._triggers.items() if n >= before * SFREQ}
        self._cues = {n: stamp for n, stamp in self._cues.items() if n >= before * SFREQ}


def recorded(path: Path) -> Counter[str]:
    """The samples of each kind of stream in an XDF file that may be too large to load."""

    def number() -> int:
        """XDF writes how many bytes a number has, and then those bytes."""
        return int.from_bytes(file.read(int.from_bytes(file.read(1))), "little")

    kinds, counts = {}, Counter[str]()
    with path.open("rb") as file:
        file.seek(4)
        while length := number():
            end = file.tell() + length
            tag, stream = struct.unpack("<HI", file.read(6))
            if tag == 2:  # a stream's header
                kind = re.search(rb"<kind>(\w+)", file.read(length - 6))
                kinds[stream] = kind[1].decode() if kind else ""
            elif tag == 3:  # samples
                count = number()
                if file.read(1) != b"\0":  # a chunk that begins with no stamp only fills a gap
                    counts[kinds[stream]] += count
            file.seek(end)
    return counts
