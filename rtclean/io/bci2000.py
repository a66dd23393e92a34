"""Reads BCI2000's .dat files. MNE's reader loads them whole, and ignores their gains, offsets and names."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from rtclean.channels.names import Channel
from rtclean.channels.units import unit_factor
from rtclean.errors import MAX_CHANNELS, UserError, check_size
from rtclean.io.recording import Recording, stored_rows

_DTYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_MAX_HEADER_BYTES = 2**26
_MAX_STATE_BYTES = 2**16
_HERTZ = {"": 1, "hz": 1, "khz": 1000}
_STATE = re.compile(r"^(\S+) +(\d{1,2}) +\S+ +(\d{1,5}) +(\d{1,5})[ \r]*$", re.M)  # bits, value, byte, bit
_QUANTITY = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?)(\D*)", re.I)
_CUES = ("StimulusCode", "TargetCode")  # the first that is used; cursor tasks have only the second


def read_bci2000(path: Path, sfreq: float | None) -> Recording:
    with path.open("rb") as file:
        first = dict(re.findall(r"(\w+)= *(\S+)", file.readline(256).decode("latin-1").lower()))
        state_size = first.get("statevectorlen") or first.get("statevectorlength", "")
        sizes = [first.get("headerlen", ""), first.get("sourcech", ""), state_size]
        if not all(map(str.isdecimal, sizes)):
            raise UserError("This is not a BCI2000 file, and no BrainVision header of its name is beside it.")
        start, width, state_bytes = map(int, sizes)
        size = path.stat().st_size
        if not file.tell() <= start <= min(size, _MAX_HEADER_BYTES) or state_bytes > _MAX_STATE_BYTES:
            raise UserError("The BCI2000 header is cut short or damaged.")
        header = file.read(start - file.tell()).decode("latin-1")
    value_format = first.get("dataformat", "int16")
    if value_format not in _DTYPES:
        raise UserError(f"The data format {value_format!r} is none of {', '.join(_DTYPES)}.")
    sfreq = _stated_rate(header) or sfreq
    if not sfreq:
        raise UserError("The header states no sampling rate. Give it with --sfreq.")
    check_size(256, width)

    notes = []
    gains = [_in_microvolts(text) for text in _list(header, "SourceChGain")[:width]]
    offsets = [_quantity(text)[0] for text in _list(header, "SourceChOffset")[:width]] or [0.0] * width
    unit = "µV"
    if len(gains) < width or len(offsets) < width or not np.all(np.abs([*gains, *offsets]) < 1e30):
        gains = [1.0] * width
        offsets = [0.0] * width
        unit = ""
        notes.append("Warning: The header lacks a gain or an offset, so values are counts. See --unit.")
    listed = _list(header, "ChannelNames")
    names = {} if listed == ["auto"] else dict(enumerate(listed))
    channels = [Channel(names.get(i) or f"Ch{i + 1}", "", unit) for i in range(width)]

    row = np.dtype([("signal", _DTYPES[value_format], (width,)), ("states", "u1", (state_bytes,))])
    n_samples, rest = divmod(size - start, row.itemsize)
    if rest:
        notes.append("The file is cut short; it was read as far as it goes.")
    states = _states(header, state_bytes, MAX_CHANNELS - width)

    def rows() -> Iterator[np.ndarray]:
        with path.open("rb") as file:
            yield from stored_rows(file, start, row, n_samples)

    def chunks() -> Iterator[np.ndarray]:
        for block in rows():
            with np.errstate(invalid="ignore"):
                signal = (block["signal"] - np.array(offsets)) * gains
            yield np.column_stack([signal, *(_state(block, *bits) for bits in states.values())])

    def is_used(name: str) -> bool:
        return name in states and any(_state(block, *states[name]).any() for block in rows())

    cue = next(filter(is_used, _CUES), None)
    channels += [Channel(name, "trigger" if name == cue else "misc") for name in states]
    return Recording(sfreq, tuple(channels), n_samples, chunks, notes=notes)


def _stated_rate(header: str) -> float | None:
    words = _parameter(header, "SamplingRate")
    value, unit = _quantity(words[0] if words else "")
    rate = value * _HERTZ.get(unit.lower(), np.nan)
    return rate if rate > 0 else None


def _states(header: str, state_bytes: int, max_states: int) -> dict[str, tuple[int, int]]:
    """Each state's first bit and number of bits, by its name."""
    states: dict[str, tuple[int, int]] = {}
    for name, bits, byte, bit in _STATE.findall(header.partition("[ Parameter Definition")[0]):
        first = 8 * int(byte) + int(bit)
        fits = 0 < int(bits) <= 32 and first + int(bits) <= 8 * state_bytes
        if fits and not name.startswith("__pad") and len(states) < max_states:
            states[name] = (first, int(bits))
    return states


def _state(block: np.ndarray, first: int, bits: int) -> np.ndarray:
    """The values of the state that takes `bits` bits from bit number `first` on."""
    held = block["states"][:, first // 8 : (first + bits + 7) // 8].astype(np.int64)
    little_endian = (held << (8 * np.arange(held.shape[1]))).sum(axis=1)
    return (little_endian >> (first % 8)) % 2**bits


def _parameter(header: str, name: str) -> list[str]:
    """The words of a line such as `Source list ChannelNames= 2 C3 C4 // comment`, after its name."""
    match = re.search(rf" {name}=([^\r\n]*)", header, re.I)
    return match[1].partition(" //")[0].split() if match else []


def _list(header: str, name: str) -> list[str]:
    """A list begins with its length, or with labels in brackets. Its default and range follow."""
    words = _parameter(header, name)
    if labels := re.match(r"[{\[(<]([^}\])>]*).(.*)", " ".join(words)):
        values = labels[2].split()[: len(labels[1].split())]
    elif words and re.fullmatch(r"[0-9]{1,9}", words[0]):
        values = words[1 : 1 + int(words[0])]
    else:
        return []
    return ["" if value in ("%", "%0", "%00") else unquote(value) for value in values]


def _quantity(text: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(text[:100])
    return (float(match[1]), match[2]) if match else (np.nan, "")


def _in_microvolts(text: str) -> float:
    """A bare gain is in µV. One in a unit that is no voltage gives that unit."""
    value, unit = _quantity(text)
    return value * (unit_factor(unit.replace("mu", "u").replace("Â", "")) or 1.0)
