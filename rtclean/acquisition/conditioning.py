"""Turns a source's raw chunks into blocks: µV, true stamps, markers, and a break at each gap."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtclean.acquisition.columns import Microvolts, Triggers
from rtclean.channels.roles import Layout
from rtclean.core.chunk import Block, Event, Marker, gap
from rtclean.drivers.base import Chunk, Description
from rtclean.dsp.resample import Decimator
from rtclean.timestamps.corrector import Arrival, Timeline
from rtclean.timestamps.counter import SampleCounter

HOLD_S = 0.5  # the longest that the first samples wait for an unstated unit to be told


class Intake:
    """`sfreq` is the source's own rate, before it is divided by `factor`. Results gather in `blocks`."""

    def __init__(self, found: Description, layout: Layout, sfreq: float, factor: int, mend: bool) -> None:
        self.blocks: deque[Block] = deque()
        self.empty = Block(np.empty((0, len(layout.ch_names))), np.empty(0))
        self._sfreq, self._factor, self._stamps, self._mend = sfreq, factor, found.stamps, mend
        self._microvolts = Microvolts(layout, sfreq, sized=found.sample is not None)
        triggers = [] if found.own_markers else layout.columns("trigger")
        self._triggers = Triggers(triggers) if triggers else None
        self._counter_column = layout.counter
        self._decimator = Decimator(factor) if factor > 1 else None
        self._held: list[Block] = []
        self._held_since = 0.0
        self._last: float | None = None  # the newest stamp
        self.restart()

    def restart(self) -> None:
        """The next chunk is from a new connection."""
        self._timeline = None if self._stamps == "true" else Timeline(self._sfreq, self._stamps)
        self._counter = SampleCounter()
        self._gap_since = self._last

    def take(self, chunk: Chunk, arrival: Arrival, news: Sequence[Event] = ()) -> None:
        raw, stamps, markers = chunk.data, chunk.stamps, chunk.markers
        events: list[tuple[int, Event]] = []
        if self._timeline:
            counted, cycle = {}, None
            if self._counter_column is not None:
                counted = self._counter.missed(raw[:, self._counter_column].tolist())
                cycle = self._counter.cycle
            true, events = self._timeline.place(stamps, arrival, counted, cycle)
            stamps = true if self._mend else stamps
        if self._gap_since is not None:
            missed = max(0, round((stamps.item(0) - self._gap_since) * self._sfreq) - 1)
            events, self._gap_since = [(0, gap(missed, self._sfreq)), *events], None
        self._last = stamps.item(-1)
        if self._triggers:
            markers = [*markers, *self._triggers(raw, stamps)]
        data = self._microvolts(raw)
        if events or news or chunk.warnings:
            before = [*news, *(Event("warning", text) for text in chunk.warnings)]
            self._split(data, stamps, markers, before, events, arrival.now)
        else:
            self._add(Block(data, stamps, markers), arrival.now)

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
        stamps: np.ndarray,
        markers: Sequence[Marker],
        before: list[Event],
        events: list[tuple[int, Event]],
        now: float,
    ) -> None:
        start = 0
        for row, event in sorted(events, key=lambda item: item[0]):
            if event.kind == "gap" and row > start:
                self._add(Block(data[start:row], stamps[start:row], markers, before), now)
                start, markers, before = row, (), []
            before.append(event)
        self._add(Block(data[start:], stamps[start:], markers, before), now)

    def _add(self, block: Block, now: float) -> None:
        if not self._microvolts.unsure:
            self._emit(block)
            return
        if not self._held:
            self._held_since = now
        self._held.append(block)
        self.release(now)

    def _emit(self, block: Block) -> None:
        if warning := self._microvolts.check(block.data):
            block = block._replace(events=[*block.events, Event("warning", warning)])
        if self._decimator:
            if any(event.kind == "gap" for event in block.events):
                self._flush_decimator()
            events = [replace(event, missed=-(-event.missed // self._factor)) for event in block.events]
            block = Block(*self._decimator.process(block.data, block.stamps), block.markers, events)
            if not (len(block.stamps) or block.markers or events):
                return
        self.blocks.append(block)

    def _flush_decimator(self) -> None:
        if self._decimator and (rest := self._decimator.flush()):
            self.blocks.append(Block(*rest))
