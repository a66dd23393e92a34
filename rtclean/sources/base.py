"""What every kind of source promises, and what a Feed reports."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np

from rtclean.channels import Channel
from rtclean.errors import UserError

Marker = tuple[float, str]  # its stamp and its text
# own: the source's, of which nothing is known. relayed: another rtclean's, so they do not drift.
# arrival: when the samples reached us, so they are always smoothed. true: they need no check at all.
StampKind = Literal["own", "relayed", "arrival", "true"]


@dataclass(frozen=True)
class Event:
    """Something that happened to the input, just before the samples of the block that carries it.

    gap: `missed` samples never arrived.
    lost: No samples flow. It ends with `resumed` (on the same connection) or `reconnected` (on a new one).
    mismatch: The source is back, but not as it was, and is not used. It still counts as lost.
    warning: Worth telling the user, and nothing more.
    ended: No more samples will come.
    """

    kind: Literal["gap", "lost", "resumed", "reconnected", "mismatch", "warning", "ended"]
    message: str
    missed: int = 0


def gap(missed: int, sfreq: float, when: str = "") -> Event:
    samples = "1 sample" if missed == 1 else f"{missed} samples"
    return Event("gap", f"Gap: {samples} ({missed / sfreq:.3f} s) went missing{when}.", missed)


class Block(NamedTuple):
    data: np.ndarray  # (n, len(ch_names)) float64 in µV; n may be 0. It never spans a known gap
    stamps: np.ndarray  # (n,) on the local LSL clock
    markers: Sequence[Marker] = ()
    events: Sequence[Event] = ()  # what happened before these samples


@dataclass(frozen=True)
class Description:
    name: str
    source_id: str
    sfreq: float  # 0 where the source states none
    channels: tuple[Channel, ...]
    notes: tuple[str, ...] = ()
    stamps: StampKind = "own"
    own_markers: bool = False  # its chunks carry every marker, those of its trigger columns included
    sample: np.ndarray | None = None  # the first seconds, where they are known in advance


class Chunk(NamedTuple):
    data: np.ndarray  # (n, every column), in the source's own units; n may be 0
    stamps: np.ndarray  # (n,), on the local LSL clock as far as the source knows
    markers: Sequence[Marker] = ()
    warnings: Sequence[str] = ()
    backlog: bool = False  # later samples are waiting already


class Unavailable(UserError):
    """The source is not there, but may turn up."""


class Lost(Exception):
    """The connection is of no more use. The message says why."""


class Ended(Exception):
    """The source has no more to give."""


class Source(Protocol):
    def open(self) -> Description:
        """Try once to connect, or raise Unavailable. After `close` it is called again to reconnect."""

    def read(self, timeout: float, silent: float) -> Chunk | None:
        """Return as soon as there are samples, or None after `timeout` seconds; or raise Lost or Ended.

        `silent` is 0 unless the source has stalled, and then the seconds since this connection last gave
        a sample, so that the source can judge whether connecting afresh would help.
        """

    def close(self) -> None:
        """Safe to call at any time, and twice."""
