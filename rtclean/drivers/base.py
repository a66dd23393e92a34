"""What every kind of source promises, and what an InputStream reports."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from rtclean.channels.names import Channel
from rtclean.core.chunk import Marker
from rtclean.core.errors import UserError
from rtclean.timestamps.corrector import StampKind


@dataclass(frozen=True)
class DeviceInfo:
    name: str
    source_id: str
    sfreq: float  # 0 where the source states none
    channels: tuple[Channel, ...]
    notes: tuple[str, ...] = ()
    stamp_kind: StampKind = "own"
    own_markers: bool = False  # its chunks carry every marker, those of its trigger columns included
    sample: np.ndarray | None = None  # the first seconds, where they are known in advance


class Reading(NamedTuple):
    data: np.ndarray  # (n, every column), in the source's own units; n may be 0
    timestamps: np.ndarray  # (n,), on the local LSL clock as far as the source knows
    markers: Sequence[Marker] = ()
    warnings: Sequence[str] = ()
    backlog: bool = False  # later samples are waiting already


class Unavailable(UserError):
    """The source is not there, but may turn up."""


class Lost(Exception):
    """The connection is of no more use. The message says why."""


class Ended(Exception):
    """The source has no more to give."""


class Driver(Protocol):
    def open(self) -> DeviceInfo:
        """Try once to connect, or raise Unavailable. After `close` it is called again to reconnect."""

    def read(self, timeout: float, silent: float) -> Reading | None:
        """Return as soon as there are samples, or None after `timeout` seconds; or raise Lost or Ended.

        `silent` is 0 unless the source has stalled, and then the seconds since this connection last gave
        a sample, so that the source can judge whether connecting afresh would help.
        """

    def close(self) -> None:
        """Safe to call at any time, and twice."""
