"""Turns a session's messages into chunks, and its contact, battery and link figures into warnings."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rtclean.chunk import Chunk, Event, StampedMarker

COUNTER, TRIGGER = "COUNTER", "MARKER_HARDWARE"
LASTING_S = 2.0  # for which a figure must stay bad to be warned of, and good to be warned of again
POOR_CONTACT = 2  # of 0 to 4
LOW_BATTERY_PERCENT = 15
WEAK_SIGNAL, WEAK_RATE = 0.5, 0.8  # of 0 to 1
FILLED_SHARE = 0.05  # of a second's samples that Cortex may interpolate without a warning


class Streams:
    """`cols` names the streams' columns, `sensors` those to give, and `offset` maps Cortex's time to ours."""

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
        self._time = math.nan  # of the newest sample
        self._warned: set[str] = set()  # troubles that have been warned of and still last
        self._changed: dict[str, float] = {}  # when a trouble came or went, until that has lasted
        self.n_samples = self._n_filled = self._n_filled_before = 0

    def add(self, message: Mapping[str, Any]) -> None:
        for stream in self._cols.keys() & message.keys():
            values, names = message[stream], self._cols[stream]
            if stream != "eeg":
                values = list(_flat(values))
            whole = isinstance(values, list) and len(values) == len(names)
            row = dict(zip(names, values, strict=True)) if whole else {}
            time = _number(message.get("time"))
            if stream == "eeg":
                self._add_sample(row, time + self._offset)
            elif row and math.isfinite(time):
                self._check_status(stream, {name: _number(value) for name, value in row.items()}, time)

    def warn(self, text: str) -> None:
        self._events.append(Event("warning", text))

    def warn_of_damage(self) -> None:
        if "damage" not in self._warned:
            self._warned.add("damage")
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

    def _add_sample(self, row: Mapping[str, Any], time: float) -> None:
        """A damaged row keeps its place, as NaN."""
        signal = [_number(row.get(name)) for name in self._sensors]
        if math.isnan(sum(signal) + time):
            self.warn_of_damage()
        self._time = self._time + 1 / self._sfreq if math.isnan(time) else time
        self._rows.append([*signal, _number(row.get(COUNTER)), _number(row.get(TRIGGER))])
        self._times.append(self._time)
        if isinstance(row.get("MARKERS"), list):
            texts = map(_marker_text, row["MARKERS"])
            self._markers += [(self._time, self._hide(text)) for text in texts if text]
        self.n_samples += 1
        if row.get("INTERPOLATED") == 1:
            self._n_filled += 1
        if self.n_samples % round(self._sfreq) == 0:
            recent = self._n_filled - self._n_filled_before
            self._n_filled_before = self._n_filled
            if self._has_begun("made up", recent > FILLED_SHARE * self._sfreq, self.n_samples / self._sfreq):
                self.warn(
                    f"Cortex keeps making up samples that the link lost: {self._n_filled} of "
                    f"{self.n_samples} are interpolated so far. Bring the headset nearer its receiver."
                )

    def _check_status(self, stream: str, row: Mapping[str, float], time: float) -> None:
        """`eq` also rates each sensor, but movement lowers that, so contact is taken from `dev` alone."""
        if stream == "dev":
            is_poor = {name: row.get(name, math.nan) <= POOR_CONTACT for name in self._sensors}
            names = ", ".join(name for name in is_poor if self._has_begun(name, is_poor[name], time))
            if names:
                self.warn(f"The headset reports poor contact at {names}. Wet or reseat the sensors.")
        percent = row.get("BatteryPercent", row.get("batteryPercent", 25 * row.get("Battery", math.nan)))
        rates_battery = stream == "dev" or "dev" not in self._cols
        if rates_battery and self._has_begun("battery", 0 <= percent <= LOW_BATTERY_PERCENT, time):
            self.warn(f"The headset's battery is low: {percent:g}%.")
        weak = row.get("Signal", 1) < WEAK_SIGNAL or row.get("sampleRateQuality", 1) < WEAK_RATE
        # Both streams rate the link, and one warning is enough.
        if self._has_begun(f"link {stream}", weak, time) and not {"link dev", "link eq"} <= self._warned:
            self.warn("The headset's wireless link is weak. Bring it nearer its receiver.")

    def _has_begun(self, trouble: str, present: bool, time: float) -> bool:
        """True once each time that a trouble appears, when it has lasted for LASTING_S."""
        if present == (trouble in self._warned):
            self._changed.pop(trouble, None)
        elif time - self._changed.setdefault(trouble, time) >= LASTING_S:
            del self._changed[trouble]
            if present:
                self._warned.add(trouble)
                return True
            self._warned.remove(trouble)
        return False


def _flat(values: Any) -> Iterator[Any]:
    """The stream `dev` has its sensors in a list within the list."""
    if not isinstance(values, list):
        return
    for value in values:
        if isinstance(value, list):
            yield from value
        else:
            yield value


def _marker_text(marker: Any) -> str:
    """A marker's value, or else its label, or else nothing."""
    if isinstance(marker, dict):
        marker = marker.get("label") if marker.get("value") in (None, "") else marker["value"]
    if marker is None:
        return ""
    return f"{marker:.15g}" if isinstance(marker, float) else str(marker)


def _number(value: Any) -> float:
    return float(value) if isinstance(value, int | float) and abs(value) < 1e300 else math.nan
