"""Reads .cnt files, an ending that Neuroscan and ANT Neuro use for two different formats."""

from __future__ import annotations

import json
import os
import shutil
import struct
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from importlib.util import find_spec
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from rtclean.channels.names import Channel
from rtclean.errors import UserError, check_size
from rtclean.io.recording import Recording, chunk_rows, stored_rows

if TYPE_CHECKING:
    from mne.io import BaseRaw

# Neuroscan's layout.
_HEADER_BYTES = 900
_BYTES_PER_CHANNEL = 75
_CHANNELS_AT, _RATE_AT, _COUNT_AT, _EVENTS_AT = 370, 376, 864, 886
_EVENT_BYTES = {1: 8, 2: 19, 3: 19}  # by the type of the event table
_LARGE_BYTES = 2e9  # from this size on the table's place overflows, and MNE goes by the count of samples

_STALL_S = 20.0  # ANT's library hangs if it writes nothing for this long


def open_neuroscan(path: Path, notes: list[str]) -> BaseRaw:
    """Through MNE, which must be told what these headers often get wrong."""
    from mne.io import read_raw_cnt

    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(_HEADER_BYTES).ljust(_HEADER_BYTES, b"\0")
        (n_channels,) = struct.unpack_from("<H", head, _CHANNELS_AT)
        (sfreq,) = struct.unpack_from("<H", head, _RATE_AT)
        (n_stated,) = struct.unpack_from("<I", head, _COUNT_AT)
        (events_at,) = struct.unpack_from("<I", head, _EVENTS_AT)
        start = _HEADER_BYTES + _BYTES_PER_CHANNEL * n_channels
        if not n_channels or not sfreq or start + 4 * n_channels > size:
            raise UserError("This is neither a Neuroscan nor an ANT file, or it is cut short in its header.")
        check_size(256, n_channels)
        is_large = size >= _LARGE_BYTES
        is_complete = is_large or (events_at > start and _has_events(file, events_at, size))
        end = events_at if start < events_at <= size and not is_large else size
        n_bytes = _bytes_per_value(file, start, end, n_channels, n_stated)
        row_bytes = n_bytes * n_channels
        n_held = (end - start) // row_bytes
        count_is_true = 0 < n_stated <= n_held
        if 0 < n_stated < n_held and not is_large:
            # The count is wrong if what follows the counted samples looks like more of the same signal.
            split = start + n_stated * row_bytes
            last_rows = max(start, split - 1000 * row_bytes)
            before = np.median(_mean_steps(file, last_rows, split, n_bytes, n_channels))
            after = np.median(_mean_steps(file, split, end, n_bytes, n_channels))
            count_is_true = not before / 20 <= after <= 20 * before
    if n_stated and not count_is_true and is_complete:
        notes.append(f"The header counts {n_stated} samples, but the file holds {n_held}; all were read.")
    options = {
        "data_format": f"int{8 * n_bytes}",
        "recompute_n_samples": not count_is_true,
        "verbose": "warning",
    }
    if is_complete:
        return read_raw_cnt(path, **options)

    # MNE needs an event table, which is written last, so it gets a copy that ends in an empty one.
    notes.append("The file is cut short or damaged: its samples were read, but its markers are lost.")
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        copy = shutil.copyfile(path, Path(folder, "copy.cnt"))
        with copy.open("r+b") as file:
            file.seek(_EVENTS_AT)
            file.write(struct.pack("<I", start + n_held * row_bytes))
            file.seek(start + n_held * row_bytes)
            file.write(struct.pack("<Bii", 1, 0, 0))
        raw = read_raw_cnt(copy, **options)
        weakref.finalize(raw, stack.pop_all().close)
    return raw


def _has_events(file: IO[bytes], at: int, size: int) -> bool:
    file.seek(at)
    kind, length = struct.unpack("<BI", file.read(5).ljust(5, b"\0"))
    return kind in _EVENT_BYTES and length % _EVENT_BYTES[kind] == 0 and at + 9 + length <= size


