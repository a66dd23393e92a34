"""Writes EDF+ one record at a time. edfio, and MNE through it, build every record in memory first."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from rtclean.channels.names import Channel
from rtclean.io.recording import Recording, as_ascii, chunk_rows, numbered, regrouped, statement, stored_rows
from rtclean.provenance import Provenance, is_offline

PADDING = "BAD_ACQ_SKIP"  # MNE's name for the samples that fill the last record
BAD_MARK = " (bad)"  # ends a bad channel's transducer field, since EDF has no field for that
ZERO_PHASE = "zero-phase"  # in the prefiltering field of a file that was cleaned offline
_DIGITAL_MIN, _DIGITAL_MAX = -32768, 32767
_STEPS = _DIGITAL_MAX - _DIGITAL_MIN
_MAX_VALUE = 9_999_999  # eight characters, with a sign
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


class _SignalHeader(NamedTuple):
    """In the order of the header, whose fields have the widths in `_FIELD_WIDTHS`."""

    label: str
    transducer: str = ""
    unit: str = ""
    physical_min: str = "-1"
    physical_max: str = "1"
    digital_min: int = _DIGITAL_MIN
    digital_max: int = _DIGITAL_MAX
    prefiltering: str = ""
    record_size: int = 0
    reserved: str = ""


_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)


def write_edf(path: Path, recording: Recording, spool: IO[bytes]) -> list[str]:
    """`spool` is an empty temporary file."""
    low, high, is_whole, has_missing = _spool_and_measure(recording, spool)
    fits = np.maximum(-low, high) <= _MAX_VALUE
    kept = np.flatnonzero(fits)
    channels = [recording.channels[i] for i in kept]
    ranges = [_range(low[i], high[i], is_whole[i]) for i in kept]
    bottom, top = np.array(ranges, float).reshape(-1, 2).T
    steps = (top - bottom) / _STEPS

    record_size, record_seconds = _record(recording.sfreq, recording.n_samples)
    n_records = math.ceil(recording.n_samples / record_size)
    annotations = _annotations(recording, n_records, n_records * record_size - recording.n_samples)
    annotation_size = 10 + math.ceil(max(map(len, annotations.values()), default=0) / 2)  # in 16-bit words
    signals = _signal_headers(recording, channels, ranges, record_size)
    annotation_signal = _SignalHeader("EDF Annotations", record_size=annotation_size)
    rows = stored_rows(spool, 0, np.dtype((float, (len(low),))), recording.n_samples)
    with path.open("wb") as file:
        file.write(_header(recording, n_records, record_seconds, [*signals, annotation_signal]))
        for number, record in enumerate(regrouped(rows, record_size)):
            digits = np.rint((record[:, kept] - bottom) / steps).clip(0, _STEPS) + _DIGITAL_MIN
            if len(digits) < record_size:
                digits = np.pad(digits, ((0, record_size - len(digits)), (0, 0)), "edge")
            stamp = f"+{_decimal(number * float(record_seconds))}\x14\x14\0".encode()
            file.write(digits.astype("<i2").T.tobytes())
            file.write((stamp + annotations.get(number, b"")).ljust(2 * annotation_size, b"\0"))

    names = np.array([channel.name for channel in recording.channels], object)
    labelled = zip(names[kept], (signal.label for signal in signals), strict=True)
    in_microvolts = np.array([channel.unit == "µV" for channel in channels], bool)
    losses = {
        "Too large for EDF and left out": names[~fits],
        "Missing values were written as 0 in": names[fits & has_missing],
        "Renamed to fit EDF": [f"{name} as {label}" for name, label in labelled if name != label],
        "EDF's 16 bits give steps of over 1 µV in": names[kept][in_microvolts & (steps > 1)],
    }
    notes = [f"{what}: {', '.join(which)}. CSV keeps them." for what, which in losses.items() if len(which)]
    if bads := [channel.name for channel in channels if channel.bad]:
        notes.append(f"Only rtclean will see that these are marked as bad: {', '.join(bads)}. MNE needs FIF.")
    return notes


def _spool_and_measure(recording: Recording, spool: IO[bytes]) -> tuple[np.ndarray, ...]:
    """For each channel: its minimum and maximum, whether all values are whole, and whether any is missing."""
    width = len(recording.channels)
    low = np.full(width, np.inf)
    high = np.full(width, -np.inf)
    is_whole = np.ones(width, bool)
    has_missing = np.zeros(width, bool)
    for block in recording.blocks(chunk_rows(width)):
        finite = np.isfinite(block)
        block = np.where(finite, block, 0)
        spool.write(block.tobytes())
        low = np.minimum(low, block.min(axis=0))
        high = np.maximum(high, block.max(axis=0))
        is_whole &= (block == np.rint(block)).all(axis=0)
        has_missing |= ~finite.all(axis=0)
    return low, high, is_whole, has_missing


def _range(low: float, high: float, is_whole: bool) -> tuple[str, str]:
    """Bounds of at most eight characters. Counters and trigger codes get steps of 1, and so stay exact."""
    if is_whole and high - low <= _STEPS:
        return str(int(low)), str(int(low) + _STEPS)
    for digits in range(6, -1, -1):
        scale = 10**digits
        bottom = f"{math.floor(low * scale) / scale:.{digits}f}"
        top = f"{(math.floor(high * scale) + 1) / scale:.{digits}f}"
        if len(bottom) <= 8 and len(top) <= 8:
            break
    return bottom, top


def _record(sfreq: float, n_samples: int) -> tuple[int, str]:
    """Samples in a record, and its duration in eight characters."""
    sizes = np.arange(math.ceil(sfreq / 16), math.ceil(9 * sfreq))
    seconds = np.round(sizes / sfreq, 6)
    rate_error = np.abs(sizes / seconds - sfreq)
    padding = -n_samples % sizes
    # The last key counts most: the true rate, at most a second, little padding, and then long records.
    best = np.lexsort((-sizes, padding, sizes > sfreq, rate_error))[0]
    return int(sizes[best]), _decimal(seconds[best])


def _annotations(recording: Recording, n_records: int, padding: int) -> dict[int, bytes]:
    """By record. Every record gets the room of the fullest, so they are dealt out evenly and not by time."""
    about = recording.description
    if "version" in about and about["method"] != "none":  # the header has room for the prefilter alone
        timed = recording.annotations(statement(about))
    else:
        timed = recording.annotations()
    if padding:
        timed.append((recording.n_samples / recording.sfreq, padding / recording.sfreq, PADDING))
    by_record = defaultdict(list)
    for index, (onset, seconds, text) in enumerate(timed):
        duration = f"\x15{_decimal(seconds)}" if seconds > 0 else ""
        text = re.sub(r"[\0-\x1f]", " ", text) or " "
        entry = f"+{_decimal(onset)}{duration}\x14{text}\x14\0".encode(errors="replace")
        by_record[index * n_records // len(timed)].append(entry)
    return {record: b"".join(entries) for record, entries in by_record.items()}


def edf_labels(channels: Sequence[Channel]) -> list[str]:
    return numbered((as_ascii(channel.name) for channel in channels), _FIELD_WIDTHS[0])


def _signal_headers(
    recording: Recording, channels: Sequence[Channel], ranges: Sequence[tuple[str, str]], record_size: int
) -> list[_SignalHeader]:
    refs = recording.description.get("refs", "").split(",")
    prefiltering = _prefiltering(recording)
    headers = []
    for label, channel, (bottom, top) in zip(edf_labels(channels), channels, ranges, strict=True):
        is_filtered = channel.kind == "EEG" and channel.name not in refs and not channel.bad
        header = _SignalHeader(
            label=label,
            transducer=channel.kind + BAD_MARK if channel.bad else channel.kind,
            unit=channel.unit,
            physical_min=bottom,
            physical_max=top,
            prefiltering=prefiltering if is_filtered else "",
            record_size=record_size,
        )
        headers.append(header)
    return headers


def _header(recording: Recording, n_records: int, record_seconds: str, signals: list[_SignalHeader]) -> bytes:
    program = "rtclean"
    if "version" in recording.description:
        program = "rtclean_{version} method={method}".format_map(recording.description)
    start = recording.start
    if start and 1985 <= start.year <= 2084:
        date = f"{start.day:02}-{_MONTHS[start.month - 1]}-{start.year}"
    else:
        start = datetime(1985, 1, 1)
        date = "X"
    fields: list[tuple[object, int]] = [
        (0, 8),  # the format's version
        ("X X X X", 80),  # an unknown patient
        (f"Startdate {date} X X {program}", 80),
        (f"{start:%d.%m.%y%H.%M.%S}", 16),
        (256 * (len(signals) + 1), 8),  # the header's bytes
        ("EDF+C", 44),
        (n_records, 8),
        (record_seconds, 8),
        (len(signals), 4),
    ]
    for index, width in enumerate(_FIELD_WIDTHS):
        fields += [(signal[index], width) for signal in signals]
    return "".join(as_ascii(str(value))[:width].ljust(width) for value, width in fields).encode()


def _prefiltering(recording: Recording) -> str:
    """Such as HP:1Hz LP:100Hz N:50/100Hz, and then the prefilter's other settings."""
    low, high = recording.history.band
    words = []
    if low > 0:
        words.append(f"HP:{_decimal(low)}Hz")
    if high < math.inf:
        words.append(f"LP:{_decimal(high)}Hz")
    if notches := recording.history.notches:
        words.append(f"N:{'/'.join(map(str, notches))}Hz")
    if provenance := Provenance.stated_in(recording.description):
        if provenance.prefilter == "true" and is_offline(provenance):
            words.append(ZERO_PHASE)
        for name, value in provenance.values.items():
            stage, _, key = name.partition(".")
            if stage == "prefilter" and key not in ("low", "high"):
                words.append(f"{key}={value}")
    return " ".join(words)


def _decimal(seconds: float) -> str:
    return f"{seconds:.8f}".rstrip("0").rstrip(".")
