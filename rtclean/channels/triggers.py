"""The codes on a trigger line, whatever level it rests at."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

PULSE_S = 1.0  # a value that lasts longer than this is a level, and no pulse
MAX_WAITING = 12  # changes after which a line that has come back to no level is taken to have none
UPPER_BYTE = 0xFF00
WORD = 0xFFFF
ALL_BITS_SET = (1, 0xFF, WORD)  # where a port of 1, 8 or 16 lines rests if its codes pull them low

Code = tuple[Any, str]  # when it began, and its text


class _Change(NamedTuple):
    row: int
    time: Any
    value: float


class TriggerLine:
    """Gives a code wherever the line changes to anything but 0 or its resting level.

    A line that starts away from 0 may be at rest, within a pulse, or holding a label. Its first codes wait
    until it shows which, by coming back or by staying. How the values are cut into chunks changes nothing.

    Attributes:
        rest: The resting level, once it is known.
    """

    def __init__(self, sfreq: float) -> None:
        self.rest: float | None = None
        self._pulse_rows = max(2, round(PULSE_S * sfreq))
        self._n_rows = 0  # seen so far
        self._value = np.nan
        self._since = 0  # the row at which `_value` began
        self._waiting: list[_Change] = []  # until the resting level is known
        self._has_status = False  # whether the bits above the lowest 16 are the amplifier's state
        self._inverted: bool | None = None  # whether a code pulls its bits low
        self._code = 0.0

    def codes(self, values: np.ndarray, times: Sequence[Any] | np.ndarray) -> list[Code]:
        """`times` has an entry for each of the (n,) `values`, such as its stamp or its row."""
        found: list[Code] = []
        for row in self._changes(values):
            # Rounding undoes the error of a format that stores codes as scaled integers.
            value = round(float(values[row]), 3)
            if value != self._value:
                found += self._on_stay(self._n_rows + row)
                self._value = value
                self._since = self._n_rows + row
                found += self._on_change(times[row], value)
        self._n_rows += len(values)
        return found + self._on_stay(self._n_rows)

    def flush(self) -> list[Code]:
        """The codes that still wait when the input ends."""
        if not self._waiting:
            return []
        stays = self._stays(self._n_rows)
        levels = [value for value, rows in stays.items() if rows > self._pulse_rows or len(stays) == 1]
        return self._settle(levels[0] if len(levels) == 1 else _idle_level(list(stays)))

    def note(self, name: str) -> str | None:
        return f"{name} rests at {self.rest:.10g}, which gives no marker." if self.rest else None

    def _changes(self, values: np.ndarray) -> list[int]:
        if len(values) < 32:  # numpy's overhead counts in a live chunk
            return [row for row, v in enumerate(values.tolist()) if v != self._value and abs(v) < 1e300]
        changed = np.concatenate(([True], values[1:] != values[:-1]))
        return np.flatnonzero(changed & np.isfinite(values)).tolist()

    def _on_change(self, time: Any, value: float) -> list[Code]:
        if self.rest is not None:
            return self._decode(time, value)
        level = _without_status(value)
        stays = self._stays(self._since)
        if self._waiting and level == _without_status(self._waiting[-1].value):
            return []
        last_left = [end for other, _, end in self._spans(self._since) if other == level]
        self._waiting.append(_Change(self._since, time, value))
        if last_left:  # the line has come back to an earlier level
            away = self._since - last_left[-1]
            # Only a line that rests with every bit set can pulse to 0.
            through_zero = away > 1 and 0 in stays and level not in ALL_BITS_SET
            if level == 0 or (away <= min(self._pulse_rows, stays[level] / 2) and not through_zero):
                return self._settle(level)
        if len(self._waiting) > MAX_WAITING:
            return self._settle(_idle_level(list(stays)))
        return []

    def _on_stay(self, now: int) -> list[Code]:
        """A value that has stayed long enough, up to the row `now`, shows the resting level."""
        if self.rest and self._value == 0 and now - self._since > self._pulse_rows:
            self.rest = 0.0
            self._has_status = False
            self._inverted = None
        if not self._waiting:
            return []
        stays = self._stays(now)
        levels = [level for level, rows in stays.items() if rows > self._pulse_rows]
        may_pulse_to_zero = any(level in ALL_BITS_SET for level in levels)
        max_pulse_rows = self._pulse_rows if may_pulse_to_zero else 1
        if _without_status(self._value) == 0 and now - self._waiting[-1].row > max_pulse_rows:
            return self._settle(0.0)
        if len(levels) > 1:
            return self._settle(_idle_level(list(stays)))
        return []

    def _spans(self, now: int) -> list[tuple[float, int, int]]:
        """Each waiting level, with the rows at which it began and ended."""
        ends = [*(change.row for change in self._waiting[1:]), now]
        return [(_without_status(c.value), c.row, end) for c, end in zip(self._waiting, ends, strict=False)]

    def _stays(self, now: int) -> dict[float, int]:
        """The longest that each level has lasted, in rows."""
        stays: dict[float, int] = {}
        for level, start, end in self._spans(now):
            stays[level] = max(stays.get(level, 0), end - start)
        return stays

    def _settle(self, rest: float) -> list[Code]:
        """Take `rest` as the resting level, and give the codes that waited for it."""
        self.rest = rest
        values = [change.value for change in self._waiting]
        at_rest = [value for value in values if _without_status(value) == rest]
        # Labels of six digits are no status words. BioSemi's have the sign bit, or stay set at rest.
        if at_rest:
            self._has_status = rest not in at_rest
        else:
            self._has_status = rest != 0 or max(values) < -0x8000
        found = [code for change in self._waiting for code in self._decode(change.time, change.value)]
        self._waiting = []
        return found

    def _decode(self, time: Any, value: float) -> list[Code]:
        rest = self.rest or 0.0
        code = value % (WORD + 1) if self._has_status else value
        if code == rest:
            code = 0.0
        elif rest > 0 and code >= 0 and rest.is_integer() and code.is_integer():
            code = float(self._code_bits(int(code), int(rest)))
        if code == self._code:
            return []
        self._code = code
        if code == 0:
            return []
        return [(time, f"{code:.0f}" if code.is_integer() else str(code))]

    def _code_bits(self, word: int, rest: int) -> int:
        """The code in `word`, without the bits that belong to the resting level."""
        changed = word ^ rest
        if word & rest == rest:  # the lines above the code are not in use, and stay high
            unused = rest >> changed.bit_length() << changed.bit_length()
            return word & ~unused
        if rest in ALL_BITS_SET and word < rest:
            word &= 0xFF if word & UPPER_BYTE == UPPER_BYTE else WORD
            if self._inverted is None:  # a code has few bits, whether it sets them or pulls them low
                self._inverted = not word or changed.bit_count() < word.bit_count()
            return changed if self._inverted else word
        return word & 0xFF if word & rest & UPPER_BYTE == UPPER_BYTE else word


def _idle_level(levels: list[float]) -> float:
    """For a line that holds its codes: the bits of the upper byte that look like inputs left open."""
    if any(level % 1 or level < 0x8000 for level in levels):
        return 0.0
    common = int(np.bitwise_and.reduce([int(level) for level in levels]))
    if common in levels and not common & 0xFF:
        return float(common)
    return float(UPPER_BYTE) if common & UPPER_BYTE == UPPER_BYTE else 0.0


def _without_status(value: float) -> float:
    """The low 16 bits of a wider or signed word. Above them BioSemi reports the amplifier's state."""
    return float(int(value) & WORD) if value.is_integer() and not -0x100 < value <= WORD else value


_MAX_AGE_S = 60.0  # float32 rounds Unix times to 128 s, so that their difference means nothing
# The marker streams of g.tec's and ANT's programs, which send every change of their trigger lines.
_TRIGGER_LINES = re.compile(r"(g\.?(USB|HI)amp|eegoSports).*Markers")


def ends_pulse(stream_name: str, text: str) -> bool:
    """Whether a marker only says that a trigger is over. In other programs' streams, 0 may be a class."""
    return text.strip() == "0" and bool(_TRIGGER_LINES.fullmatch(stream_name))


def marker_event(labels: Sequence[str], values: Sequence[Any]) -> tuple[Sequence[Any], float]:
    """The values that name the event, and the seconds by which it came before the sample's stamp.

    Emotiv's streams have three columns: when it happened, its value, and when it was sent.
    """
    if [label.lower() for label in labels[:2]] == ["markertime", "markervalue"] and len(values) == 3:
        with suppress(ValueError):
            age = float(values[2]) - float(values[0])
            return values[1:2], age if abs(age) < _MAX_AGE_S else 0.0
    return values, 0.0
