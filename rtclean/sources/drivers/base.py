"""What every driver promises."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from rtclean.channels.names import Channel, listing
from rtclean.channels.roles import ChannelMap
from rtclean.chunk import Chunk
from rtclean.errors import UserError
from rtclean.provenance import Provenance
from rtclean.timestamps.corrector import StampKind


@dataclass(frozen=True)
class DeviceInfo:
    """What a source says of itself, before the user's settings are applied."""

    name: str
    source_id: str
    sfreq: float  # 0 where the source states none
    channels: tuple[Channel, ...]
    notes: tuple[str, ...] = ()
    stamp_kind: StampKind = "own"
    layout: ChannelMap | None = None  # a file's columns are judged before it is played
    provenance: Provenance | None = None  # how rtclean has cleaned it already
    cleaned_streams: tuple[str, ...] = ()  # the names of the cleaned streams in the same file
    mains: int | None = None  # Hz, if a file states it
    may_hide_counter: bool = False  # under an electrode's name, so that only the values can tell

    def difference(self, new: DeviceInfo) -> str:
        """Why `new` cannot carry on from this; empty if it can."""
        before, after = [c.name for c in self.channels], [c.name for c in new.channels]
        if new.sfreq != self.sfreq:
            change = f"at {new.sfreq:g} Hz instead of {self.sfreq:g} Hz"
        elif len(after) != len(before):
            change = f"with {len(after)} channels instead of {len(before)}"
        elif after != before:
            change = f"with the channels {listing(after)} instead of {listing(before)}"
        elif new.channels != self.channels:
            change = "with other channel types or units"
        else:
            return ""
        return (
            f"Mismatch: {self.name} is back {change}, and is not used. "
            "Set it as it was, or restart rtclean to take it as it is."
        )


class Unavailable(UserError):
    """The source is not there, but may turn up."""


class Pending(Unavailable):
    """Unavailable, with a message that names what is awaited and so is worth showing during the wait."""


class Lost(Exception):
    """The connection is of no more use. The message says why."""


class Ended(Exception):
    """The source has no more to give."""


class Driver(Protocol):
    def open(self) -> DeviceInfo:
        """Try once to connect, or raise Unavailable. After `close` it is called again to reconnect."""

    def read(self, timeout: float, silent: float) -> Chunk | None:
        """Return as soon as there are samples, or None after `timeout` seconds; or raise Lost or Ended.

        `silent` is 0 unless the source has stalled, and then the seconds since this connection last gave
        a sample, so that the source can judge whether connecting afresh would help.
        """

    def close(self) -> None:
        """Safe to call at any time, and twice."""
