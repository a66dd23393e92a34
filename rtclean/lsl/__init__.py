"""LSL discovery, outlets and settings."""

from pylsl import local_clock

from rtclean.lsl.discovery import PLAY, Stream, as_streams, find_streams, kind_of, read_channels, read_meta
from rtclean.lsl.local import LOOPBACK_CONFIG, confine_to_this_computer, unix_offset
from rtclean.lsl.outlets import BUFFER_S, marker_outlet, published_ids, signal_outlet

__all__ = [
    "BUFFER_S",
    "LOOPBACK_CONFIG",
    "PLAY",
    "Stream",
    "as_streams",
    "confine_to_this_computer",
    "find_streams",
    "kind_of",
    "local_clock",
    "marker_outlet",
    "published_ids",
    "read_channels",
    "read_meta",
    "signal_outlet",
    "unix_offset",
]
