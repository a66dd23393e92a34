"""Turns a session's messages into chunks, and its contact, battery and link figures into warnings."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rtclean.chunk import Chunk, Event, StampedMarker

COUNTER, TRIGGER = "COUNTER", "MARKER_HARDWARE"
LASTING_S = 2.0  # for which a figure must stay bad to be warned of, and good to be warned of again
POOR_CONTACT = 2  # of 0 to 4
LOW_BATTERY_PERCENT, WEAK_SIGNAL, WEAK_RATE = 15, 0.5, 0.8
MADE_UP_SHARE = 0.05  # of a second's samples


class Streams:
    """`cols` are each stream's, `sensors` the ones to give, and `offset` takes Cortex's time to ours."""

    def __init__(
        self,
        cols: Mapping[str, Sequence[Any]],
        sensors: Sequence[str],
        sfreq: float,
        offset: float,
        hide: Callable[[object], str],
    ) -> None:
        self._cols = {stream: [str(name) for name in _flat(names)] for stream, names in cols.items()}
        self._sensors, self._sfreq, self._offset, self._hide = sensors, sfreq, offset, hide
        self._rows: list[list[float]] = []
        self._times: list[float] = []
        self._markers: list[StampedMarker] = []
        self._events: list[Event] = []
        self._time, self._garbled = math.nan, False
        self._warned: set[str] = set()
        self._changed: dict[str, float] = {}  # since when each figure has been other than was last said
        self.samples = self._made_up = self._made_up_before = 0

    def add(self, message: Mapping[str, Any]) -> None:
        for stream in self._cols.keys() & message.keys():
            values, names = message[stream], self._cols[stream]
            values = values if stream == "eeg" else list(_flat(values))
            whole = isinstance(values, list) and len(values) == len(names)
            row, time = dict(zip(names, values, strict=True)) if whole else {}, _number(message.get("time"))
            if stream == "eeg":
                self._sample(row, time + self._offset)
            elif row and math.isfinite(time):
                self._status(stream, {name: _number(value) for name, value in row.items()}, time)

    def warn(self, text: str) -> None:
        self._events.append(Event("warning", text))

    def garbled(self) -> None:
        if not self._garbled:
            self._garbled = True
            self.warn(
                "Cortex sent a damaged message. Such samples are flagged as faulty, or counted as lost."
            )

    def take(self) -> Chunk | None:
        """What has been added. Warnings wait for a sample, which keeps them from hiding a silence."""
        if not self._rows:
            return None
        chunk = Chunk(np.array(self._rows), np.array(self._times), self._markers, self._events)
        self._rows, self._times, self._markers, self._events = [], [], [], []
        return chunk

    @property
    def waiting(self) -> int:
        return len(self._rows)

    def _sample(self, row: Mapping[str, Any], time: float) -> None:
        """A damaged row keeps its place, as NaN."""
        signal = [_number(row.get(name)) for name in self._sensors]
        if math.isnan(sum(signal) + time):
            self.garbled()
        self._time = self._time + 1 / self._sfreq if math.isnan(time) else time
        self._rows.append([*signal, _number(row.get(COUNTER)), _number(row.get(TRIGGER))])
        self._times.append(self._time)
        for marker in marks if isinstance(marks := row.get("MARKERS"), list) else ():
            fields = (marker.get("value"), marker.get("label")) if isinstance(marker, dict) else (marker,)
            texts = [
                f"{text:.15g}" if type(text) is float else text for text in fields if text not in (None, "")
            ]
            self._markers += [(self._time, self._hide(text)) for text in texts[:1]]
        self.samples += 1
        self._made_up += row.get("INTERPOLATED") == 1
        if self.samples % round(self._sfreq) == 0:
            recent, self._made_up_before = self._made_up - self._made_up_before, self._made_up
            if self._begins("made up", recent > MADE_UP_SHARE * self._sfreq, self.samples / self._sfreq):
                self.warn(
                    f"Cortex keeps making up samples that the link lost: {self._made_up} of {self.samples} "
                    "are interpolated so far. Bring the headset nearer its receiver."
                )

    def _status(self, stream: str, row: Mapping[str, float], time: float) -> None:
        """`eq` also rates each sensor, but movement lowers that, so contact is taken from `dev` alone."""
        if stream == "dev":
            contacts = ((name, row.get(name, math.nan) <= POOR_CONTACT) for name in self._sensors)
            if poor := [name for name, bad in contacts if self._begins(name, bad, time)]:
                self.warn(
                    f"The headset reports poor contact at {', '.join(poor)}. Wet or reseat the sensors."
                )
        percent = row.get("BatteryPercent", row.get("batteryPercent", 25 * row.get("Battery", math.nan)))
        if (stream == "dev" or "dev" not in self._cols) and self._begins(
            "battery", 0 <= percent <= LOW_BATTERY_PERCENT, time
        ):
            self.warn(f"The headset's battery is low: {percent:g}%.")
        weak = row.get("Signal", 1) < WEAK_SIGNAL or row.get("sampleRateQuality", 1) < WEAK_RATE
        if self._begins(f"link {stream}", weak, time) and not {"link dev", "link eq"} <= self._warned:
            self.warn("The headset's wireless link is weak. Bring it nearer its receiver.")

    def _begins(self, trouble: str, present: bool, time: float) -> bool:
        """True once for each spell of a trouble, when it has lasted."""
        if present == (trouble in self._warned):
            self._changed.pop(trouble, None)
        elif time - self._changed.setdefault(trouble, time) >= LASTING_S:
            self._warned ^= {trouble}
            del self._changed[trouble]
            return present
        return False


def _flat(values: Any) -> Iterator[Any]:
    """`dev` has its sensors in a list within the list."""
    for value in values if isinstance(values, list) else ():
        yield from value if isinstance(value, list) else (value,)


def _number(value: Any) -> float:
    return float(value) if isinstance(value, int | float) and abs(value) < 1e300 else math.nan
