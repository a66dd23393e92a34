"""Finds streams, and reads what they say of themselves."""

from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement

import pylsl

from rtclean.channels.description import described_channels
from rtclean.channels.names import Channel

ID_PREFIX = "rtclean"
PLAY = "play"  # the kind of a stream that stands in for an amplifier


@dataclass(frozen=True)
class Stream:
    """A stream as discovery describes it."""

    name: str
    type: str
    n_channels: int
    sfreq: float
    source_id: str
    host: str
    uid: str  # new each time that an outlet is made
    numeric: bool
    handle: pylsl.StreamInfo

    @property
    def kind(self) -> str:
        """The kind of one of rtclean's own streams, and empty for any other."""
        return kind_of(self.source_id)

    def is_cleaned(self, origin: str) -> bool:
        """Whether it is what the service makes of the input whose source id is `origin`."""
        return self.source_id == source_id_for("clean", self.name, origin)

    def __str__(self) -> str:
        rate = f"{self.sfreq:g} Hz" if self.sfreq else "irregular"
        facts = f"{self.type or 'no type'}, {self.n_channels} channel{'s' * (self.n_channels != 1)}, {rate}"
        return f"{self.name} ({facts}, host {self.host}, source id {self.source_id or 'none'})"


def kind_of(source_id: str) -> str:
    parts = source_id.split(":")
    return parts[1] if len(parts) > 2 and parts[0] == ID_PREFIX else ""


def find_streams(wait: float = 1.0) -> list[Stream]:
    """Every stream that answers within `wait` seconds, sorted by name."""
    return as_streams(pylsl.resolve_streams(wait))


def as_streams(infos: Sequence[pylsl.StreamInfo]) -> list[Stream]:
    streams = [
        Stream(
            name=info.name(),
            type=info.type(),
            n_channels=info.channel_count(),
            sfreq=info.nominal_srate(),
            source_id=info.source_id(),
            host=info.hostname(),
            uid=info.uid(),
            numeric=info.channel_format() != pylsl.cf_string,
            handle=info,
        )
        for info in infos
    ]
    return sorted(streams, key=lambda stream: (stream.name, stream.host, stream.source_id))


def read_channels(info: pylsl.StreamInfo) -> tuple[Channel, ...]:
    """One Channel for each column of an inlet's full info, however little its metadata says."""
    root = Element("info")
    root.append(_element(info.desc(), "desc", depth=3))
    if info.channel_format() in (pylsl.cf_int8, pylsl.cf_int16, pylsl.cf_int32, pylsl.cf_int64):
        SubElement(root, "channel_format").text = "int"
    return described_channels(root, info.channel_count())


def _element(node: pylsl.info.XMLElement, tag: str, depth: int) -> Element:
    """The channels' part of a description, node by node, since liblsl's XML need not be well-formed."""
    element, child = Element(tag), node.first_child()
    element.text = node.child_value()
    while depth and not child.empty():
        if tag == "channel" or child.name() in ("channels", "channel"):
            element.append(_element(child, child.name(), depth - 1))
        child = child.next_sibling()
    return element


def read_meta(info: pylsl.StreamInfo) -> dict[str, str]:
    """What rtclean put in `desc/rtclean` of an inlet's full info."""
    meta, node = {}, info.desc().child("rtclean").first_child()
    while not node.empty():
        meta[node.name()], node = node.child_value(), node.next_sibling()
    return meta


def source_id_for(kind: str, name: str, origin: str) -> str:
    # liblsl puts the id between single quotes in the query by which a consumer recovers a stream.
    return xml_text(":".join(filter(None, (ID_PREFIX, kind, name, origin)))).replace("'", "_")


def xml_text(text: str) -> str:
    """XML cannot hold control characters, even escaped, nor can UTF-8 hold a lone surrogate."""
    return "".join("?" if c < " " or "\ud800" <= c <= "\udfff" else c for c in text)
