"""The events in an XDF file's marker streams, on the clock of its signal."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from rtclean.channels.description import described_channels
from rtclean.channels.events import ends_pulse, marker_event
from rtclean.channels.triggers import TriggerLine
from rtclean.io.recording import MAX_MARKERS, marker_text
from rtclean.io.xdf.chunks import Batch, Stream, XdfFile
from rtclean.io.xdf.clocks import synchronised

_MARKER_WORDS = re.compile(r"marker|event|trig|stim|annot|\bcue", re.I)
_OTHER_CLOCK_S = 5.0  # no recorder writes a marker this long before or after the samples of its time
_SAME_S = 0.02  # between a marker and rtclean's copy of it, whose clock offset was measured apart


@dataclass
class Events:
    stream: Stream
    times: list[float] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    written: dict[int, float] = field(default_factory=dict)  # each chunk's place, and its last time

    def add(self, stamp: float, place: int, text: str, age: float = 0.0) -> None:
        if not ends_pulse(self.stream.name, text):
            self.times.append(stamp - age)
            self.texts.append(text)
            self.written[place] = stamp


def holds_markers(stream: Stream) -> bool:
    """Text does. Numbers do if they are called so, or are single integers that come at no fixed rate."""
    if stream.is_text or _MARKER_WORDS.search(stream.type):
        return True
    if stream.sfreq or stream.type.lower() in ("eeg", "exg"):
        return False
    return bool(_MARKER_WORDS.search(stream.name)) or (stream.width == 1 and stream.dtype.kind == "i")


def read_events(file: XdfFile, streams: Sequence[Stream], seconds: float, notes: list[str]) -> list[Events]:
    """`seconds` is the signal's length. A stream that is sampled throughout is a trigger line."""
    found = {stream.number: Events(stream) for stream in streams}
    sampled = {s.number for s in streams if not s.is_text and s.count > 0.5 * seconds * s.sfreq > 0}
    lines = {s.number: TriggerLine(s.sfreq) for s in streams if s.number in sampled and s.width == 1}
    levels: dict[int, np.ndarray] = {}
    for stream, values, stamps, places in synchronised(file, streams):
        events, rows = found[stream.number], np.arange(len(stamps))
        if len(events.times) > MAX_MARKERS:
            continue
        if line := lines.get(stream.number):
            for (stamp, place), text in line.codes(values[:, 0], np.c_[stamps, places]):
                events.add(stamp, int(place), text)
            continue
        if stream.number in sampled:
            values = np.nan_to_num(values)
            before = np.concatenate((levels.get(stream.number, 0 * values[:1]), values[:-1]))
            rows = rows[(values != before).any(axis=1) & values.any(axis=1)]
            levels[stream.number] = values[-1:]
        labels = [channel.name for channel in described_channels(stream.info, min(stream.width, 3))]
        for row in rows:
            cells, age = marker_event(labels, values[row])
            events.add(stamps[row], places[row], " ".join(filter(None, map(marker_text, cells))), age)
    for number, line in lines.items():
        for (stamp, place), text in line.flush():
            found[number].add(stamp, int(place), text)
        notes += filter(None, [line.note(f"The stream {found[number].stream.name!r}")])
    for events in found.values():
        if len(events.times) > MAX_MARKERS:
            notes.append(f"The stream {events.stream.name!r} changes too often to be taken as markers.")
    return [events for events in found.values() if 0 < len(events.times) <= MAX_MARKERS]


def tie_clocks(found: Sequence[Events], signal: Iterable[Batch], notes: list[str]) -> None:
    """Move markers that are on another clock than the signal, going by where the recorder wrote them."""
    places = np.unique([place for events in found for place in events.written])
    reached = np.full(len(places), np.nan)  # the signal's latest time when each of these was written
    first, last, done = np.nan, np.nan, 0
    for _, _, stamps, own in signal:
        end = np.searchsorted(places, own[-1])
        reached[done:end] = np.r_[last, stamps][np.searchsorted(own, places[done:end])]
        first, last, done = np.fmin(first, stamps[0]), stamps[-1], end
    for events in found:
        times = np.array(list(events.written.values()))
        leads = reached[np.searchsorted(places, list(events.written))] - times
        leads, times = leads[np.isfinite(leads)], times[np.isfinite(leads)]
        if not len(leads) or abs(lead := float(np.median(leads))) < _OTHER_CLOCK_S:
            continue
        if np.median(np.abs(leads - lead)) > 1:  # the file is not in the order of time
            continue
        name = f"The markers of {events.stream.name!r}"
        if np.mean((first <= times) & (times <= last)) < 0.5:
            events.times = [time + lead for time in events.times]
            notes.append(
                f"Warning: {name} are on another clock than the signal. They were placed by the order of "
                "the file's chunks: their spacing is exact, but all may be off by about half a second."
            )
        elif len(leads) > 2:
            notes.append(
                f"Warning: {name} were recorded beside samples stamped {abs(lead):.1f} s "
                f"{'later' if lead > 0 else 'earlier'}. They were placed by their stamps; check both clocks."
            )


def merged(found: Sequence[Events]) -> tuple[np.ndarray, list[str]]:
    """Times and texts, without those that rtclean only passed on from a stream that was also recorded."""
    originals: dict[str, list[float]] = {}
    for events in found:
        for time, text in zip(events.times, events.texts, strict=True):
            if not _is_passed_on(events.stream):
                originals.setdefault(text, []).append(time)
    ordered = {text: np.sort(times) for text, times in originals.items()}

    def is_copy(time: float, text: str) -> bool:
        first, last = np.searchsorted(ordered.get(text, ()), [time - _SAME_S, time + _SAME_S])
        return first < last

    kept = [
        (time, text)
        for events in found
        for time, text in zip(events.times, events.texts, strict=True)
        if not (_is_passed_on(events.stream) and is_copy(time, text))
    ]
    return np.array([time for time, _ in kept]), [text for _, text in kept]


def _is_passed_on(stream: Stream) -> bool:
    return stream.kind == "markers"
