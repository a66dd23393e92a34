"""The one container in which samples travel from a driver to the outlets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from rtclean.text import counted

StampedMarker = tuple[float, str]  # its stamp and its text


@dataclass(frozen=True)
class Event:
    """Something that happened to the input, just before the samples of the chunk that carries it.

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
    message = f"Gap: {counted(missed, 'sample')} ({missed / sfreq:.3f} s) went missing{when}."
    return Event("gap", message, missed)


class Chunk(NamedTuple):
    """A driver gives every column, in its own units and with the sender's timestamps. Once conditioned it is
    (n, len(ch_names)) float64 in µV on the local LSL clock, and never spans a known gap. n may be 0."""

    data: np.ndarray
    timestamps: np.ndarray  # (n,)
    markers: Sequence[StampedMarker] = ()
    events: Sequence[Event] = ()  # what happened before these samples
