"""Reads Neuroelectrics' .easy files, with the names in the .info file beside them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

import numpy as np

from rtclean.channels.names import Channel
from rtclean.errors import UserError
from rtclean.io.encoding import encoding_of, open_text
from rtclean.io.recording import Recording, chunk_rows
from rtclean.io.table.shape import lines_of
from rtclean.io.timing import unix_unit

_SFREQ = 500.0  # of every Enobio and Starstim
_ELECTRODES = (8, 20, 32)
_MOTION = ("Accelerometer X", "Accelerometer Y", "Accelerometer Z")
# The columns between the electrodes and the last two, which are the marker and the time.
_BETWEEN = {len(names): names for names in ((), ("AddSensor",), _MOTION, (*_MOTION, "AddSensor"))}


def read_easy(path: Path) -> Recording:
    info_file = path.with_name(re.sub(r"(?i)\.easy(\.gz)?$", ".info", path.name))
    info = ""
    with suppress(UserError), open_text(info_file, encoding_of(info_file)) as file:
        info = file.read(2**16)
    encoding = encoding_of(path)
    widths = Counter(len(line.split()) for _, line in islice(lines_of(path, encoding), 20))
    width = widths.most_common(1)[0][0] if widths else 0
    stated = _stated(info, "Total number of channels")
    count = next((n for n in (stated, *_ELECTRODES) if n and width - n - 2 in _BETWEEN), None)
    if count is None:
        raise UserError(
            f"Found {width} columns. An .easy file has 8, 20 or 32 of EEG and 2, 3, 5 or 6 more, unless the "
            ".info file beside it says otherwise."
        )
    notes = []
    if not info:
        notes.append(f"There is no {info_file.name} with the channels' names; --labels gives them.")
    elif stated not in (None, count):
        notes.append(f"{info_file.name} lists {stated} channels, not {count}, and was not used.")
        info = ""

    def chunks() -> Iterator[np.ndarray]:
        rows = (_row(line, width) for _, line in lines_of(path, encoding))
        good_rows = (row for row in rows if row)
        while block := list(islice(good_rows, chunk_rows(8 * width))):
            yield np.array(block)

    n_samples = n_damaged = 0
    start = None
    for _, line in lines_of(path, encoding):
        row = _row(line, width)
        if row is None:
            n_damaged += 1
            continue
        n_samples += 1
        if start is None:
            start = datetime.fromtimestamp(row[-1] / 1000, UTC)
    if n_damaged:
        notes.append(f"Left out {n_damaged} line(s) that are damaged or cut short.")
    channels = (
        *_electrodes(info, count),
        *(Channel(name, "misc") for name in _BETWEEN[width - count - 2]),
        Channel("Marker", "trigger"),
        Channel("Timestamp", "time", "ms"),
    )
    sfreq = float(_stated(info, "EEG sampling rate") or _SFREQ)

    def timestamps() -> Iterator[np.ndarray]:
        return (chunk[:, -1] / 1000 for chunk in chunks())

    return Recording(sfreq, channels, n_samples, chunks, notes=notes, start=start, timestamps=timestamps)


def _row(line: str, width: int) -> list[float] | None:
    """A whole line ends in a Unix time in ms."""
    with suppress(ValueError):
        row = [float(cell) for cell in line.split()]
        if len(row) == width and unix_unit(row[-1]) == 1e-3:
            return row
    return None


def _stated(info: str, key: str) -> int | None:
    match = re.search(rf"{key}: *([0-9]{{1,6}})", info, re.I)
    return int(match[1]) if match else None


def _electrodes(info: str, count: int) -> list[Channel]:
    """An Enobio lists `Channel 1: P7`. A Starstim lists a position and a type, and some only stimulate."""
    channels = [Channel(f"Ch{i + 1}", "", "nV") for i in range(count)]
    listed = re.finditer(r"Channel ([0-9]{1,4}):(?:\s*Position:)?[ \t]*(\S+)(?:\s+Type: *(\w+))?", info)
    for number, name, kind in (match.groups("EEG") for match in listed):
        if 1 <= int(number) <= count:
            channels[int(number) - 1] = Channel(name, "", "nV") if kind == "EEG" else Channel(name, "misc")
    return channels
