"""Reads the text that an OpenBCI Cyton writes to its SD card: one sample a line, in hexadecimal."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from rtclean.channels.names import Channel
from rtclean.io.recording import Recording

_MICROVOLTS = 4.5e6 / 24 / (2**23 - 1)  # in one count, at the default gain of 24
_G = 0.002 / 2**4  # in one count of the accelerometer
_RATES = [250 * 2**n for n in range(7)]  # the card gets 250 Hz even with a Daisy, unless the board was told
# A counter and the electrodes; on some rows, three of acceleration.
_ROW = re.compile(rb"([0-9A-F]{2}(?:(?:,[0-9A-F]{6}){8}){1,2})((?:,[0-9A-F]{4}){3})?,?", re.I)
_NUMBER = re.compile(rb"[0-9A-F]{4,8}", re.I)
_BLOCK = 2**18


def is_sd_card(path: Path) -> bool:
    with path.open("rb") as file:
        lines = [line for line in file.read(4096).split() if b"," in line]
    return 2 * sum(bool(_ROW.fullmatch(line)) for line in lines) > len(lines)


def read_sd_card(path: Path) -> Recording:
    n_rows = {8: 0, 16: 0}  # by the number of electrodes
    stamps: list[tuple[int, int]] = []  # the board's time in ms at each start and stop, and the rows by then
    n_damaged = 0
    has_motion = False
    stated_rate = 0
    title = b""  # a line that begins with % says what the number on the next line is
    for line in _lines(path):
        if row := _ROW.fullmatch(line):
            n_rows[_width(row)] += 1
            has_motion = has_motion or bool(row[2])
        elif title and _NUMBER.fullmatch(line):
            if title.startswith(b"%SamplingFreq"):
                stated_rate = int(line, 16)
            elif title.endswith(b" AT") and len(stamps) < 1000:
                stamps.append((int(line, 16), sum(n_rows.values())))
        elif not line.startswith(b"%"):
            n_damaged += 1
        title = line if line.startswith(b"%") else b""
    width = 16 if n_rows[16] > n_rows[8] else 8
    n_damaged += min(n_rows.values())
    n_axes = 3 if has_motion else 0

    def rows() -> Iterator[bytes]:
        motion = b",0000" * 3
        for line in _lines(path):
            row = _ROW.fullmatch(line)
            if row and _width(row) == width:
                motion = row[2] or motion  # each reading holds until the next
                yield row[1] + motion

    def chunks() -> Iterator[np.ndarray]:
        remaining = rows()
        while batch := list(islice(remaining, 4096)):
            yield _decoded(batch, width, n_axes)

    sfreq = stated_rate if stated_rate in _RATES else _timed_rate(stamps)
    notes = [
        f"Read as a Cyton's SD card at {sfreq} Hz and the gain of 24; for gain 12, say, give --unit 2uV."
    ]
    if n_damaged:
        notes.append(f"Left out {n_damaged} line(s) that are damaged or cut short.")
    if pauses := {row for _, row in stamps if 0 < row < n_rows[width]}:
        notes.append(f"The board was stopped and started {len(pauses)} time(s); the parts were joined.")
    channels = [Channel(f"EXG Channel {i}", "EEG", "µV") for i in range(width)]
    channels += [Channel(f"Accel Channel {i}", "misc") for i in range(n_axes)]
    return Recording(sfreq, (*channels, Channel("Sample Index", "misc")), n_rows[width], chunks, notes=notes)


def _width(row: re.Match[bytes]) -> int:
    return row[1].count(b",")


def _lines(path: Path) -> Iterator[bytes]:
    """Up to the footer. The file is made at its full size, so erased bytes or an older recording follow."""
    rest = b""
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            *lines, rest = (rest[:200] + block.translate(None, b"\0\xff\r")).split(b"\n")
            for line in lines:
                if line.startswith(b"%Total time"):
                    return
                if line:
                    yield line
    if rest:
        yield rest


def _decoded(rows: list[bytes], width: int, n_axes: int) -> np.ndarray:
    digits = b"".join(rows).replace(b",", b"").decode()
    table = np.frombuffer(bytes.fromhex(digits), np.uint8).reshape(len(rows), -1)
    counts = table[:, 1:-6].reshape(len(rows), width, 3) @ np.array([2**16, 2**8, 1])
    signal = ((counts ^ 2**23) - 2**23) * _MICROVOLTS  # from 24-bit two's complement
    motion = table[:, -6:].copy().view(">i2")[:, :n_axes] * _G
    return np.column_stack((signal, motion, table[:, 0]))


def _timed_rate(stamps: list[tuple[int, int]]) -> int:
    """Older firmware states no rate, but the rows between two of its times show it."""
    for (began, first), (ended, last) in pairwise(stamps):
        n_rows = last - first
        for rate in _RATES:
            if abs(rate * (ended - began) / 1000 - n_rows) < 0.05 * n_rows:
                return rate
    return _RATES[0]
