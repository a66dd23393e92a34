"""Writes BrainVision a block at a time, since pybv needs every sample in memory.

The format has no fields for channel types, bads or filters. They go in the header's comment, where
`with_comment` finds them again.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtclean.io.marker_types import plain_marker
from rtclean.io.recording import Recording, stated_in, statement

_CHANNELS = "rtclean:channels "
# MNE joins a marker's type and its text with a slash. These types get their own field back.
_TYPED = re.compile(r"(Stimulus|Response|New Segment|Bad Interval|SyncStatus)/(.*)", re.S)


def write_brainvision(path: Path, recording: Recording) -> list[str]:
    """`path` is the .vhdr. The samples go beside it in an .eeg, and the markers in a .vmrk."""
    rounded = np.zeros(len(recording.channels), bool)
    with path.with_suffix(".eeg").open("wb") as file, np.errstate(over="ignore", invalid="ignore"):
        for chunk in recording.chunks():
            stored = chunk.astype("<f4")
            rounded |= (np.abs(stored - chunk) >= 0.5).any(axis=0)
            file.write(stored.tobytes())
    # Only now are the cleaned spans and the notches known.
    for file_path, lines in (path.with_suffix(".vmrk"), _markers), (path, _header):
        text = "".join(line + "\r\n" for line in lines(path, recording))
        file_path.write_bytes(text.encode(errors="replace"))
    notes = []
    if names := [channel.name for channel, lost in zip(recording.channels, rounded, strict=True) if lost]:
        notes.append(f"BrainVision's 32 bits round the large values in: {', '.join(names)}. CSV keeps them.")
    return notes


def with_comment(recording: Recording, path: Path) -> Recording:
    """With what rtclean wrote in the comment of this .vhdr, if it did."""
    lines = path.read_bytes().decode(errors="replace").splitlines()
    recording = replace(recording, description=stated_in(lines) or recording.description)
    for line in lines:
        if not line.startswith(_CHANNELS):
            continue
        with suppress(ValueError, TypeError, KeyError, AttributeError, RecursionError):  # it was edited
            about = json.loads(line.removeprefix(_CHANNELS))
            channels = tuple(
                replace(one, kind=str(about["types"].get(one.name, one.kind)), bad=one.name in about["bads"])
                for one in recording.channels
            )
            history = recording.history.filtered(float(about["highpass"]), float(about["lowpass"] or "inf"))
            recording.mne_raw.info["line_freq"] = about["line_freq"]
            if math.isclose(about["sfreq"], recording.sfreq):  # 240 Hz has no exact interval
                recording.sfreq = float(about["sfreq"])
            return replace(recording, channels=channels, history=history)
    return recording


def stored_name(text: str) -> str:
    """A channel's name or a marker's text, without what would end its line or its section."""
    return re.sub(r"[\0-\x1f\x85\u2028\u2029]", " ", text).replace("[Comment]", "(Comment)")


def _field(text: str) -> str:
    return stored_name(text).replace(",", r"\1")


def _header(path: Path, recording: Recording) -> Iterator[str]:
    channels = recording.channels
    yield "Brain Vision Data Exchange Header File Version 1.0"
    yield from _common_infos(path)
    yield f"MarkerFile={path.with_suffix('.vmrk').name}"
    yield "DataFormat=BINARY"
    yield "DataOrientation=MULTIPLEXED"
    yield f"NumberOfChannels={len(channels)}"
    yield f"SamplingInterval={1e6 / recording.sfreq!r}"  # in µs
    yield from _section("Binary Infos")
    yield "BinaryFormat=IEEE_FLOAT_32"
    yield from _section("Channel Infos")
    for number, channel in enumerate(channels, 1):
        # An empty unit would mean µV.
        yield f"Ch{number}={_field(channel.name)},,1,{_field(channel.unit) or 'n/a'}"
    if coordinates := _coordinates(recording):
        yield from _section("Coordinates")
        yield from (f"Ch{number}={place}" for number, place in enumerate(coordinates, 1))
    yield from _section("Comment")
    low, high = recording.history.band
    about = {
        "types": {stored_name(channel.name).strip(): channel.kind for channel in channels},
        "bads": [stored_name(channel.name).strip() for channel in channels if channel.bad],
        "sfreq": recording.sfreq,
        "highpass": low,
        "lowpass": high if high < math.inf else None,
        "line_freq": recording.mains,
    }
    yield _CHANNELS + json.dumps(about)
    if "version" in recording.description:
        yield stored_name(statement(recording.description))


def _coordinates(recording: Recording) -> list[str]:
    """Each channel's radius in mm, and its two angles in degrees. Empty unless all the EEG is placed.

    MNE would not take a channel with no place for EEG.
    """
    raw = recording.mne_raw
    if raw is None or raw.ch_names != [channel.name for channel in recording.channels]:
        return []
    from mne.io.constants import FIFF

    places = []
    for channel, ch in zip(recording.channels, raw.info["chs"], strict=True):
        x, y, z = 1000 * np.nan_to_num(ch["loc"][:3])
        radius = math.hypot(x, y, z)
        if not radius or ch["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
            if channel.kind == "EEG":
                return []
            places.append("0,0,0")
            continue
        side = -1 if x < 0 else 1  # the left of the head has a negative theta
        theta = side * math.degrees(math.acos(z / radius))
        phi = math.degrees(math.atan2(side * y, side * x))
        places.append(f"{radius:.4f},{theta:.4f},{phi:.4f}")
    return places


def _markers(path: Path, recording: Recording) -> Iterator[str]:
    yield "Brain Vision Data Exchange Marker File, Version 1.0"
    yield from _common_infos(path)
    yield from _section("Marker Infos")
    start = recording.start
    yield "Mk1=New Segment,,1,1,0" + (f",{start.year:04}{start:%m%d%H%M%S%f}" if start else "")
    for number, (onset, seconds, text) in enumerate(recording.annotations(), 2):
        typed = _TYPED.fullmatch(text)
        kind, text = typed.groups() if typed and plain_marker(text) == text else ("Comment", text)
        position = round(onset * recording.sfreq) + 1
        length = max(1, round(seconds * recording.sfreq))  # an instant is one sample long
        yield f"Mk{number}={kind},{_field(text)},{position},{length},0"


def _common_infos(path: Path) -> list[str]:
    return [*_section("Common Infos"), "Codepage=UTF-8", f"DataFile={path.with_suffix('.eeg').name}"]


def _section(name: str) -> list[str]:
    return ["", f"[{name}]"]
