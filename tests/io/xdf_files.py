"""XDF files as LabRecorder lays them out, written without rtclean's own writer."""

import struct
from dataclasses import dataclass, field

import numpy as np

DTYPES = {"float32": "<f4", "double64": "<f8", "int8": "i1", "int16": "<i2", "int32": "<i4", "int64": "<i8"}
BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")


@dataclass
class Track:
    """`times` are the recorder's, and `clock` turns them into the sender's."""

    values: object
    times: object
    type: str = "EEG"
    rate: float = 0
    format: str = "float32"
    name: str = "amp"
    desc: str = ""
    clock: object = lambda t: t
    stamp: object = None  # where the stamps are not read off the sender's LSL clock
    unstamped: set = field(default_factory=set)  # rows whose stamps the reader must deduce


def labelled(*names, tag="label"):
    return f"<channels>{''.join(f'<channel><{tag}>{name}</{tag}></channel>' for name in names)}</channels>"


def length(n):
    return struct.pack("<BB", 1, n) if n < 256 else struct.pack("<BI", 4, n)


def chunk(tag, content):
    return length(len(content) + 2) + struct.pack("<H", tag) + content


def _sample(track, row):
    stamp = (track.stamp or track.clock)(track.times[row])
    head = b"\0" if row in track.unstamped else struct.pack("<Bd", 8, stamp)
    if track.format == "string":
        return head + b"".join(
            length(len(text.encode())) + text.encode() for text in np.ravel(track.values[row])
        )
    return head + np.asarray(track.values[row], DTYPES[track.format]).tobytes()


def xdf(*tracks, every=0.5, offset_error=lambda: 0.0):
    """Each track's new samples `every` so many seconds, and its clock offset and a boundary every 5 s."""
    out = [b"XDF:", chunk(1, b"<info><version>1.0</version></info>")]
    numbered = [(struct.pack("<I", number), track) for number, track in enumerate(tracks, 1)]
    for number, track in numbered:
        facts = {"name": track.name, "type": track.type, "channel_count": np.size(track.values[0])}
        facts |= {"nominal_srate": track.rate, "channel_format": track.format, "desc": track.desc}
        text = "".join(f"<{tag}>{value}</{tag}>" for tag, value in facts.items())
        out.append(chunk(2, number + f"<info>{text}</info>".encode()))
    first, last = min(t.times[0] for t in tracks), max(t.times[-1] for t in tracks)
    for turn in range(int((last - first) // every) + 1):
        now = first + (turn + 1) * every
        for number, track in numbered:
            rows = np.flatnonzero((np.asarray(track.times) - first) // every == turn)
            if len(rows):
                out.append(chunk(3, number + length(len(rows)) + b"".join(_sample(track, r) for r in rows)))
        if turn * every % 5 < every:
            for number, track in numbered:
                there = track.clock(now)
                out.append(chunk(4, number + struct.pack("<dd", there, now - there + offset_error())))
            out.append(chunk(5, BOUNDARY))
    for number, track in numbered:
        out.append(
            chunk(6, number + f"<info><sample_count>{len(track.times)}</sample_count></info>".encode())
        )
    return b"".join(out)
