"""A session as its folder tells it: the protocol, and the journal and the markers in the recording."""

import json
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from rtclean.chunk import StampedMarker
from rtclean.decoding.settings import TAIL_S
from rtclean.decoding.speller import FLASH, SYMBOL
from rtclean.decoding.trials import REST, SPOILT, TRIAL
from rtclean.errors import UserError
from rtclean.experiments import without_journal
from rtclean.experiments.folder import PROTOCOL, RECORDING
from rtclean.experiments.journal import ROLE
from rtclean.experiments.protocol import Block, Cursor, Protocol, Speller, load_protocol
from rtclean.experiments.schedule import CLENCH, Step, Trial
from rtclean.io.xdf_streams import Stream, XdfFile
from rtclean.migrations import check_version
from rtclean.service.recorder import CLEAN, MARKERS, RAW

SOUND = "rtclean:sound "
SHOWN = (TRIAL, CLENCH, SOUND, "rtclean:grid", SYMBOL, FLASH)  # how a trial's own markers begin
SAME_S = 0.001
CUT_OFF = "The session was cut off: its recording just stops, as after a crash or on a full disk."
TRIAL_CUT_OFF = "The recording ends before the trial does."

Facts = dict[str, Any]


@dataclass
class RecordedSession:
    """All but the signals, which `recording.read_stream` gives.

    Attributes:
        facts: The journal's latest value of each, and the lists `warnings` and `notes`.
        trials: Every one that began, the spoilt ones too.
        contrasts: What each of `trials` was shown with.
        stored: The result that an earlier release wrote, where that is the only record of some facts.
    """

    folder: Path
    protocol: Protocol
    facts: Facts
    trials: list[Trial]
    contrasts: list[float | None]
    stored: dict[str, Any]

    @property
    def kept(self) -> list[Trial]:
        return [trial for trial in self.trials if not trial.spoilt]

    @property
    def recording(self) -> Path:
        return self.folder / RECORDING

    def signal_ends(self, stamp: float) -> None:
        """Spoil the trials that needed signal after this time."""
        for trial in self.kept:
            is_speller = isinstance(self.protocol.blocks[trial.block - 1], Speller)
            # A speller's choice waits for the response to the last flash, so one that was made is proof.
            tail = self.protocol.settings.window + TAIL_S if is_speller and not trial.choice else 0.0
            if trial.span[1] + tail > stamp:
                trial.spoilt = TRIAL_CUT_OFF


def read_session(folder: Path) -> RecordedSession:
    """Also after a kill or a full disk, as far as the recording goes."""
    try:
        for name in (RECORDING, PROTOCOL):
            if not (folder / name).is_file():
                raise UserError(f"There is no {name}. Give a folder that `rtclean experiment` wrote.")
        protocol = load_protocol(folder / PROTOCOL, check=False)
        file = XdfFile(folder / RECORDING) if (folder / RECORDING).stat().st_size > 4 else None
        kinds = {stream.number: stream.kind for stream in file.streams.values()} if file else {}
        if not file or [kinds.get(number) for number in (RAW, CLEAN, MARKERS)] != ["raw", "clean", "markers"]:
            raise UserError(f"{RECORDING} holds no session. Perhaps it was cut off in its first second.")
        check_version("recording", file.header.findtext("rtclean_version", "1").strip())
        markers = sorted(_texts(file, file.streams[MARKERS]), key=lambda marker: marker[0])
        journal = [entry for s in file.streams.values() if s.kind == ROLE for entry in _texts(file, s)]
    except OSError as error:
        raise UserError(f"Cannot read it: {error.strerror or error}.") from None

    facts = {"ended": CUT_OFF, "complete": False, "electrodes": {}, "warnings": [], "notes": []}
    facts |= without_journal.stream_facts(file)
    stored: dict[str, Any] = {}
    if journal:
        entries = _follow(journal, facts)
    else:
        stored = without_journal.stored_result(folder, protocol)
        entries = without_journal.follow(protocol, markers, stored, facts)
    if any(entry["block"] > len(protocol.blocks) for entry in entries):
        raise UserError(f"{PROTOCOL} has fewer blocks than the session had, so it is not this session's.")

    trials = []
    times = [at for at, _ in markers]
    edges = [bisect_left(times, entry["start"] - SAME_S) for entry in entries] + [len(markers)]
    for entry, (first, last) in zip(entries, pairwise(edges), strict=True):
        trials.append(_trial(entry, protocol.blocks[entry["block"] - 1], markers[first:last]))
    return RecordedSession(folder, protocol, facts, trials, [e["contrast"] for e in entries], stored)


