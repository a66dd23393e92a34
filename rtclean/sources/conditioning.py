"""Turns a driver's chunks into the service's: µV, true timestamps, markers, and a break at each gap."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rtclean.channels.names import listing
from rtclean.channels.roles import ChannelMap
from rtclean.channels.triggers import TriggerLine
from rtclean.channels.units import guess_factor, guess_note, size_warning
from rtclean.chunk import Chunk, Event, StampedMarker
from rtclean.methods.dsp.resample import Decimator
from rtclean.sources.drivers.base import DeviceInfo
from rtclean.timestamps.corrector import TimestampCorrector
from rtclean.timestamps.counter import SampleCounter
from rtclean.timestamps.origin import Arrival

GUESS_S = 0.25  # signal by which to guess an unstated unit, if it is not plainly µV
UNIT_HOLD_S = 0.5  # the longest that the first samples wait for that guess
JUDGE_S = 0.5  # signal by which to judge what the columns are
CHECK_S = 2.0  # signal by which to judge the EEG's size

Remap = Callable[[np.ndarray], ChannelMap]  # takes a sample of every column


class Conditioner:
    """`sfreq` is the source's own rate, before it is divided by `factor`. Results gather in `chunks`.

    Without `correct`, trouble with the timestamps is reported and they go on as they came.
    """

    def __init__(self, device: DeviceInfo, sfreq: float, factor: int, correct: bool) -> None:
        self._sfreq, self._factor, self._correct = sfreq, factor, correct
        self._replayed = device.stamp_kind == "true"
        self._corrector = TimestampCorrector(sfreq, device.stamp_kind)
        self._counter = SampleCounter()
        self._decimator = Decimator(factor) if factor > 1 else None
        self._held: tuple[Chunk, Arrival] | None = None  # samples whose time or unit the next ones may settle
        self._held_since = 0.0
        self.due = 0.0  # when the held samples go on at the latest
        self.clock = self._corrector.clock
        self.chunks: deque[Chunk] = deque()

    def use(self, layout: ChannelMap, remap: Remap | None = None) -> None:
        """Set what the columns are, before the first chunk. `remap` judges them if `layout` could not."""
        self.empty = Chunk(np.empty((0, len(layout.ch_names))), np.empty(0))
        self._microvolts = _Microvolts(layout, self._sfreq, remap)
        # A replay's chunks carry the markers of its trigger columns and the gaps of its counter already.
        self._counter_column = None if self._replayed else layout.counter
        triggers = [] if self._replayed else layout.columns("trigger")
        self._lines = {column: TriggerLine(self._sfreq) for column in triggers}
        self._rest_unknown = {column: layout.channels[column].name for column in triggers}

    def restart(self) -> None:
        """The next chunk is from a new connection."""
        self._corrector.restart()
        self._counter = SampleCounter()

    def take(self, chunk: Chunk, arrival: Arrival) -> None:
        if self._held:
            held, _ = self._held
            chunk = Chunk(
                data=np.concatenate((held.data, chunk.data)),
                timestamps=np.append(held.timestamps, chunk.timestamps),
                markers=[*held.markers, *chunk.markers],
                events=[*held.events, *chunk.events],
            )
        else:
            self._held_since = arrival.now
        patience = self._corrector.patience(chunk.timestamps, arrival)
        if self._microvolts.needs_more(chunk.data):
            patience = max(patience, UNIT_HOLD_S)
        self._held = (chunk, arrival)
        self.due = self._held_since + patience
        self.release(arrival.now)

    def release(self, now: float = math.inf) -> None:
        """Pass on the samples that are held, if they have waited long enough by `now`."""
        if not self._held or now < self.due:
            return
        chunk, arrival = self._held
        self._held = None
        counted = {}
        if self._counter_column is not None:
            counted = self._counter.missed(chunk.data[:, self._counter_column].tolist())
        timestamps, row_events = self._corrector.place(
            chunk.timestamps, arrival, counted, self._counter.cycle
        )
        markers = chunk.markers
        if not self._correct:
            timestamps = chunk.timestamps
        elif markers and self.clock.corrects:
            markers = [(self.clock.read(time, self.clock.latest), text) for time, text in markers]
        data, notes = self._microvolts.convert(chunk.data)
        if self._lines:
            markers = [*markers, *self._trigger_markers(chunk.data, timestamps)]
            notes += self._trigger_notes()
        events = [*chunk.events, *(Event("warning", note) for note in notes)]
        start = 0
        for row, event in sorted(row_events, key=lambda item: item[0]):
            if event.kind == "gap" and row > start:
                self._emit(Chunk(data[start:row], timestamps[start:row], markers, events))
                start = row
                markers, events = [], []
            events.append(event)
        self._emit(Chunk(data[start:], timestamps[start:], markers, events))

    def flush(self) -> None:
        self.release()
        self._flush_decimator()
        if markers := [(float(time), text) for line in self._lines.values() for time, text in line.flush()]:
            self.pass_on(markers)

    def pass_on(self, markers: Sequence[StampedMarker] = (), events: Sequence[Event] = ()) -> None:
        """Queue markers and events that come with no samples."""
        self.chunks.append(self.empty._replace(markers=markers, events=events))

    def _trigger_markers(self, raw: np.ndarray, timestamps: np.ndarray) -> list[StampedMarker]:
        markers: list[StampedMarker] = []
        for column, line in self._lines.items():
            markers += [(float(time), text) for time, text in line.codes(raw[:, column], timestamps)]
        return sorted(markers, key=lambda marker: marker[0])

    def _trigger_notes(self) -> list[str]:
        """What to say of the trigger lines whose resting level has just become known."""
        known = [column for column in self._rest_unknown if self._lines[column].rest is not None]
        notes = [self._lines[column].note(self._rest_unknown.pop(column)) for column in known]
        return [note for note in notes if note]

    def _emit(self, chunk: Chunk) -> None:
        if self._decimator:
            if any(event.kind == "gap" for event in chunk.events):
                self._flush_decimator()
            events = [replace(event, missed=math.ceil(event.missed / self._factor)) for event in chunk.events]
            data, timestamps = self._decimator.process(chunk.data, chunk.timestamps)
            if not (len(timestamps) or chunk.markers or events):
                return
            chunk = Chunk(data, timestamps, chunk.markers, events)
        self.chunks.append(chunk)

    def _flush_decimator(self) -> None:
        rest = self._decimator.flush() if self._decimator else None
        if rest:
            self.chunks.append(Chunk(*rest))


class _Microvolts:
    """Picks the signal's columns and scales them to µV.

    If `layout` was decided without moving values, the first samples settle the unit and have their size
    checked. With `remap` they also settle the roles. It is then too late to leave a column out, so it is
    blanked.
    """

    def __init__(self, layout: ChannelMap, sfreq: float, remap: Remap | None) -> None:
        self._layout, self._sfreq, self._remap = layout, sfreq, remap
        signal = layout.signal
        self._columns = None if len(signal) == len(layout.roles) else np.array(signal)
        self._factors = np.take(layout.factors, signal)
        self._unitless: list[int] = []  # columns of the input whose unit is yet to be guessed
        self._to_check: list[int] = []  # columns of the output whose size is yet to be checked
        if not layout.sized:
            self._unitless = list(layout.unitless)
            self._to_check = [signal.index(i) for i in layout.columns("eeg")[:8]]
        self._flat_values = np.zeros(len(self._unitless))  # these say nothing of their unit
        self._first_input: list[np.ndarray] = []
        self._first_output: list[np.ndarray] = []
        self._n_output = 0

    def needs_more(self, raw: np.ndarray) -> bool:
        """Whether a unit is yet to be guessed, and (n, every column) is too little to guess it by."""
        if not self._unitless or len(raw) >= GUESS_S * self._sfreq:
            return False
        values = self._unitless_values(raw)
        return bool((values != self._flat_values).any()) and not _plainly_microvolts(values)

    def convert(self, raw: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """(n, every column) -> a new (n, len(ch_names)) float64, and notes for the user."""
        data = (raw if self._columns is None else raw.take(self._columns, axis=1)).astype(np.float64)
        notes = []
        if self._unitless and len(raw):
            notes += self._guess_unit(raw)
        if self._remap:
            notes += self._judge_roles(raw, self._remap)
        data *= self._factors
        if self._to_check:
            notes += self._check_size(data)
        return data, notes

    def _unitless_values(self, raw: np.ndarray) -> np.ndarray:
        return np.nan_to_num(raw[:, self._unitless].astype(float), posinf=0.0, neginf=0.0)

    def _guess_unit(self, raw: np.ndarray) -> list[str]:
        values = self._unitless_values(raw)
        if (values == values[0]).all():  # zeros, or electrodes at their rails
            self._flat_values = values[0]
            return []
        factor = 1.0 if _plainly_microvolts(values) else guess_factor(raw[:, self._unitless], self._sfreq)
        self._factors[[self._layout.signal.index(i) for i in self._unitless]] *= factor
        self._unitless = []
        return [] if factor == 1 else [f"No unit of voltage is stated; {guess_note(factor)}"]

    def _judge_roles(self, raw: np.ndarray, remap: Remap) -> list[str]:
        self._first_input.append(raw)
        if sum(map(len, self._first_input)) < JUDGE_S * self._sfreq:
            return []
        sample = np.concatenate(self._first_input, dtype=float)
        self._first_input.clear()
        self._remap = None
        before, after = self._layout, remap(sample)
        not_eeg = [i for i in before.signal if after.roles[i] != before.roles[i]]
        if not not_eeg:
            return []
        if after.sized:
            self._factors = np.take(after.factors, before.signal)
            self._unitless = []
        # A constant column does no harm, and may yet turn out to be an electrode.
        moving = [i for i in not_eeg if (sample[:, i] != sample[0, i]).any()]
        self._factors[[before.signal.index(i) for i in moving]] = np.nan
        self._to_check = [i for i in self._to_check if before.signal[i] not in not_eeg]
        names = listing([before.channels[i].name for i in not_eeg])
        return [
            f"The source was silent at the start, so these were taken as EEG, which they are not: {names}. "
            "Those that move are blanked from now on. Restart rtclean while the source sends, or name the "
            "EEG channels with --eeg."
        ]

    def _check_size(self, data: np.ndarray) -> list[str]:
        """Watches the first seconds of output, and warns once if no EEG has that size."""
        self._first_output.append(data.take(self._to_check, axis=1))
        self._n_output += len(data)
        if self._n_output < CHECK_S * self._sfreq:
            return []
        sample = np.concatenate(self._first_output)
        self._first_output.clear()
        self._n_output = 0
        if not (sample == sample[0]).all():  # otherwise no electrode is on yet
            self._to_check = []
        warning = size_warning(sample, self._sfreq)
        return [warning] if warning else []


def _plainly_microvolts(values: np.ndarray) -> bool:
    """Whether the values step by 1 or more. If they were in mV, only hum of over a millivolt would."""
    return len(values) > 1 and bool(np.median(np.abs(np.diff(values, axis=0))) >= 1)