def _mean_steps(file: IO[bytes], start: int, end: int, n_bytes: int, n_columns: int) -> np.ndarray:
    """How much each column of integers changes from row to row, in the first rows between two bytes."""
    row = np.dtype((f"<i{n_bytes}", (n_columns,)))
    file.seek(start)
    rows = np.frombuffer(file.read(min(1000, (end - start) // row.itemsize) * row.itemsize), row)
    return np.abs(np.diff(rows, axis=0).astype(float)).sum(axis=0) / max(1, len(rows) - 1)


def _bytes_per_value(file: IO[bytes], start: int, end: int, n_channels: int, n_stated: int) -> int:
    """2 or 4, which no field says. Of a 32-bit value, the upper half changes far less than the lower."""
    middle = start + (end - start) // (8 * n_channels) * 4 * n_channels
    lower, upper = np.median(_mean_steps(file, middle, end, 2, 2 * n_channels).reshape(-1, 2), axis=0)
    for n_bytes in (2, 4):
        if not upper and n_stated * n_channels * n_bytes == end - start:
            return n_bytes
    return 4 if lower > 8 * upper else 2


def read_ant(path: Path) -> Recording:
    """Through antio, as in MNE, but in a process of its own.

    antio's C library can crash or hang on a damaged file, and MNE's reader crashes it on one that names no
    patient. The child writes a line of JSON and then float32 rows to a temporary file.
    """
    if not find_spec("antio"):
        raise UserError("ANT's files need one more package: pip install antio")
    with path.open("rb") as file:
        n_bytes = 8 if file.read(4) == b"RF64" else 4
        stated_size = int.from_bytes(file.read(n_bytes), "little")
        if not 0 < stated_size <= path.stat().st_size - file.tell():
            raise UserError("This ANT file is cut short, and cannot be read without the index at its end.")

    def chunks() -> Iterator[np.ndarray]:
        return stored_rows(spool, len(line), row, n_samples)

    spool = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as `chunks`)
    weakref.finalize(chunks, spool.close)
    _run_ant_child(path, spool)
    spool.seek(0)
    line = spool.readline()
    if not line.endswith(b"}\n"):
        raise UserError("This ANT file is damaged: its header cannot be read.")
    header = json.loads(line)
    check_size(256, len(header["channels"]))
    row = np.dtype(("<f4", (len(header["channels"]),)))
    n_samples = min(header["count"], (spool.seek(0, os.SEEK_END) - len(line)) // row.itemsize)
    channels = tuple(Channel(name, unit=unit) for name, unit in header["channels"])
    recording = Recording(header["sfreq"], channels, n_samples, chunks)
    for sample, length, text in header["events"]:
        recording.markers.append((sample, text))
        if length > 1:
            recording.durations[sample, text] = length / recording.sfreq
    if header["start"]:
        recording.start = datetime.fromtimestamp(header["start"], UTC)
    if n_samples < header["count"]:
        recording.notes.append("The file is damaged; it was read as far as it goes.")
    return recording


def _run_ant_child(path: Path, spool: IO[bytes]) -> None:
    """Wait until the child ends or stops writing."""
    root = str(Path(__file__).resolve().parents[2])
    inherited = os.environ.get("PYTHONPATH")
    env = os.environ | {"PYTHONPATH": inherited + os.pathsep + root if inherited else root}
    command = [sys.executable, "-P", "-m", __name__, str(path)]
    with subprocess.Popen(command, stdout=spool, stderr=subprocess.DEVNULL, env=env) as child:
        try:
            written = -1
            while child.poll() is None and os.fstat(spool.fileno()).st_size > written:
                written = os.fstat(spool.fileno()).st_size
                with suppress(subprocess.TimeoutExpired):
                    child.wait(_STALL_S)
        finally:
            child.kill()


def _decode_ant(path: str, out: IO[bytes]) -> None:
    from antio import libeep, parser

    cnt = libeep.InputCNT(libeep.pyeep.read(path))  # `read_cnt` refuses .CNT
    channels = [cnt.get_channel(i, encoding="latin-1")[:2] for i in range(cnt.get_channel_count())]
    onsets, lengths, texts, _, breaks = parser.read_triggers(cnt)
    events = list(zip(onsets, lengths, texts, strict=True))
    for key, text in (("start", "Amplifier disconnected"), ("stop", "Amplifier reconnected")):
        events += [(sample, 0, text) for sample in breaks[key]]
    start = parser.read_meas_date(cnt)
    count = cnt.get_sample_count()
    header = {"sfreq": cnt.get_sample_frequency(), "count": count, "channels": channels, "events": events}
    header["start"] = start.timestamp() if start else None
    out.write(json.dumps(header).encode() + b"\n")
    size = chunk_rows(8 * len(channels))
    for at in range(0, count, size):
        out.flush()
        out.write(np.array(cnt.get_samples(at, min(at + size, count)), "<f4").tobytes())  # its arrays leak
    out.flush()


if __name__ == "__main__":
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the library prints must not get among the samples
    _decode_ant(sys.argv[1], output)