def _texts(file: XdfFile, stream: Stream) -> list[StampedMarker]:
    return [(float(stamp), row[0]) for records in file.load(stream)() for row, stamp, _ in records]


def _follow(journal: Sequence[StampedMarker], facts: Facts) -> list[Facts]:
    """Brings `facts` up to the journal's end. Returns the last entry of each trial."""
    trials: dict[float, Facts] = {}
    for stamp, text in journal:
        try:
            entry = json.loads(text)
        except ValueError:  # a damaged entry costs no other
            continue
        if trial := entry.pop("trial", None):
            trials.setdefault(trial["start"], {"contrast": facts.get("contrast")}).update(trial)
        if "warning" in entry:
            facts["warnings"].append(entry.pop("warning"))
        if "note" in entry:
            facts["notes"].append((stamp, entry.pop("note")))
        facts["service"] |= entry.pop("service", {})
        facts["service"]["events"] += entry.pop("events", [])
        facts |= entry
    return [trials[start] for start in sorted(trials)]


def _trial(entry: Facts, block: Block, markers: Sequence[StampedMarker]) -> Trial:
    """With a step for each moment that has markers. `markers` are all those up to the next trial."""
    trial = Trial(entry["block"], entry["cue"], [])
    trial.dropped, trial.refresh = entry["dropped"], entry["refresh"]
    trial.choice, trial.spoilt = entry["choice"], entry["spoilt"]
    texts = [text for _, text in markers]
    if SPOILT in texts and not entry["task"]:
        markers = markers[: texts.index(SPOILT)]  # the `rest` after it ends no task
        trial.spoilt = trial.spoilt or "It was interrupted."
    # After a kill in the rest that follows a task, only the markers know that the task was done.
    task = entry["task"] or _marked_task(block, trial.cue, markers)
    if not task:
        trial.spoilt = trial.spoilt or TRIAL_CUT_OFF

    moments: dict[float, list[str]] = {at: [] for at in (entry["start"], *(task or ()))}
    cue_times = list(moments)
    for at, text in markers:
        # The stream also has the amplifier's markers, which may read like a cue.
        is_on_time = not task or any(abs(at - moment) < SAME_S for moment in cue_times)
        if text.startswith(SHOWN) or (text in (trial.cue, REST) and is_on_time):
            moments.setdefault(at, []).append(text)
    onsets = sorted(moments)
    trial.onsets = [*onsets, max(entry["end"], onsets[-1])]
    ends = [*onsets[1:], onsets[0] + entry["seconds"]]  # so that the steps add up to the planned time
    for at, end in zip(onsets, ends, strict=True):
        is_task = bool(task and task[0] <= at < task[1])
        trial.steps.append(Step(end - at, {}, tuple(moments[at]), task=is_task))
    return trial


def _marked_task(block: Block, cue: str, markers: Sequence[StampedMarker]) -> tuple[float, float] | None:
    """When a trial's task began and ended; None if it did not end."""
    if isinstance(block, Speller):
        starts = [at for at, text in markers if text.startswith(FLASH)]
    else:
        starts = [at for at, text in markers if text == cue]
        if cue == REST and (block.prepare or len(starts) > 2):  # the wait before a cue is `rest` too
            del starts[:1]
    if not starts:
        return None
    start = starts[0] + block.prepare if isinstance(block, Cursor) else starts[0]
    stops = [at for at, text in markers if text == REST and at > start]
    return (start, stops[0]) if stops else None
