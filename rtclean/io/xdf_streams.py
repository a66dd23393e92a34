"""The streams of an XDF file: their headers, and their samples, which pyxdf decodes onto disk.

pyxdf believes every byte that it reads. A damaged file can make it allocate gigabytes or take garbage for
samples, and a cut one can give a last sample of stale bytes. So it gets a copy of one stream's intact chunks.
"""

from __future__ import annotations

import logging
import struct
import tempfile
import threading
import weakref
from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from rtclean.errors import UserError
from rtclean.io import xdf_writer as xdf
from rtclean.io.recording import stored_rows

_DTYPES = {
    "float32": "<f4",
    "double64": "<f8",
    "int8": "i1",
    "int16": "<i2",
    "int32": "<i4",
    "int64": "<i8",
    "string": "O",
}
_STREAM_TAGS = (xdf.STREAM_HEADER, xdf.SAMPLES, xdf.CLOCK_OFFSET, xdf.STREAM_FOOTER)
_STAMP_BYTES = 8
_MAX_TEXT_BYTES = 2**24  # of a header, or of a chunk of strings
_MIN_CUT_SAMPLES = 1000  # a chunk that is cut short is used only if it has this many to save
_MAX_STREAMS = 1000
_MAX_CHANNELS = 2**20
_PYXDF_LOCK = threading.Lock()  # pyxdf reads every length into one global buffer

# Starts a pass through a stream's samples, as records with these fields:
#   values: (n_channels,) in the stream's own type
#   stamp: its time
#   position: the byte of the file at which its chunk lies
Samples = Callable[[], Iterator[np.ndarray]]


class Stream:
    """What a stream's header says, and what its other chunks add. A bad header raises ValueError."""

    def __init__(self, number: int, info: Element) -> None:
        self.number = number
        self.info = info
        self.name = info.findtext("name", "")
        self.type = info.findtext("type", "")
        self.sfreq = float(info.findtext("nominal_srate") or 0)
        self.n_channels = int(info.findtext("channel_count") or 0)
        self.format = info.findtext("channel_format", "").strip()
        if self.format not in _DTYPES or not 0 < self.n_channels <= _MAX_CHANNELS:
            raise ValueError("unknown layout")
        if not (self.sfreq == 0 or 1e-9 < self.sfreq < 1e12):
            raise ValueError("impossible rate")
        self.dtype = np.dtype(_DTYPES[self.format])
        self.value_bytes = self.n_channels * self.dtype.itemsize  # of one sample of numbers
        self.is_text = self.format == "string"
        self.description = {node.tag: node.text or "" for node in info.findall("desc/rtclean/*")}
        self.kind = self.description.get("kind", "")  # of rtclean's own streams: raw, clean, decisions...
        self.clock_times = array("d")  # on the stream's own clock
        self.clock_offsets = array("d")  # to the recording computer's clock, at those times
        self.chunks = array("q")  # three numbers for each: first byte, number of bytes, number of samples
        self.n_samples = 0  # going by the chunks' own counts
        self.footer_count: int | None = None

    def __str__(self) -> str:
        return f"{self.number} = {self.name!r} ({self.type}, {self.n_channels} channels, {self.sfreq:g} Hz)"


