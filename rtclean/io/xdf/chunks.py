"""The bytes of an XDF file: its streams' headers, and their samples a batch at a time."""

from __future__ import annotations

import math
import struct
from array import array
from collections.abc import Iterator, Sequence
from io import BytesIO
from pathlib import Path
from typing import IO, NamedTuple
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtclean.errors import UserError
from rtclean.io import xdf_writer as xdf
from rtclean.io.table.clock import unix_unit

_DTYPES = {"float32": "<f4", "double64": "<f8", "int8": "i1", "int16": "<i2", "int32": "<i4", "int64": "<i8"}
_BATCH_BYTES = 2**19
_MAX_TEXT_BYTES = 2**24  # of a header, or of a chunk of strings
_MAX_STREAMS, _MAX_WIDTH = 1000, 2**20


class Damage(ValueError):
    """A chunk whose content does not fit its length."""


class Stream:
    """What a stream's header says, and what the other chunks add."""

    def __init__(self, number: int, info: Element) -> None:
        self.number, self.info = number, info
        self.name, self.type = info.findtext("name", ""), info.findtext("type", "")
        self.sfreq = float(info.findtext("nominal_srate") or 0)
        self.width = int(info.findtext("channel_count") or 0)
        form = info.findtext("channel_format", "").strip()
        if form not in (*_DTYPES, "string") or not 0 < self.width <= _MAX_WIDTH:
            raise Damage
        if not (self.sfreq == 0 or 1e-9 < self.sfreq < 1e12):
            raise Damage
        self.dtype = np.dtype(_DTYPES.get(form, object))
        self.own = {node.tag: node.text or "" for node in info.findall("desc/rtclean/*")}
        self.offsets = array("d")  # by turns a time on the stream's clock and the offset measured then
        self.count = 0  # samples, going by the chunks' own counts
        self.footer_count: int | None = None

    @property
    def is_text(self) -> bool:
        return self.dtype.hasobject

    @property
    def kind(self) -> str:
        """What one of rtclean's own streams is, such as raw, clean or decisions; empty for any other."""
        return self.own.get("kind", "")

    def __str__(self) -> str:
        return f"{self.number} = {self.name!r} ({self.type}, {self.width} channels, {self.sfreq:g} Hz)"


class Batch(NamedTuple):
    stream: Stream
    values: np.ndarray  # (n, width) in the stream's own type
    timestamps: np.ndarray  # (n,) seconds on the stream's own clock
    places: np.ndarray  # (n,) where in the file each sample's chunk lies


class XdfFile:
    """Keeps no index, which would grow with the file: every pass walks through the chunks again."""

    def __init__(self, path: Path) -> None:
        self._path, self._size = path, path.stat().st_size  # a file that is being recorded ends here for us
        self.streams: dict[int, Stream] = {}
        self.header = Element("info")
        self.damaged = False
        with path.open("rb") as file:
            if file.read(4) != xdf.MAGIC:
                raise UserError("This is not an XDF file.")
            for tag, number, end in self._walk(file):
                try:
                    self._note(file, tag, number, end)
                except (ValueError, ParseError, struct.error):
                    self.damaged = True

    def batches(self, streams: Sequence[Stream]) -> Iterator[Batch]:
        """The samples of these streams, each one's in order. A damaged chunk is passed over."""
        gatherers = {stream.number: _Gatherer(stream) for stream in streams}
        with self._path.open("rb") as file:
            for tag, number, end in self._walk(file):
                if tag == xdf.SAMPLES and number in gatherers:
                    try:
                        yield from gatherers[number].read(file, end)
                    except Damage:
                        self.damaged = True
        for gatherer in gatherers.values():
            yield from gatherer.flush()

    def _walk(self, file: IO[bytes]) -> Iterator[tuple[int, int, int]]:
        """Each chunk's tag, stream and end, with `file` at its content. Damage lasts to the next boundary."""
        at = sure = len(xdf.MAGIC)
        while at < self._size:
            file.seek(at)
            head = file.read(15)
            start = 1 + (head[0] if head else 0)
            length, tag = int.from_bytes(head[1:start], "little"), int.from_bytes(head[start:][:2], "little")
            numbered = tag in (xdf.STREAM_HEADER, xdf.SAMPLES, xdf.CLOCK_OFFSET, xdf.STREAM_FOOTER)
            end = at + start + length
            valid = start in (2, 5, 9) and 0 < tag < 256 and length >= 2 + 4 * numbered
            if valid and (end <= self._size or tag == xdf.SAMPLES):  # a long one that is cut has much to save
                file.seek(at + start + 2 + 4 * numbered)
                yield tag, int.from_bytes(head[start + 2 : start + 6], "little"), min(end, self._size)
            if valid and end <= self._size:
                # If the next chunk makes no sense, this one's length may be to blame.
                sure, at = at + start + 2 + (tag == xdf.BOUNDARY), end
            else:
                self.damaged = True
                at = sure = self._after_boundary(file, at + 1 if valid else sure)

    def _after_boundary(self, file: IO[bytes], at: int) -> int:
        mark, step = xdf.BOUNDARY_BYTES, 2**14
        for start in range(at, self._size, step):
            file.seek(start)
            if (found := file.read(step + len(mark)).find(mark)) >= 0:
                return start + found + len(mark)
        return self._size

    def _note(self, file: IO[bytes], tag: int, number: int, end: int) -> None:
        stream = self.streams.get(number)
        if tag == xdf.FILE_HEADER:
            self.header = _xml(file, end)
        elif tag == xdf.STREAM_HEADER and not stream and len(self.streams) < _MAX_STREAMS:
            self.streams[number] = Stream(number, _xml(file, end))
        elif tag in (xdf.SAMPLES, xdf.CLOCK_OFFSET, xdf.STREAM_FOOTER):
            if not stream:
                raise Damage
            if tag == xdf.SAMPLES:
                stream.count += _length(file)
            elif tag == xdf.STREAM_FOOTER:
                count = _xml(file, end).findtext("sample_count", "").strip()
                stream.footer_count = int(count) if count.isdecimal() else None
            else:
                time, offset = struct.unpack("<dd", file.read(16))
                if abs(time) + abs(offset) < 1e15:
                    stream.offsets.extend((time, offset))


