"""Turns a driver's chunks into the service's: µV, true timestamps, markers, and a break at each gap."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtclean.channels.roles import ChannelMap
from rtclean.chunk import Chunk, Event
from rtclean.methods.dsp.resample import Decimator
from rtclean.sources.columns import Mapper, Microvolts, Triggers
from rtclean.sources.drivers.base import DeviceInfo
from rtclean.timestamps.corrector import TimestampCorrector
from rtclean.timestamps.counter import SampleCounter
from rtclean.timestamps.origin import Arrival

UNIT_HOLD_S = 0.5  # the longest that the first samples wait for an unstated unit to be told


class Conditioner:
    """`sfreq` is the source's own rate, before it is divided by `factor`. Results gather in `chunks`.

    Without `correct`, trouble with the timestamps is reported and they go on as they came.
    """

    def __init__(self, found: DeviceInfo, sfreq: float, factor: int, correct: bool) -> None:
        self.chunks: deque[Chunk] = deque()
        self._found, self._sfreq = found, sfreq
        self._factor, self._correct = factor, correct
        self._corrector = TimestampCorrector(sfreq, found.stamp_kind)
        self.clock = self._corrector.clock
        self._counter = SampleCounter()
        self._decimator = Decimator(factor) if factor > 1 else None
        self._held: tuple[Chunk, Arrival] | None = None  # samples whose time or unit the next may settle
        self._held_since = self.due = 0.0

    def use(self, layout: ChannelMap, remap: Mapper | None = None) -> None:
        """Say what the columns are, before the first chunk. `remap` judges them if `layout` could not."""
        found = self._found
        self.empty = Chunk(np.empty((0, len(layout.ch_names))), np.empty(0))
        self._microvolts = Microvolts(layout, self._sfreq, remap)
        has_lines = layout.columns("trigger") and not found.own_markers
        self._triggers = Triggers(layout, self._sfreq) if has_lines else None
        self._counter_column = None if found.stamp_kind == "true" else layout.counter

    def restart(self) -> None:
        """The next chunk is from a new connection."""
        self._corrector.restart()
        self._counter = SampleCounter()

    def take(self, chunk: Chunk, arrival: Arrival) -> None:
        if self._held:
            held = self._held[0]
            data, timestamps = (
                np.concatenate((held.data, chunk.data)),
                np.append(held.timestamps, chunk.timestamps),
            )
            chunk = Chunk(data, timestamps, [*held.markers, *chunk.markers], [*held.events, *chunk.events])
        else:
            self._held_since = arrival.now
        patience = self._corrector.patience(chunk.timestamps, arrival)
        if not self._microvolts.can_tell(chunk.data):
            patience = max(patience, UNIT_HOLD_S)
        self._held, self.due = (chunk, arrival), self._held_since + patience
        self.release(arrival.now)

    def release(self, now: float = np.inf) -> None:
        """Pass on the samples that are held, if they have waited long enough by `now`."""
        if not self._held or now < self.due:
            return
        ((raw, sent, markers, before), arrival), self._held = self._held, None
        counted = {}
        if self._counter_column is not None:
            counted = self._counter.missed(raw[:, self._counter_column].tolist())
        timestamps, events = self._corrector.place(sent, arrival, counted, self._counter.cycle)
        if not self._correct:
            timestamps = sent
        elif markers and self.clock.corrects:
            markers = [(self.clock.read(time, self.clock.latest), text) for time, text in markers]
        data, notes = self._microvolts(raw)
        if self._triggers:
            codes, levels = self._triggers(raw, timestamps)
            markers, notes = [*markers, *codes], notes + levels
        start, before = 0, [*before, *(Event("warning", note) for note in notes)]
        for row, event in sorted(events, key=lambda item: item[0]):
            if event.kind == "gap" and row > start:
                self._emit(Chunk(data[start:row], timestamps[start:row], markers, before))
                start, markers, before = row, (), []
            before.append(event)
        self._emit(Chunk(data[start:], timestamps[start:], markers, before))

    def flush(self) -> None:
        self.release()
        self._flush_decimator()
        if self._triggers and (markers := self._triggers.flush()):
            self.chunks.append(self.empty._replace(markers=markers))

    def tell(self, events: Sequence[Event]) -> None:
        self.chunks.append(self.empty._replace(events=events))

    def _emit(self, chunk: Chunk) -> None:
        if self._decimator:
            if any(event.kind == "gap" for event in chunk.events):
                self._flush_decimator()
            events = [replace(event, missed=-(-event.missed // self._factor)) for event in chunk.events]
            chunk = Chunk(*self._decimator.process(chunk.data, chunk.timestamps), chunk.markers, events)
            if not (len(chunk.timestamps) or chunk.markers or events):
                return
        self.chunks.append(chunk)

    def _flush_decimator(self) -> None:
        if self._decimator and (rest := self._decimator.flush()):
            self.chunks.append(Chunk(*rest))
