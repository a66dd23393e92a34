"""Opens Neuroscan's .cnt files with MNE, which must be told what their headers often get wrong."""

from __future__ import annotations

import shutil
import struct
import tempfile
import weakref
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import IO

import mne
import numpy as np

from rtclean.errors import UserError, check_size

_HEADER, _PER_CHANNEL = 900, 75
_CHANNELS_AT, _RATE_AT, _COUNT_AT, _EVENTS_AT = 370, 376, 864, 886
_EVENT_BYTES = {1: 8, 2: 19, 3: 19}  # by the type of the event table
_LARGE = 2e9  # from this size on the table's place overflows, and MNE goes by the count of samples


def open_neuroscan(path: Path, notes: list[str]) -> mne.io.BaseRaw:
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(_HEADER).ljust(_HEADER, b"\0")
        width, sfreq = (struct.unpack_from("<H", head, at)[0] for at in (_CHANNELS_AT, _RATE_AT))
        count, end = (struct.unpack_from("<I", head, at)[0] for at in (_COUNT_AT, _EVENTS_AT))
        start = _HEADER + _PER_CHANNEL * width
        if not (width and sfreq) or start + 4 * width > size:
            raise UserError("This is neither a Neuroscan nor an ANT file, or it is cut short in its header.")
        check_size(256, width)
        whole = size >= _LARGE or (end > start and _has_events(file, end, size))
        end = end if start < end <= size < _LARGE else size
        n_bytes = _bytes_per_value(file, start, end, width, count)
        row = n_bytes * width
        room = (end - start) // row
        counted = 0 < count <= room and (size >= _LARGE or _ends_at(file, start, count, room, width, n_bytes))
    if count and not counted and count != room and whole:
        notes.append(f"The header counts {count} samples, but the file holds {room}; all were read.")
    options = {"data_format": f"int{8 * n_bytes}", "recompute_n_samples": not counted, "verbose": "warning"}
    if whole:
        return mne.io.read_raw_cnt(path, **options)

    # MNE needs an event table, which is written last, so it gets a copy that ends in an empty one.
    notes.append("The file is cut short or damaged: its samples were read, but its markers are lost.")
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        copy = shutil.copyfile(path, Path(folder, "mended.cnt"))
        with copy.open("r+b") as file:
            file.seek(_EVENTS_AT)
            file.write(struct.pack("<I", start + room * row))
            file.seek(start + room * row)
            file.write(struct.pack("<Bii", 1, 0, 0))
        raw = mne.io.read_raw_cnt(copy, **options)
        weakref.finalize(raw, stack.pop_all().close)
    return raw


def _has_events(file: IO[bytes], at: int, size: int) -> bool:
    file.seek(at)
    kind, length = struct.unpack("<BI", file.read(5).ljust(5, b"\0"))
    return kind in _EVENT_BYTES and length % _EVENT_BYTES[kind] == 0 and at + 9 + length <= size


def _changes(file: IO[bytes], start: int, end: int, dtype: str, width: int) -> np.ndarray:
    """How much each of `width` columns changes from row to row, in the first rows between two places."""
    row = np.dtype((dtype, (width,)))
    file.seek(start)
    rows = np.frombuffer(file.read(min(1000, (end - start) // row.itemsize) * row.itemsize), row)
    return np.abs(np.diff(rows, axis=0).astype(float)).sum(axis=0) / max(1, len(rows) - 1)


def _bytes_per_value(file: IO[bytes], start: int, end: int, width: int, count: int) -> int:
    """No field says it. Of a 32-bit value, the upper half changes far less than the lower."""
    middle = start + (end - start) // (8 * width) * 4 * width
    low, high = np.median(_changes(file, middle, end, "<i2", 2 * width).reshape(-1, 2), axis=0)
    by_count = next((n for n in (2, 4) if count * width * n == end - start), None)
    if by_count and not high:
        return by_count
    return 4 if low > 8 * high else 2


def _ends_at(file: IO[bytes], start: int, count: int, room: int, width: int, n_bytes: int) -> bool:
    """Whether what follows the counted samples is something else, rather than more of the same signal."""
    places = pairwise(start + rows * width * n_bytes for rows in (max(0, count - 1000), count, room))
    before, after = (np.median(_changes(file, a, b, f"<i{n_bytes}", width)) for a, b in places)
    return count == room or not before / 20 <= after <= 20 * before
