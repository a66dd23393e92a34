"""One signal stream of an XDF file as a Recording, with the events of every marker stream."""

from __future__ import annotations

import re
import tempfile
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rtclean.channels.declared import described_channels
from rtclean.channels.names import listing
from rtclean.channels.triggers import TriggerLine, ends_pulse, marker_event
from rtclean.errors import UserError, check_size
from rtclean.io.recording import MAX_MARKERS, Recording, Timing, marker_text
from rtclean.io.timing import check_timing
from rtclean.io.xdf_clocks import Knots, as_stamped, dejittered, load_synchronised, nearest_samples
from rtclean.io.xdf_streams import Samples, Stream, XdfFile
from rtclean.migrations import check_version

_EEG_TYPES = ("eeg", "exg")
_CUE_KINDS = ("", "markers", "play")  # other programs' streams and two of rtclean's, but not its decisions
_MARKER_WORDS = re.compile(r"marker|event|trig|stim|annot|\bcue", re.I)
_SURE_GAP_S = 0.25
_OTHER_CLOCK_S = 5.0  # no recorder writes a marker this long before or after the samples of its time
_SAME_S = 0.02  # between a marker and rtclean's copy of it, whose clock offset was measured apart


@dataclass
class _Events:
    """The markers of one stream."""

    stream: Stream
    times: list[float] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    chunk_times: dict[int, float] = field(default_factory=dict)  # the last stamp, by the chunk's position

    def add(self, stamp: float, position: float, text: str, age: float = 0.0) -> None:
        if not ends_pulse(self.stream.name, text) and len(self.times) <= MAX_MARKERS:
            self.times.append(stamp - age)
            self.texts.append(text)
            self.chunk_times[int(position)] = stamp


def read_xdf(path: Path, wanted: str | None, sfreq: float | None) -> Recording:
    """`wanted` is a stream's name or number. A file that is still being written is read as far as it goes."""
    file = XdfFile(path)
    if version := file.header.findtext("rtclean_version", "").strip():
        check_version("recording", version)
    streams = [stream for stream in file.streams.values() if stream.n_samples]
    signals = [s for s in streams if not s.is_text and (s.sfreq or not _holds_markers(s))]
    if not signals:
        reason = " It is cut short or damaged." if file.damaged else ""
        raise UserError(f"No stream in the file holds a signal.{reason}")
    signal = _choose(path, signals, wanted)
    sfreq = sfreq or signal.sfreq
    if not sfreq:
        raise UserError(f"The stream {signal.name!r} has no regular rate. Give one with --sfreq.")
    check_size(sfreq, signal.n_channels)
    samples = _load(file, signal)

    def chunks() -> Iterator[np.ndarray]:
        for records in samples():
            with np.errstate(invalid="ignore"):  # a damaged file can hold signalling NaNs
                values = records["values"].astype(float)
            yield values

    def timestamps() -> Iterator[np.ndarray]:
        return (records["stamp"].copy() for records in samples())  # a view would hold on to the values

    n_samples = sum(map(len, samples()))
    if not n_samples:
        raise UserError("The file holds no samples.")
    timing = check_timing(timestamps(), None, sfreq, n_samples)
    recording = Recording(
        sfreq=signal.sfreq or sfreq,
        channels=described_channels(signal.info, signal.n_channels),
        n_samples=n_samples,
        chunks=chunks,
        description=signal.description,
        cleaned_streams=tuple(stream.name for stream in signals if stream.kind == "clean"),
        timestamps=timestamps,
        timing=timing,
    )
    notes = recording.notes
    cues = [s for s in streams if s is not signal and _holds_markers(s) and s.kind in _CUE_KINDS]
    found = [_read_events(file, stream, n_samples / sfreq, notes) for stream in cues]
    found = [events for events in found if events.times]
    if len(found) > 1:
        notes.append(f"Markers come from the streams {listing([events.stream.name for events in found])}.")
    for events in found:
        _check_clock(events, samples, notes)
    if found:
        times, texts = zip(*_without_copies(found), strict=True)
        rows = nearest_samples(np.array(times), _knots(signal, samples, timing, sfreq), sfreq)
        recording.markers = list(zip(rows.tolist(), texts, strict=True))
    if file.damaged:
        notes.insert(0, "The file is cut short or damaged; what could be read was kept.")
    if len(signals) > 1:
        notes.insert(0, f"Reading stream {signal}; add #NAME to the path for another.")
    return recording


def _load(file: XdfFile, stream: Stream) -> Samples:
    try:
        return load_synchronised(file, stream)
    except OSError as error:
        raise UserError(
            f"Cannot unpack the stream {stream.name!r} into {tempfile.gettempdir()}: "
            f"{error.strerror or error}. The environment variable TMPDIR chooses another folder."
        ) from None


def _choose(path: Path, signals: list[Stream], wanted: str | None) -> Stream:
    if wanted is None:
        eeg = [stream for stream in signals if stream.type.lower() in _EEG_TYPES]
        raw = [stream for stream in eeg if stream.kind != "clean"]
        found = raw or eeg or [stream for stream in signals if not _holds_markers(stream)] or signals
    else:
        named = [stream for stream in signals if stream.name == wanted]
        found = named or [stream for stream in signals if str(stream.number) == wanted]
    if len(found) == 1:
        return found[0]
    problem = "Several streams fit" if found else f"There is no signal stream {wanted!r}"
    raise UserError(
        f"{problem}. Add a name or number to the path, as in {path.name}#{(found or signals)[0].number}. "
        f"Available: {'; '.join(map(str, signals))}."
    )


