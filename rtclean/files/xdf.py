"""Reads one signal stream of an XDF file through pyxdf, with the events of every marker stream."""

from __future__ import annotations

import logging
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np
import pyxdf

from rtclean.channels.names import Channel
from rtclean.core.errors import UserError
from rtclean.core.limits import check_size
from rtclean.files import xdf_writer
from rtclean.files.recording import Marker, Recording, chunks_of, marker_text

_GAP = 0.25  # seconds between two stamps beyond which samples are taken to be missing


class _Stream:
    """What a stream's header says."""

    def __init__(self, number: int, info: Element) -> None:
        self.number = number
        self.name = info.findtext("name", "")
        self.type = info.findtext("type", "")
        self.sfreq = float(info.findtext("nominal_srate") or 0)
        self.width = int(info.findtext("channel_count") or 0)
        self.is_text = info.findtext("channel_format") == "string"
        self.role = info.findtext("desc/rtclean/kind", "")
        self.listed = info.findall("desc/channels/channel")
        self.has_samples = False

    @property
    def is_markers(self) -> bool:
        return self.is_text or (not self.sfreq and self.type.lower().startswith(("marker", "event", "trig")))

    def channels(self) -> tuple[Channel, ...]:
        listed = self.listed if len(self.listed) == self.width else [Element("channel")] * self.width
        return tuple(
            Channel(ch.findtext("label") or f"Ch{i + 1}", ch.findtext("type", ""), ch.findtext("unit", ""))
            for i, ch in enumerate(listed)
        )

    def __str__(self) -> str:
        return f"{self.number} = {self.name!r} ({self.type}, {self.width} channels, {self.sfreq:g} Hz)"


def read_xdf(path: Path, wanted: str | None, sfreq: float | None) -> Recording:
    """`wanted` is a stream's name or number."""
    streams, end = _scan(path)
    signals = [stream for stream in streams if stream.has_samples and not stream.is_markers]
    chosen = _choose(path, signals, wanted)
    asked, sfreq = sfreq, chosen.sfreq or sfreq
    if not sfreq:
        raise UserError(f"The stream {chosen.name!r} has no regular rate. Give one with --sfreq.")
    check_size(asked or sfreq, chosen.width)
    notes = [f"Reading stream {chosen}; add #NAME to the path for another."] if len(signals) > 1 else []
    source: Path | BytesIO = path
    if end < path.stat().st_size:
        notes.append("The file is cut short or damaged; what could be read was kept.")
        # pyxdf gets past damage that a boundary follows, but fails on half a chunk at the end.
        content = path.read_bytes()
        if content.find(xdf_writer.BOUNDARY_BYTES, end) < 0:
            source = BytesIO(content[:end])

    numbers = [chosen.number, *(stream.number for stream in streams if stream.is_markers)]
    with _quiet():
        loaded, _ = pyxdf.load_xdf(
            source, numbers, jitter_break_threshold_seconds=_GAP, jitter_break_threshold_samples=40
        )
    by_number = {stream["info"]["stream_id"]: stream for stream in loaded}
    signal = by_number.pop(chosen.number)
    data, stamps = signal["time_series"], signal["time_stamps"]
    if gaps := int(np.sum(np.abs(np.diff(stamps)) > max(_GAP, 2 / sfreq))):
        notes.append(f"The stream has {gaps} gap(s); its parts were joined, and markers keep their samples.")
    markers = [marker for stream in by_number.values() for marker in _markers(stream, stamps, sfreq)]
    return Recording(sfreq, chosen.channels(), len(data), chunks_of(data), markers, notes=notes)


def _choose(path: Path, signals: list[_Stream], wanted: str | None) -> _Stream:
    if wanted is None:
        eeg = [stream for stream in signals if stream.type.lower() in ("eeg", "exg")]
        raw = [stream for stream in eeg if stream.role != "clean"]
        found = raw or eeg or signals
    else:
        found = [stream for stream in signals if stream.name == wanted]
        found = found or [stream for stream in signals if str(stream.number) == wanted]
    if len(found) == 1:
        return found[0]
    if not signals:
        raise UserError("No stream in the file holds a signal.")
    problem = "Several streams fit" if found else f"There is no signal stream {wanted!r}"
    raise UserError(
        f"{problem}. Add a name or number to the path, as in {path.name}#{(found or signals)[0].number}. "
        f"Available: {'; '.join(map(str, signals))}."
    )


def _markers(stream: dict[str, Any], stamps: np.ndarray, sfreq: float) -> list[Marker]:
    """Each event at the nearest sample; one before or after the signal falls outside it."""
    if not len(stamps):
        return []
    ordered = np.maximum.accumulate(stamps)
    known = np.concatenate(([ordered[0] - 1 / sfreq], ordered, [ordered[-1] + 1 / sfreq]))
    samples = np.rint(np.interp(stream["time_stamps"], known, np.arange(-1, len(stamps) + 1)))
    return [
        (int(sample), " ".join(text for value in values if (text := marker_text(value))))
        for sample, values in zip(samples, stream["time_series"], strict=True)
    ]


def _scan(path: Path) -> tuple[list[_Stream], int]:
    """The streams, and where the last whole chunk ends. pyxdf's own listing omits descriptions."""
    streams: dict[int, _Stream] = {}
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(4) != xdf_writer.MAGIC:
            raise UserError("This is not an XDF file.")
        end = file.tell()
        while (width := file.read(1)) in (b"\1", b"\4", b"\x08"):
            length = int.from_bytes(file.read(width[0]), "little")
            if length < 2 or file.tell() + length > size:
                break
            end = file.tell() + length
            (tag,) = struct.unpack("<H", file.read(2))
            if tag == xdf_writer.FILE_HEADER:
                _check_version(fromstring(file.read(length - 2)))
            elif tag in (xdf_writer.STREAM_HEADER, xdf_writer.SAMPLES):
                (number,) = struct.unpack("<I", file.read(4))
                if tag == xdf_writer.STREAM_HEADER:
                    info = fromstring(file.read(length - 6).decode(errors="replace"))
                    streams[number] = _Stream(number, info)
                elif number in streams:
                    count = int.from_bytes(file.read(file.read(1)[0]), "little")
                    streams[number].has_samples |= count > 0
            file.seek(end)
    return list(streams.values()), end


def _check_version(info: Element) -> None:
    version = int(info.findtext("rtclean_version") or 0)
    if version > xdf_writer.VERSION:
        raise UserError(
            f"This recording has format version {version}, and this rtclean reads up to "
            f"{xdf_writer.VERSION}. Upgrade rtclean."
        )


@contextmanager
def _quiet() -> Iterator[None]:
    """pyxdf logs tracebacks for damage that it gets past; the notes say the same in plain words."""
    logger = logging.getLogger("pyxdf")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
