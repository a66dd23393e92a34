"""Writes EDF+ one record at a time. edfio and MNE would hold the whole recording in memory."""

import math
import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from rtclean.channels.names import Channel
from rtclean.io.history import statement
from rtclean.io.recording import Recording, as_ascii, chunk_rows, numbered
from rtclean.provenance import Provenance, is_offline

PADDING = "BAD_ACQ_SKIP"  # MNE's name for the samples that fill the last record
BAD_MARK = " (bad)"  # ends a bad channel's transducer field, since EDF has no field for that
ZERO_PHASE = "zero-phase"  # in the prefiltering field of a file that was cleaned offline
_LOWEST, _STEPS = -32768, 65535
_LARGEST = 9_999_999  # eight characters, with a sign
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def write_edf(path: Path, recording: Recording) -> list[str]:
    low, high, whole, holes = _extents(recording)
    kept = np.flatnonzero(np.maximum(-low, high) <= _LARGEST)
    channels = [recording.channels[i] for i in kept]
    labels = numbered((as_ascii(channel.name) for channel in channels), 16)
    ranges = [_range(low[i], high[i], whole[i]) for i in kept]
    bottom, top = np.array(ranges, float).reshape(-1, 2).T
    step = (top - bottom) / _STEPS

    size, seconds = _record(recording.sfreq, recording.n_samples)
    count = math.ceil(recording.n_samples / size)
    events, room = _annotations(recording, count, count * size - recording.n_samples)
    batch = max(1, chunk_rows(len(recording.channels)) // size)
    with path.open("wb") as file:
        file.write(_header(recording, count, seconds, channels, labels, ranges, size, room))
        for first, block in zip(range(0, count, batch), recording.blocks(batch * size), strict=True):
            x = block[:, kept]
            x = np.pad(np.where(np.isfinite(x), x, 0), ((0, -len(x) % size), (0, 0)), "edge")
            digits = (np.rint((x - bottom) / step).clip(0, _STEPS) + _LOWEST).astype("<i2")
            for n, record in enumerate(np.split(digits, len(x) // size), first):
                stamp = f"+{_decimal(n * float(seconds))}\x14\x14\0".encode()
                file.write(record.T.tobytes() + (stamp + events.get(n, b"")).ljust(room, b"\0"))

    names = [channel.name for channel in recording.channels]
    losses = {
        "Too large for EDF and left out": [name for i, name in enumerate(names) if i not in kept],
        "Missing values were written as 0 in": [names[i] for i in kept if holes[i]],
        "Renamed to fit EDF": [
            f"{c.name} as {new}" for c, new in zip(channels, labels, strict=True) if c.name != new
        ],
        "EDF's 16 bits give steps of over 1 µV in": [
            c.name for c, size in zip(channels, step, strict=True) if c.unit == "µV" and size > 1
        ],
    }
    notes = [f"{what}: {', '.join(which)}. CSV keeps them." for what, which in losses.items() if which]
    if bads := [channel.name for channel in channels if channel.bad]:
        notes.append(f"Only rtclean will see that these are marked as bad: {', '.join(bads)}. MNE needs FIF.")
    return notes


def _extents(recording: Recording) -> tuple[np.ndarray, ...]:
    """For each channel: its least and greatest value, whether all are whole, and whether any is missing."""
    width = len(recording.channels)
    low, high = np.full(width, np.inf), np.full(width, -np.inf)
    whole, holes = np.ones(width, bool), np.zeros(width, bool)
    for block in recording.blocks(chunk_rows(width)):
        finite = np.isfinite(block)
        x = np.where(finite, block, 0)
        low, high = np.minimum(low, x.min(axis=0)), np.maximum(high, x.max(axis=0))
        whole &= (x == np.rint(x)).all(axis=0)
        holes |= ~finite.all(axis=0)
    return low, high, whole, holes


def _range(low: float, high: float, whole: bool) -> tuple[str, str]:
    """Bounds of at most eight characters. Counters and trigger codes get steps of 1, and so stay exact."""
    if whole and high - low <= _STEPS:
        return str(int(low)), str(int(low) + _STEPS)
    for digits in range(6, -1, -1):
        scale = 10**digits
        bounds = [
            f"{value / scale:.{digits}f}" for value in (math.floor(low * scale), math.floor(high * scale) + 1)
        ]
        if max(map(len, bounds)) <= 8:
            break
    return bounds[0], bounds[1]


def _record(sfreq: float, n_samples: int) -> tuple[int, str]:
    """Samples in a record, and its duration in eight characters: the true rate first, then least padding."""
    sizes = np.arange(math.ceil(sfreq / 16), math.ceil(9 * sfreq))
    seconds = np.round(sizes / sfreq, 6)
    best = np.lexsort((-sizes, -n_samples % sizes, sizes > sfreq, np.abs(sizes / seconds - sfreq)))[0]
    return int(sizes[best]), _decimal(seconds[best])


def _annotations(recording: Recording, count: int, padding: int) -> tuple[dict[int, bytes], int]:
    """The annotations of each record, and the bytes that a record needs for them.

    Every record gets the room of the fullest, so they are dealt out evenly. Each has its own time.
    """
    about = recording.description
    stated = "version" in about and about["method"] != "none"  # the header has room for the prefilter alone
    timed = recording.annotations(statement(about)) if stated else recording.annotations()
    if padding:
        timed.append((recording.n_samples / recording.sfreq, padding / recording.sfreq, PADDING))
    events: dict[int, bytes] = {}
    for n, (onset, seconds, text) in enumerate(timed):
        duration = f"\x15{_decimal(seconds)}" if seconds > 0 else ""
        text = re.sub(r"[\0-\x1f]", " ", text) or " "
        entry = f"+{_decimal(onset)}{duration}\x14{text}\x14\0".encode(errors="replace")
        record = n * count // len(timed)
        events[record] = events.get(record, b"") + entry
    room = 20 + max(map(len, events.values()), default=0)
    return events, room + room % 2


def _header(
    recording: Recording,
    count: int,
    seconds: str,
    channels: Sequence[Channel],
    labels: Sequence[str],
    ranges: Sequence[tuple[str, str]],
    size: int,
    room: int,
) -> bytes:
    start, about, filters = recording.start, recording.description, _filters(recording)
    program = "rtclean_{version} method={method}".format_map(about) if "version" in about else "rtclean"
    refs = about.get("refs", "").split(",")
    known = start if start and 1985 <= start.year <= 2084 else None
    date = f"{known.day:02}-{_MONTHS[known.month - 1]}-{known.year}" if known else "X"
    cleaned = {c: filters for c in channels if c.kind == "EEG" and c.name not in refs and not c.bad}
    signals = [
        (label, _transducer(c), c.unit, *bounds, _LOWEST, _LOWEST + _STEPS, cleaned.get(c, ""), size, "")
        for label, c, bounds in zip(labels, channels, ranges, strict=True)
    ]
    signals.append(("EDF Annotations", "", "", "-1", "1", _LOWEST, _LOWEST + _STEPS, "", room // 2, ""))
    fields: list[tuple[object, int]] = [
        (0, 8),
        ("X X X X", 80),
        (f"Startdate {date} X X {program}", 80),
        (f"{known or datetime(1985, 1, 1):%d.%m.%y%H.%M.%S}", 16),
        (256 * (len(signals) + 1), 8),
        ("EDF+C", 44),
        (count, 8),
        (seconds, 8),
        (len(signals), 4),
    ]
    for values, width in zip(zip(*signals, strict=True), (16, 80, 8, 8, 8, 8, 8, 80, 8, 32), strict=True):
        fields += [(value, width) for value in values]
    return "".join(as_ascii(str(value))[:width].ljust(width) for value, width in fields).encode()


def _transducer(channel: Channel) -> str:
    return channel.kind + BAD_MARK if channel.bad else channel.kind


def _filters(recording: Recording) -> str:
    """The prefiltering field, such as HP:1Hz LP:100Hz N:50/100Hz, and then the prefilter's other settings."""
    low, high = recording.history.band
    words = [f"HP:{_decimal(low)}Hz"] * (low > 0) + [f"LP:{_decimal(high)}Hz"] * (high < math.inf)
    if notches := recording.history.notches:
        words.append(f"N:{'/'.join(map(str, notches))}Hz")
    provenance = Provenance.stated_in(recording.description)
    if provenance and provenance.prefilter == "true" and is_offline(provenance):
        words.append(ZERO_PHASE)
    for name, value in provenance.values.items() if provenance else ():
        stage, _, key = name.partition(".")
        words += [f"{key}={value}"] * (stage == "prefilter" and key not in ("low", "high"))
    return " ".join(words)


def _decimal(seconds: float) -> str:
    return f"{seconds:.8f}".rstrip("0").rstrip(".")
