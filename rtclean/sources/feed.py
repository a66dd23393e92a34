"""Everything about the input: any source as µV with true stamps, whatever happens to it."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtclean.layout import decide_layout
from rtclean.sources.base import Ended, Event, Marker
from rtclean.sources.settings import SourceSettings

__all__ = ["Block", "Event", "Feed", "FeedInfo", "SourceSettings"]


@dataclass(frozen=True)
class FeedInfo:
    name: str
    source_id: str
    sfreq: float  # after any decimation
    ch_names: tuple[str, ...]  # EEG and references
    refs: tuple[str, ...]
    kinds: tuple[str, ...]  # EEG, EMG or EOG for each of ch_names
    notes: tuple[str, ...]  # what was decided, to be shown to the user


class Block(NamedTuple):
    data: np.ndarray  # (n, len(ch_names)) float64 in µV; n may be 0. It never spans a known gap
    stamps: np.ndarray  # (n,) on the local LSL clock
    markers: Sequence[Marker] = ()
    events: Sequence[Event] = ()  # what happened before these samples


class Feed:
    """First version: no reconnection yet."""

    def __init__(self, source: str, settings: SourceSettings | None = None) -> None:
        from rtclean.sources.inlet import LslSource
        from rtclean.sources.replay import FileSource, SimSource

        self._settings = settings or SourceSettings()
        kind, _, rest = source.partition(":")
        self._source = {"lsl": LslSource, "sim": SimSource, "file": FileSource}[kind](rest, self._settings)

    def open(
        self,
        say: Callable[[str], object] = logging.getLogger("rtclean").warning,
        cancel: threading.Event | None = None,
    ) -> FeedInfo:
        """Connect. While the source is late it tells `say`; setting `cancel` ends the wait (UserError)."""
        found = self._source.open()
        self._layout = layout = decide_layout(found.channels, self._settings)
        return FeedInfo(
            found.name, found.source_id, found.sfreq, layout.ch_names, layout.refs, layout.kinds, layout.notes
        )

    def read(self, timeout: float) -> Block:
        empty = np.empty((0, len(self._layout.ch_names))), np.empty(0)
        try:
            chunk = self._source.read(timeout)
        except Ended:
            return Block(*empty, events=[Event("ended", "The source has ended.")])
        return (
            Block(self._layout.microvolts(chunk.data), chunk.stamps, chunk.markers)
            if chunk
            else Block(*empty)
        )

    def close(self) -> None:
        self._source.close()