class XdfFile:
    """An index of the file as it was when this was made. `damaged` says whether anything was unreadable.

    The samples with which rtclean filled its gaps are left out.
    """

    def __init__(self, path: Path) -> None:
        self.streams: dict[int, Stream] = {}
        self.header = Element("info")
        self.damaged = False
        self._path = path
        self._size = path.stat().st_size
        with path.open("rb") as file:
            if file.read(4) != xdf.MAGIC:
                raise UserError("This is not an XDF file.")
            for tag, end in self._walk(file):
                try:
                    self._index(file, tag, end)
                except (ValueError, KeyError, ParseError, struct.error):
                    self.damaged = True

    def load(self, stream: Stream) -> Samples:
        """With the stamps as they were sent. Numbers wait in a temporary file, and texts in memory."""
        record = np.dtype(
            [("values", stream.dtype, (stream.n_channels,)), ("stamp", float), ("position", np.int64)]
        )
        if stream.is_text:
            parts: list[np.ndarray] = []
            self._decode(stream, record, parts.append)
            joined = [np.concatenate(parts)] if parts else []
            return lambda: iter(joined)

        def samples() -> Iterator[np.ndarray]:
            return stored_rows(spool, 0, record, n_samples)

        spool = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as `samples`)
        weakref.finalize(samples, spool.close)
        self._decode(stream, record, lambda records: spool.write(records.tobytes()))
        n_samples = spool.tell() // record.itemsize
        return samples

    def _walk(self, file: IO[bytes]) -> Iterator[tuple[int, int]]:
        """Each chunk's tag and end, with `file` after the tag. The last may end beyond a file that is cut."""
        position = trusted = file.tell()
        while position < self._size:
            file.seek(position)
            try:
                length = _read_length(file)
                end = file.tell() + length
                (tag,) = struct.unpack("<H", file.read(2))
                if not 0 < tag < 256 or length < (6 if tag in _STREAM_TAGS else 2):
                    raise ValueError("not a chunk")
            except (ValueError, struct.error):
                # The previous chunk's length may be to blame, so search from its start.
                self.damaged = True
                position = trusted = self._after_boundary(file, trusted)
                continue
            trusted = file.tell() + 1
            if end <= self._size or tag == xdf.SAMPLES:
                yield tag, end
            if end <= self._size:
                position = end
            else:
                self.damaged = True
                position = trusted = self._after_boundary(file, position + 1)

    def _after_boundary(self, file: IO[bytes], position: int) -> int:
        step = 2**14
        for start in range(position, self._size, step):
            file.seek(start)
            found = file.read(step + len(xdf.BOUNDARY_BYTES)).find(xdf.BOUNDARY_BYTES)
            if found >= 0:
                return start + found + len(xdf.BOUNDARY_BYTES)
        return self._size

    def _index(self, file: IO[bytes], tag: int, end: int) -> None:
        if tag == xdf.FILE_HEADER:
            self.header = _read_xml(file, end)
        if tag not in _STREAM_TAGS:
            return
        (number,) = struct.unpack("<I", file.read(4))
        if tag == xdf.STREAM_HEADER:
            if number not in self.streams and len(self.streams) < _MAX_STREAMS:
                self.streams[number] = Stream(number, _read_xml(file, end))
            return
        stream = self.streams[number]
        if tag == xdf.SAMPLES:
            self._index_samples(file, stream, end)
        elif tag == xdf.CLOCK_OFFSET:
            time, offset = struct.unpack("<dd", file.read(16))
            if abs(time) + abs(offset) < 1e15:
                stream.clock_times.append(time)
                stream.clock_offsets.append(offset)
        else:
            count = _read_xml(file, end).findtext("sample_count", "").strip()
            stream.footer_count = int(count) if count.isdecimal() else None

    def _index_samples(self, file: IO[bytes], stream: Stream, end: int) -> None:
        """A sample is a flag, perhaps a stamp, and its values. A string takes at least two bytes."""
        count = _read_length(file)
        start = file.tell()
        size = end - start
        if stream.is_text:
            plausible = count * (1 + 2 * stream.n_channels) <= size <= _MAX_TEXT_BYTES and end <= self._size
        else:
            stamped = 1 + _STAMP_BYTES + stream.value_bytes
            plausible = count * (stamped - _STAMP_BYTES) <= size <= count * stamped
            if end > self._size:  # keep the samples that are surely whole
                size = self._size - start
                count = size // stamped
                plausible = plausible and count >= _MIN_CUT_SAMPLES
        if not plausible:
            raise ValueError("the count does not fit the length")
        fills_gap = self.header.find("rtclean_version") is not None and file.read(1) == xdf.NO_STAMP
        if count and not fills_gap:
            stream.chunks.extend((start, size, count))
            stream.n_samples += count

    def _decode(self, stream: Stream, record: np.dtype, keep: Callable[[np.ndarray], object]) -> None:
        """Hand the records of each undamaged chunk to `keep`."""
        from pyxdf import load_xdf

        nothing = np.empty(0)  # what pyxdf is left to hold in memory
        failures: list[OSError] = []
        n_kept = 0

        def on_chunk(values: Any, stamps: np.ndarray, header: Any, _: int) -> tuple[Any, Any, Any]:
            nonlocal n_kept
            index = bisect_left(ends, copy.tell())
            if copy.tell() != ends[index]:
                raise ValueError("the samples do not fill their chunk")  # pyxdf goes on at the next boundary
            records = np.empty(len(stamps), record)
            records["values"] = values
            records["stamp"] = stamps
            records["position"] = stream.chunks[3 * index]
            try:
                keep(records)
            except OSError as error:  # pyxdf would take a full disk for a damaged file
                failures.append(error)
            n_kept += len(records)
            return nothing, nothing, header

        with (
            _PYXDF_LOCK,
            tempfile.TemporaryDirectory() as folder,
            Path(folder, "copy.xdf").open("w+b") as copy,
        ):
            ends = self._copy(stream, copy)
            copy.seek(0)
            log = logging.getLogger("pyxdf.pyxdf")
            log.addFilter(_no_record)
            try:
                load_xdf(copy, on_chunk=on_chunk, synchronize_clocks=False, dejitter_timestamps=False)
            finally:
                log.removeFilter(_no_record)
        if failures:
            raise failures[0]
        if n_kept != stream.n_samples:
            self.damaged = True

    def _copy(self, stream: Stream, copy: IO[bytes]) -> array[int]:
        """Write the stream's chunks, with a boundary after each. Returns where each ends in the copy."""
        copy.write(xdf.MAGIC + xdf.bare_header(stream.number, stream.n_channels, stream.sfreq, stream.format))
        ends = array("q")
        with self._path.open("rb") as file:
            for start, size, count in np.reshape(stream.chunks, (-1, 3)):
                file.seek(start)
                content = file.read(size)
                if stream.is_text:
                    is_intact = xdf.BOUNDARY_BYTES not in content  # which a wrong length would take in
                else:
                    filled = _size_of_samples(content, count, stream.value_bytes)
                    is_cut = self.damaged and start + size == self._size
                    is_intact = filled == size or (is_cut and 0 < filled < size)
                    content = content[:filled]
                if is_intact:
                    copy.write(xdf.samples_chunk(stream.number, count, content))
                ends.append(copy.tell())
                copy.write(xdf.boundary())
        return ends


def _size_of_samples(content: bytes, count: int, value_bytes: int) -> int:
    """0 if they are damaged. Each begins with the size of its stamp, which is 0 or 8."""
    size = 0
    for _ in range(count):
        if size >= len(content) or content[size] not in (0, _STAMP_BYTES):
            return 0
        size += 1 + content[size] + value_bytes
    return size


def _no_record(record: logging.LogRecord) -> bool:
    """Damage is reported in a note, and not in pyxdf's log."""
    return False


def _read_length(file: IO[bytes]) -> int:
    size = file.read(1)
    if size not in (b"\x01", b"\x04", b"\x08"):
        raise ValueError("not a length")
    return int.from_bytes(file.read(size[0]), "little")


def _read_xml(file: IO[bytes], end: int) -> Element:
    size = end - file.tell()
    if size > _MAX_TEXT_BYTES:
        raise ValueError("too long")
    return fromstring(file.read(size).decode(errors="replace").strip("\0"))