def _knots(signal: Stream, samples: Samples, timing: Timing, sfreq: float) -> Iterator[Knots]:
    """The times by which markers are placed: the signal's stamps, or a line through them."""
    can_drop = signal.info.findtext("desc/synchronization/can_drop_samples", "").strip().lower() == "true"
    # rtclean's own stamps are true already, and a line through them would hide their gaps.
    if not signal.sfreq or can_drop or signal.kind in ("raw", "clean"):
        yield from as_stamped(samples)
        return
    # A sender that cannot keep its rate also makes short holes, and loses nothing in them.
    min_lost = _SURE_GAP_S * sfreq if timing.warnings else 0
    yield dejittered(as_stamped(samples), [row for row, lost in timing.gaps.items() if lost >= min_lost])


def _holds_markers(stream: Stream) -> bool:
    """Text does. Numbers do if they are called so, or are single integers that come at no fixed rate."""
    if stream.is_text or _MARKER_WORDS.search(stream.type):
        return True
    if stream.sfreq or stream.type.lower() in _EEG_TYPES:
        return False
    return bool(_MARKER_WORDS.search(stream.name)) or (stream.n_channels == 1 and stream.dtype.kind == "i")


def _read_events(file: XdfFile, stream: Stream, duration: float, notes: list[str]) -> _Events:
    """Numbers that are sampled for most of the signal's `duration` are trigger lines."""
    events = _Events(stream)
    is_sampled = not stream.is_text and stream.sfreq > 0 and stream.n_samples > 0.5 * duration * stream.sfreq
    too_many_texts = stream.is_text and stream.n_samples > MAX_MARKERS  # which would be loaded into memory
    if is_sampled and stream.n_channels == 1:
        _add_codes(events, _load(file, stream), notes)
    elif not too_many_texts:
        _add_rows(events, _load(file, stream), only_changes=is_sampled)
    if too_many_texts or len(events.times) > MAX_MARKERS:
        notes.append(f"The stream {stream.name!r} changes too often to be taken as markers.")
        return _Events(stream)
    return events


def _add_codes(events: _Events, samples: Samples, notes: list[str]) -> None:
    line = TriggerLine(events.stream.sfreq)
    for records in samples():
        places = np.c_[records["stamp"], records["position"]]
        for (stamp, position), text in line.codes(records["values"][:, 0], places):
            events.add(stamp, position, text)
        if len(events.times) > MAX_MARKERS:
            return
    for (stamp, position), text in line.flush():
        events.add(stamp, position, text)
    if note := line.note(f"The stream {events.stream.name!r}"):
        notes.append(note)


def _add_rows(events: _Events, samples: Samples, only_changes: bool) -> None:
    stream = events.stream
    labels = [channel.name for channel in described_channels(stream.info, min(stream.n_channels, 3))]
    previous = np.zeros((1, stream.n_channels), stream.dtype)
    for records in samples():
        if only_changes:
            records["values"] = np.nan_to_num(records["values"])
            values = records["values"]
            changed = (values != np.concatenate((previous, values[:-1]))).any(axis=1)
            previous = values[-1:]
            records = records[changed & values.any(axis=1)]
        for row, stamp, position in records:
            cells, age = marker_event(labels, row)
            words = [marker_text(cell) for cell in cells]
            events.add(stamp, position, " ".join(word for word in words if word), age)
        if len(events.times) > MAX_MARKERS:
            return


def _check_clock(events: _Events, signal: Samples, notes: list[str]) -> None:
    """Move markers that are on another clock than the signal, going by where the recorder wrote them."""
    positions = np.array(list(events.chunk_times))
    times = np.array(list(events.chunk_times.values()))
    signal_times = np.full(len(positions), np.nan)  # the signal's latest stamp when each chunk was written
    first = last = np.nan
    n_done = 0
    for records in signal():
        reached = positions[n_done : np.searchsorted(positions, records["position"][-1])]
        n_before = np.searchsorted(records["position"], reached)
        signal_times[n_done : n_done + len(reached)] = np.r_[last, records["stamp"]][n_before]
        n_done += len(reached)
        first = np.fmin(first, records["stamp"][0])
        last = records["stamp"][-1]
    known = np.isfinite(signal_times)
    if not known.any():
        return
    times = times[known]
    leads = signal_times[known] - times
    lead = float(np.median(leads))
    is_in_order_of_time = np.median(np.abs(leads - lead)) <= 1
    if abs(lead) < _OTHER_CLOCK_S or not is_in_order_of_time:
        return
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


def _without_copies(found: Sequence[_Events]) -> Iterator[tuple[float, str]]:
    """Times and texts, without those that rtclean only passed on from a stream that was also recorded."""
    originals = defaultdict(list)
    for events in found:
        if events.stream.kind != "markers":
            for time, text in zip(events.times, events.texts, strict=True):
                originals[text].append(time)
    for times in originals.values():
        times.sort()
    for events in found:
        for time, text in zip(events.times, events.texts, strict=True):
            is_known = bisect_left(originals[text], time - _SAME_S) < bisect_left(
                originals[text], time + _SAME_S
            )
            if events.stream.kind != "markers" or not is_known:
                yield time, text
