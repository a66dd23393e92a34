"""The one place that makes LSL outlets."""

from collections.abc import Mapping, Sequence

import pylsl

from rtclean.channels.names import Channel
from rtclean.core.errors import UserError
from rtclean.lsl.discovery import source_id_for, xml_text

BUFFER_S = 30  # what an outlet keeps for a stalled consumer; liblsl's 360 s would take gigabytes
_published: list[str] = []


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
    info = _describe(name, kind, type, len(channels), sfreq, pylsl.cf_float32, origin, meta)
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
    return _publish(_describe(name, kind, "Markers", 1, 0.0, pylsl.cf_string, origin, meta))


def published_ids() -> Sequence[str]:
    """The source ids of the outlets that this process has made, oldest first."""
    return _published


def _describe(
    name: str,
    kind: str,
    type: str,
    n_channels: int,
    sfreq: float,
    form: int,
    origin: str,
    meta: Mapping[str, object] | None,
) -> pylsl.StreamInfo:
    if not name.strip() or xml_text(name) != name:
        raise UserError(f"{name!r} cannot name a stream: it is empty or holds a control character.")
    info = pylsl.StreamInfo(name, type, n_channels, sfreq, form, source_id_for(kind, name, origin))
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
