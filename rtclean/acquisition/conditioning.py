"""Turns a source's raw chunks into blocks: µV, true stamps, markers, and a break at each gap."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtclean.acquisition.columns import Microvolts, Triggers
from rtclean.channels.roles import ChannelMap
from rtclean.core.chunk import Chunk, Event, Marker, gap
from rtclean.drivers.base import DeviceInfo, Reading
from rtclean.dsp.resample import Decimator
from rtclean.timestamps.corrector import Arrival, TimestampCorrector
from rtclean.timestamps.counter import SampleCounter

HOLD_S = 0.5  # the longest that the first samples wait for an unstated unit to be told


class Conditioner:
    """`sfreq` is the source's own rate, before it is divided by `factor`. Results gather in `blocks`."""

    def __init__(self, found: DeviceInfo, layout: ChannelMap, sfreq: float, factor: int, mend: bool) -> None:
        self.blocks: deque[Chunk] = deque()
        self.empty = Chunk(np.empty((0, len(layout.ch_names))), np.empty(0))
        self._sfreq, self._factor, self._kind, self._mend = sfreq, factor, found.stamp_kind, mend
        self._microvolts = Microvolts(layout, sfreq, sized=found.sample is not None)
        triggers = [] if found.own_markers else layout.columns("trigger")
        self._triggers = Triggers(triggers) if triggers else None
        self._counter_column = layout.counter
        self._decimator = Decimator(factor) if factor > 1 else None
        self._held: list[Chunk] = []
        self._held_since = 0.0
        self._last: float | None = None  # the newest stamp
        self.restart()

    def restart(self) -> None:
        """The next chunk is from a new connection."""
        self._timeline = None if self._kind == "true" else TimestampCorrector(self._sfreq, self._kind)
        self._counter = SampleCounter()
        self._gap_since = self._last

    def take(self, chunk: Reading, arrival: Arrival, news: Sequence[Event] = ()) -> None:
        raw, timestamps, markers = chunk.data, chunk.timestamps, chunk.markers
        events: list[tuple[int, Event]] = []
        if self._timeline:
            counted, cycle = {}, None
            if self._counter_column is not None:
                counted = self._counter.missed(raw[:, self._counter_column].tolist())
                cycle = self._counter.cycle
            true, events = self._timeline.place(timestamps, arrival, counted, cycle)
            timestamps = true if self._mend else timestamps
        if self._gap_since is not None:
            missed = max(0, round((timestamps.item(0) - self._gap_since) * self._sfreq) - 1)
            events, self._gap_since = [(0, gap(missed, self._sfreq)), *events], None
        self._last = timestamps.item(-1)
        if self._triggers:
            markers = [*markers, *self._triggers(raw, timestamps)]
        data = self._microvolts(raw)
        if events or news or chunk.warnings:
            before = [*news, *(Event("warning", text) for text in chunk.warnings)]
            self._split(data, timestamps, markers, before, events, arrival.now)
        else:
            self._add(Chunk(data, timestamps, markers), arrival.now)

    def release(self, now: float = np.inf) -> None:
        """Pass on the first samples if their unit is clear, or they have waited long enough."""
        if not self._held:
            return
        waiting = [block.data for block in self._held]
        ready, note = self._microvolts.settle(waiting, hurry=now - self._held_since > HOLD_S)
        if ready:
            held, self._held = self._held, []
            if note:
                self.tell(Event("warning", note))
            for block in held:
                self._emit(block)

    def flush(self) -> None:
        self.release()
        self._flush_decimator()

    def tell(self, event: Event) -> None:
        self.blocks.append(self.empty._replace(events=[event]))

    def _split(
        self,
        data: np.ndarray,
        timestamps: np.ndarray,
        markers: Sequence[Marker],
        before: list[Event],
        events: list[tuple[int, Event]],
        now: float,
    ) -> None:
        start = 0
        for row, event in sorted(events, key=lambda item: item[0]):
            if event.kind == "gap" and row > start:
                self._add(Chunk(data[start:row], timestamps[start:row], markers, before), now)
                start, markers, before = row, (), []
            before.append(event)
        self._add(Chunk(data[start:], timestamps[start:], markers, before), now)

    def _add(self, block: Chunk, now: float) -> None:
        if not self._microvolts.unsure:
            self._emit(block)
            return
        if not self._held:
            self._held_since = now
        self._held.append(block)
        self.release(now)

    def _emit(self, block: Chunk) -> None:
        if warning := self._microvolts.check(block.data):
            block = block._replace(events=[*block.events, Event("warning", warning)])
        if self._decimator:
            if any(event.kind == "gap" for event in block.events):
                self._flush_decimator()
            events = [replace(event, missed=-(-event.missed // self._factor)) for event in block.events]
            block = Chunk(*self._decimator.process(block.data, block.timestamps), block.markers, events)
            if not (len(block.timestamps) or block.markers or events):
                return
        self.blocks.append(block)

    def _flush_decimator(self) -> None:
        if self._decimator and (rest := self._decimator.flush()):
            self.blocks.append(Chunk(*rest))
