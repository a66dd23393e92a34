"""Reads the text that an OpenBCI Cyton writes to its SD card: one sample a line, in hexadecimal."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import pairwise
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
    sizes = {8: 0, 16: 0}  # rows of each width
    stamps: list[tuple[int, int]] = []  # the board's time in ms at each start and stop, and the rows by then
    bad, moving, sfreq, title = 0, False, 0, b""
    for line in _lines(path):
        if row := _ROW.fullmatch(line):
            sizes[len(row[1]) // 7] += 1
            moving = moving or bool(row[2])
        elif title and _NUMBER.fullmatch(line):
            if title.startswith(b"%SamplingFreq"):
                sfreq = int(line, 16)
            elif title.endswith(b" AT") and len(stamps) < 1000:
                stamps.append((int(line, 16), sum(sizes.values())))
        elif not line.startswith(b"%"):
            bad += 1
        title = line if line.startswith(b"%") else b""
    width = max(sizes, key=sizes.__getitem__)

    def chunks() -> Iterator[np.ndarray]:
        rows, motion = [], b",0000" * 3
        for line in _lines(path):
            if (row := _ROW.fullmatch(line)) and len(row[1]) // 7 == width:
                motion = row[2] or motion  # each reading holds until the next
                rows.append(row[1] + motion)
                if len(rows) == 4096:
                    yield _decoded(rows, width, moving)
                    rows = []
        if rows:
            yield _decoded(rows, width, moving)

    sfreq = sfreq if sfreq in _RATES else _timed_rate(stamps)
    notes = [
        f"Read as a Cyton's SD card at {sfreq} Hz and the gain of 24; for gain 12, say, give --unit 2uV."
    ]
    if bad := bad + min(sizes.values()):
        notes.append(f"Left out {bad} line(s) that are damaged or cut short.")
    if pauses := {rows for _, rows in stamps if 0 < rows < sizes[width]}:
        notes.append(f"The board was stopped and started {len(pauses)} time(s); the parts were joined.")
    channels = [Channel(f"EXG Channel {i}", "EEG", "µV") for i in range(width)]
    channels += [Channel(f"Accel Channel {i}", "misc") for i in range(3 * moving)]
    return Recording(sfreq, (*channels, Channel("Sample Index", "misc")), sizes[width], chunks, notes=notes)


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


def _decoded(rows: list[bytes], width: int, moving: bool) -> np.ndarray:
    digits = b"".join(rows).replace(b",", b"").decode()
    table = np.frombuffer(bytes.fromhex(digits), np.uint8).reshape(len(rows), -1)
    counts = table[:, 1:-6].reshape(len(rows), width, 3) @ np.array([2**16, 2**8, 1])
    signal = ((counts ^ 2**23) - 2**23) * _MICROVOLTS
    motion = table[:, -6:].copy().view(">i2")[:, : 3 * moving] * _G
    return np.column_stack((signal, motion, table[:, 0]))


def _timed_rate(stamps: list[tuple[int, int]]) -> int:
    """Older firmware states no rate, but the rows between two of its times show it."""
    for (began, first), (ended, last) in pairwise(stamps):
        for rate in _RATES if last > first else ():
            if abs(rate * (ended - began) / 1000 / (last - first) - 1) < 0.05:
                return rate
    return _RATES[0]
