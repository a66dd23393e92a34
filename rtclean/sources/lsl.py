"""LSL itself: finding streams, making outlets, its clock, and keeping it on this computer."""

import atexit
import ctypes
import os
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import pylsl
from pylsl import local_clock

from rtclean.channels.declared import described_channels
from rtclean.channels.names import Channel
from rtclean.errors import UserError
from rtclean.text import counted

ID_PREFIX = "rtclean"
PLAY = "play"  # the kind of a stream that stands in for an amplifier
BUFFER_S = 30  # what an outlet keeps for a stalled consumer; liblsl's 360 s would take gigabytes
_published: list[str] = []  # the source ids of the outlets that this process has made, oldest first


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

    @property
    def created_at(self) -> float:
        """On the LSL clock of its host."""
        return self.handle.created_at()

    def is_cleaned(self, origin: str) -> bool:
        """Whether it is what the service makes of the input whose source id is `origin`."""
        return self.source_id == source_id_for("clean", self.name, origin)

    def __str__(self) -> str:
        rate = f"{self.sfreq:g} Hz" if self.sfreq else "irregular"
        facts = f"{self.type or 'no type'}, {counted(self.n_channels, 'channel')}, {rate}"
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
    element = Element(tag)
    element.text = node.child_value()
    child = node.first_child()
    while depth and not child.empty():
        if tag == "channel" or child.name() in ("channels", "channel"):
            element.append(_element(child, child.name(), depth - 1))
        child = child.next_sibling()
    return element


def read_meta(info: pylsl.StreamInfo) -> dict[str, str]:
    """What rtclean put in `desc/rtclean` of an inlet's full info."""
    meta = {}
    node = info.desc().child("rtclean").first_child()
    while not node.empty():
        meta[node.name()] = node.child_value()
        node = node.next_sibling()
    return meta


def source_id_for(kind: str, name: str, origin: str) -> str:
    source_id = ":".join(part for part in (ID_PREFIX, kind, name, origin) if part)
    # liblsl puts the id between single quotes in the query by which a consumer recovers a stream.
    return xml_text(source_id).replace("'", "_")


def xml_text(text: str) -> str:
    """XML cannot hold control characters, even escaped, nor can UTF-8 hold a lone surrogate."""
    return "".join("?" if c < " " or "\ud800" <= c <= "\udfff" else c for c in text)


def signal_outlet(
    name: str,
    kind: str,
    sfreq: float,
    channels: Sequence[Channel],
    *,
    type: str = "EEG",
    origin: str = "",
    meta: Mapping[str, object] | None = None,
) -> pylsl.StreamOutlet:
    """A float32 outlet. Push with `push_chunk(data, stamps.tolist())`; it closes with its last reference.

    Args:
        kind: What it is to rtclean: "clean", "quality", "scores", "play" and so on.
        sfreq: 0 for an irregular stream.
        origin: The source id of the input. With `name` and `kind` it makes the stable source id.
        meta: Goes into `desc/rtclean`, beside the kind.
    """
    info = _describe(name, kind, origin, meta, type=type, channel_count=len(channels), nominal_srate=sfreq)
    parent = info.desc().append_child("channels")
    for channel in channels:
        node = parent.append_child("channel")
        for tag, value in (("label", channel.name), ("unit", channel.unit), ("type", channel.kind)):
            node.append_child_value(tag, xml_text(value))
    return _publish(info)


def marker_outlet(
    name: str, kind: str = "markers", *, origin: str = "", meta: Mapping[str, object] | None = None
) -> pylsl.StreamOutlet:
    """An outlet of one string a sample. Push with `push_sample([text], stamp)`."""
    return _publish(_describe(name, kind, origin, meta, type="Markers", channel_format=pylsl.cf_string))


def n_published() -> int:
    """How many outlets this process has made so far."""
    return len(_published)


def without_own(streams: Sequence[Stream], since: int) -> list[Stream]:
    """Leaves out this process's outlets after the first `since`, which are made from its own input."""
    own = set(_published[since:])
    return [stream for stream in streams if stream.source_id not in own or stream.kind == PLAY]


def _describe(
    name: str, kind: str, origin: str, meta: Mapping[str, object] | None, **shape: Any
) -> pylsl.StreamInfo:
    """`shape` goes to StreamInfo, whose default is one irregular channel of float32."""
    if not name.strip() or xml_text(name) != name:
        raise UserError(f"{name!r} cannot name a stream: it is empty or holds a control character.")
    info = pylsl.StreamInfo(name, source_id=source_id_for(kind, name, origin), **shape)
    own = info.desc().append_child("rtclean")
    for key, value in {"kind": kind, **(meta or {})}.items():
        own.append_child_value(key, xml_text(str(value)))
    return info


def _publish(info: pylsl.StreamInfo) -> pylsl.StreamOutlet:
    _published.append(info.source_id())
    try:
        return pylsl.StreamOutlet(info, max_buffered=BUFFER_S)
    except RuntimeError:
        raise UserError(
            f"LSL could not open the stream {info.name()!r}. Are its ports (16571-16604) all taken?"
        ) from None


# liblsl falls back to multicast if it cannot parse this: no `#` comments, and no key twice.
LOOPBACK_CONFIG = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {127.0.0.1}
Interfaces = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[tuning]
MulticastMinRTT = 0.05
[log]
level = -1
"""


def unix_offset() -> float:
    """The local LSL clock minus Unix time."""
    # Unix time is read first, so a pause between the two readings can only add to the difference.
    return min(-_unix_time() + local_clock() for _ in range(3))


def _unix_time() -> float:
    if sys.platform == "win32":  # where, before Python 3.13, time.time() moves in steps of 15.6 ms
        ticks = ctypes.c_uint64()  # of 100 ns, since 1601
        ctypes.windll.kernel32.GetSystemTimePreciseAsFileTime(ctypes.byref(ticks))
        return (ticks.value - 116_444_736_000_000_000) / 1e7
    return time.time()


def confine_to_this_computer() -> None:
    """Keep LSL's discovery on loopback, in this process and its children.

    Call it before any other use of LSL, which reads its settings once. A consumer that is started
    elsewhere on this computer still finds the streams if its own settings look on loopback.
    """
    current = Path(os.environ.get("LSLAPICFG", ""))
    if current.is_file() and current.read_bytes().split() == LOOPBACK_CONFIG.encode().split():
        return
    with tempfile.NamedTemporaryFile("w", prefix="rtclean-lsl-", suffix=".cfg", delete=False) as file:
        file.write(LOOPBACK_CONFIG)
    atexit.register(Path(file.name).unlink, missing_ok=True)
    os.environ["LSLAPICFG"] = file.name
    # On Windows, liblsl may not see a change of the environment, nor open a path such as C:\Users\Zoë.
    pylsl.set_config_content(LOOPBACK_CONFIG)
