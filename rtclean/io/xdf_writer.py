"""The bytes of an XDF 1.0 file, one whole chunk at a time. pyxdf only reads."""

import re
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from rtclean.channels.names import Channel
from rtclean.migrations import VERSIONS

MAGIC = b"XDF:"
FILE_HEADER, STREAM_HEADER, SAMPLES, CLOCK_OFFSET, BOUNDARY, STREAM_FOOTER = range(1, 7)
BOUNDARY_BYTES = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
NO_STAMP = b"\0"  # where a sample gives the size of its stamp
FORMS = {  # each role's stream type and value format
    "raw": ("EEG", "double64"),  # every digit, so that cleaning it again gives the same result
    "clean": ("EEG", "float32"),
    "quality": ("Quality", "float32"),
    "markers": ("Markers", "string"),
    "decisions": ("Markers", "string"),
    "commands": ("Markers", "string"),
    "scores": ("Scores", "float32"),
    "artifact": ("Quality", "float32"),
    "gaps": ("Markers", "string"),
    "journal": ("Journal", "string"),  # a session's facts; not `Markers`, which EEGLAB would load as events
}
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


@dataclass
class XdfStream:
    """One stream of a file. `role` is a key of `FORMS`."""

    number: int
    name: str
    role: str
    sfreq: float
    channels: Sequence[Channel]
    source_id: str = ""
    details: Mapping[str, object] = field(default_factory=dict)
    count: int = 0
    first: float = 0.0
    last: float = 0.0

    @property
    def format(self) -> str:
        return FORMS[self.role][1]

    def header(self) -> bytes:
        info = _element(
            "info",
            name=self.name,
            type=FORMS[self.role][0],
            channel_count=len(self.channels),
            nominal_srate=float(self.sfreq),
            channel_format=self.format,
            source_id=self.source_id,
        )
        desc = SubElement(info, "desc")
        listed = SubElement(desc, "channels")
        for channel in self.channels:
            unit = "microvolts" if channel.unit == "µV" else channel.unit
            listed.append(_element("channel", label=channel.name, type=channel.kind, unit=unit))
        desc.append(_element("rtclean", **{**self.details, "kind": self.role}))
        # Not `can_drop_samples`, which would keep gaps visible but makes MATLAB's reader take hours.
        return _stream_chunk(STREAM_HEADER, self.number, _xml(info))

    def samples(self, stamps: np.ndarray, values: np.ndarray, filled: bool = False) -> bytes:
        """(n,) stamps with (n, channels) numbers, or with (n,) texts.

        Numbers that only `filled` a gap are told apart by the first having no stamp, which XDF allows.
        """
        if self.format == "string":
            texts = [str(text).encode(errors="replace") for text in values]
            body = b"".join(
                struct.pack("<Bd", 8, stamp) + _length(len(text)) + text
                for stamp, text in zip(stamps, texts, strict=True)
            )
        else:
            number = "<f8" if self.format == "double64" else "<f4"
            layout = [("size", "u1"), ("stamp", "<f8"), ("values", number, (len(self.channels),))]
            rows = np.empty(len(stamps), layout)
            with np.errstate(over="ignore"):
                rows["size"] = 8
                rows["stamp"] = stamps
                rows["values"] = values
            body = rows.tobytes()
            if filled:
                body = NO_STAMP + body[9:]
        offset = b""
        if not self.count:
            self.first = float(stamps[0])
            # Readers want a clock offset. The stamps are on this computer's clock, so it is always 0.
            offset = _stream_chunk(
                CLOCK_OFFSET, self.number, struct.pack("<dd", np.nan_to_num(self.first), 0)
            )
        self.count += len(stamps)
        self.last = float(stamps[-1])
        return offset + samples_chunk(self.number, len(stamps), body)

    def footer(self) -> bytes:
        info = _element("info", first_timestamp=self.first, last_timestamp=self.last, sample_count=self.count)
        return _stream_chunk(STREAM_FOOTER, self.number, _xml(info))


def file_header() -> bytes:
    now = datetime.now().astimezone().strftime("%Y-%m-%dT%H:%M:%S%z")
    info = _element("info", version="1.0", datetime=now, rtclean_version=VERSIONS["recording"])
    return MAGIC + _chunk(FILE_HEADER, _xml(info))


def boundary() -> bytes:
    """A landmark from which readers carry on after a damaged stretch."""
    return _chunk(BOUNDARY, BOUNDARY_BYTES)


def bare_header(number: int, n_channels: int, sfreq: float, value_format: str) -> bytes:
    """A stream's header with only what is needed to decode its samples."""
    info = _element(
        "info", name=number, channel_count=n_channels, nominal_srate=sfreq, channel_format=value_format
    )
    return _stream_chunk(STREAM_HEADER, number, _xml(info))


def samples_chunk(number: int, count: int, content: bytes) -> bytes:
    return _stream_chunk(SAMPLES, number, _length(count) + content)


def _stream_chunk(tag: int, number: int, content: bytes) -> bytes:
    return _chunk(tag, struct.pack("<I", number) + content)


def _chunk(tag: int, content: bytes) -> bytes:
    return _length(len(content) + 2) + struct.pack("<H", tag) + content


def _length(n: int) -> bytes:
    if n < 2**8:
        return struct.pack("<BB", 1, n)
    if n < 2**32:
        return struct.pack("<BI", 4, n)
    return struct.pack("<BQ", 8, n)


def _element(tag: str, /, **children: object) -> Element:
    element = Element(tag)
    for name, value in children.items():
        SubElement(element, name).text = _NOT_XML.sub("\ufffd", str(value))
    return element


def _xml(element: Element) -> bytes:
    """In ASCII, since MATLAB's reader counts characters where the file counts bytes."""
    return b'<?xml version="1.0"?>' + tostring(element, encoding="us-ascii")
