"""Reads ANT Neuro's .cnt files through antio, as MNE does, but in a process of its own.

antio's C library can crash or hang on a damaged file, and MNE's reader crashes it on one that names no
patient. The child writes a line of JSON and then float32 rows to a temporary file.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from importlib.util import find_spec
from pathlib import Path
from typing import IO

import numpy as np

from rtclean.channels.names import Channel
from rtclean.errors import UserError, check_size
from rtclean.io.recording import Recording, chunk_rows, stored_rows

_STALL_S = 20.0


def read_ant(path: Path) -> Recording:
    if not find_spec("antio"):
        raise UserError("ANT's files need one more package: pip install antio")
    with path.open("rb") as file:
        size = 8 if file.read(4) == b"RF64" else 4
        if not 0 < int.from_bytes(file.read(size), "little") <= path.stat().st_size - file.tell():
            raise UserError("This ANT file is cut short, and cannot be read without the index at its end.")
    spool = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the recording)

    def chunks() -> Iterator[np.ndarray]:
        return stored_rows(spool, len(line), row, n_samples)

    weakref.finalize(chunks, spool.close)
    _run_child(path, spool)
    spool.seek(0)
    if not (line := spool.readline()).endswith(b"}\n"):
        raise UserError("This ANT file is damaged: its header cannot be read.")
    about = json.loads(line)
    check_size(256, len(about["channels"]))
    row = np.dtype(("<f4", (len(about["channels"]),)))
    n_samples = min(about["count"], (spool.seek(0, os.SEEK_END) - len(line)) // row.itemsize)
    notes = ["The file is damaged; it was read as far as it goes."] * (n_samples < about["count"])
    # The bipolar inputs may hold anything, so they are left alone unless a flag names them.
    channels = tuple(Channel(name, "misc" * name.startswith("BIP"), unit) for name, unit in about["channels"])
    markers = [(sample, text) for sample, _, text in about["events"]]
    durations = {(sample, text): n / about["sfreq"] for sample, n, text in about["events"] if n > 1}
    start = about["start"] and datetime.fromtimestamp(about["start"], UTC)
    return Recording(about["sfreq"], channels, n_samples, chunks, markers, durations, notes, start)


def _run_child(path: Path, spool: IO[bytes]) -> None:
    """Until it ends, or writes no more."""
    root = str(Path(__file__).resolve().parents[2])
    command = [sys.executable, "-P", "-m", __name__, str(path)]
    paths = os.pathsep.join(filter(None, (os.environ.get("PYTHONPATH"), root)))
    env = os.environ | {"PYTHONPATH": paths}
    with subprocess.Popen(command, stdout=spool, stderr=subprocess.DEVNULL, env=env) as child:
        try:
            written = -1
            while child.poll() is None and written < (written := os.fstat(spool.fileno()).st_size):
                with suppress(subprocess.TimeoutExpired):
                    child.wait(_STALL_S)
        finally:
            child.kill()


def _decode(path: str, out: IO[bytes]) -> None:
    from antio import libeep, parser

    cnt = libeep.InputCNT(libeep.pyeep.read(path))  # `read_cnt` refuses .CNT
    channels = [cnt.get_channel(i, encoding="latin-1")[:2] for i in range(cnt.get_channel_count())]
    onsets, lengths, texts, _, breaks = parser.read_triggers(cnt)
    events = list(zip(onsets, lengths, texts, strict=True))
    for key, text in (("start", "Amplifier disconnected"), ("stop", "Amplifier reconnected")):
        events += [(sample, 0, text) for sample in breaks[key]]
    start, count = parser.read_meas_date(cnt), cnt.get_sample_count()
    about = {"sfreq": cnt.get_sample_frequency(), "count": count, "channels": channels, "events": events}
    out.write(json.dumps(about | {"start": start and start.timestamp()}).encode() + b"\n")
    size = chunk_rows(8 * len(channels))
    for at in range(0, count, size):
        out.flush()
        out.write(np.array(cnt.get_samples(at, min(at + size, count)), "<f4").tobytes())  # its arrays leak
    out.flush()


if __name__ == "__main__":
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the library prints must not get among the samples
    _decode(sys.argv[1], output)