class _Gatherer:
    """Joins a stream's short chunks and cuts its long ones, so that every batch has about one size."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._row = stream.width * stream.dtype.itemsize
        self._bytes = bytearray()
        self._starts: list[int] = []  # of each sample in _bytes: a byte that is 0, or 8 and then a stamp
        self._places: list[int] = []
        self._texts: list[list[str]] = []
        self._last = 0.0
        self._unit: float | None = None

    def read(self, file: IO[bytes], end: int) -> Iterator[Batch]:
        place, left = file.tell(), _length(file)
        take = self._strings if self._stream.is_text else self._numbers
        while left:
            taken = take(file, end, left)
            self._places += [place] * taken
            left -= taken
            if len(self._bytes) + 128 * len(self._starts) > _BATCH_BYTES:
                yield from self.flush()

    def _numbers(self, file: IO[bytes], end: int, left: int) -> int:
        count, began = min(left, 1 + _BATCH_BYTES // (self._row + 128)), file.tell()
        content = file.read(max(0, min(end - began, count * (self._row + 9))))
        steps, base = {0: self._row + 1, 8: self._row + 9}, len(self._bytes)
        at, starts = 0, []
        try:
            for _ in range(count):
                starts.append(base + at)
                at += steps[content[at]]
        except LookupError:
            raise Damage from None
        if at > len(content) or (count == left and began + at != end):
            raise Damage
        file.seek(began + at)
        self._bytes += content[:at]
        self._starts += starts
        return count

    def _strings(self, file: IO[bytes], end: int, left: int) -> int:
        content = BytesIO(_content(file, end))
        stamps, texts = [], []
        for _ in range(left):
            if (stamp := content.read(1)) not in (b"\0", b"\x08"):
                raise Damage
            stamps.append(stamp + _exactly(content, stamp[0]))
            cells = (_exactly(content, _length(content)) for _ in range(self._stream.width))
            texts.append([cell.decode(errors="replace") for cell in cells])
        if content.read(1):
            raise Damage
        for stamp in stamps:
            self._starts.append(len(self._bytes))
            self._bytes += stamp
        self._texts += texts
        return left

    def flush(self) -> Iterator[Batch]:
        if not self._starts:
            return
        stream, starts = self._stream, np.array(self._starts)
        content = np.frombuffer(bytes(self._bytes) + bytes(8), np.uint8)

        def fields(at: np.ndarray, size: int, dtype: np.dtype | str) -> np.ndarray:
            return sliding_window_view(content, size)[at].view(dtype)

        if stream.is_text:
            values = np.array(self._texts, object)
        else:
            values = fields(starts + 1 + content[starts], self._row, stream.dtype)
        stated = fields(starts + 1, 8, "<f8")[:, 0]
        with np.errstate(invalid="ignore"):
            has_stamp = (content[starts] == 8) & (np.abs(stated) < 1e19)
        batch = Batch(stream, values, self._stamps(stated, has_stamp), np.array(self._places))
        self._bytes, self._starts, self._places, self._texts = bytearray(), [], [], []
        yield batch

    def _stamps(self, stated: np.ndarray, has_stamp: np.ndarray) -> np.ndarray:
        """A sample without a stamp follows the one before it at the stream's rate."""
        if self._unit is None and has_stamp.any():
            self._unit = unix_unit(stated[has_stamp][0]) or 1.0
        known = np.concatenate(([self._last], np.where(has_stamp, stated, 0) * (self._unit or 1.0)))
        rows = np.arange(1, len(stated) + 1)
        latest = np.maximum.accumulate(rows * has_stamp)
        stamps = known[latest] + (rows - latest) / (self._stream.sfreq or math.inf)
        self._last = stamps[-1]
        return stamps


def _length(file: IO[bytes]) -> int:
    if (size := file.read(1)) not in (b"\1", b"\4", b"\x08"):
        raise Damage
    return int.from_bytes(_exactly(file, size[0]), "little")


def _exactly(file: IO[bytes], size: int) -> bytes:
    if not 0 <= size <= _MAX_TEXT_BYTES or len(content := file.read(size)) < size:
        raise Damage
    return content


def _content(file: IO[bytes], end: int) -> bytes:
    return _exactly(file, end - file.tell())


def _xml(file: IO[bytes], end: int) -> Element:
    return fromstring(_content(file, end).decode(errors="replace").strip("\0"))
