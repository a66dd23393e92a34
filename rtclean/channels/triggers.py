"""The codes on a trigger line, whatever level it rests at."""

from collections.abc import Sequence
from typing import Any

import numpy as np

PULSE_S = 1.0  # a value that lasts longer than this is a level, and no pulse
MOST_UNDECIDED = 12  # changes after which a line that has come back to no level is taken to have none
UPPER_BYTE, WORD = 0xFF00, 0xFFFF

Code = tuple[Any, str]  # when it began, and its text


class TriggerLine:
    """Gives a code wherever the line changes to anything but 0 or its resting level.

    A line that starts away from 0 may be at rest, within a pulse, or holding a label. Its first codes wait
    until it shows which, by coming back or by staying. How the values are cut into chunks changes nothing.

    Attributes:
        rest: The resting level, once it is known.
    """

    def __init__(self, sfreq: float) -> None:
        self.rest: float | None = None
        self._long = max(2, round(PULSE_S * sfreq))
        self._row, self._value, self._since = 0, np.nan, 0
        self._waiting: list[tuple[int, Any, float]] = []  # row, time and value of each change
        self._has_status = False
        self._inverted: bool | None = None
        self._code = 0.0

    def codes(self, values: np.ndarray, times: Sequence[Any] | np.ndarray) -> list[Code]:
        """`times` has an entry for each of the (n,) `values`, such as its stamp or its row."""
        found: list[Code] = []
        for row in self._changes(values):
            # Rounding undoes the error of a format that stores codes as scaled integers.
            value = round(float(values[row]), 3)
            if value != self._value:
                found += self._stay(self._row + row)
                self._value, self._since = value, self._row + row
                found += self._change(times[row], value)
        self._row += len(values)
        return found + self._stay(self._row)

    def flush(self) -> list[Code]:
        """The codes that still wait when the input ends."""
        if self.rest is not None or not self._waiting:
            return []
        stays = self._stays(self._row)
        levels = [value for value, rows in stays.items() if rows > self._long or len(stays) == 1]
        return self._settle(levels[0] if len(levels) == 1 else self._idle_level(list(stays)))

    def note(self, name: str) -> str | None:
        return f"{name} rests at {self.rest:.10g}, which gives no marker." if self.rest else None

    def _changes(self, values: np.ndarray) -> list[int]:
        if len(values) < 32:  # numpy's overhead counts in a live chunk
            return [row for row, v in enumerate(values.tolist()) if v != self._value and abs(v) < 1e300]
        changed = np.concatenate(([True], values[1:] != values[:-1]))
        return np.flatnonzero(changed & np.isfinite(values)).tolist()

    def _change(self, time: Any, value: float) -> list[Code]:
        if self.rest is not None:
            return self._decode(time, value)
        level = _without_status(value)
        stays = self._stays(self._since)
        if self._waiting and level == _without_status(self._waiting[-1][2]):
            return []
        last_left = [end for other, _, end in self._spans(self._since) if other == level]
        self._waiting.append((self._since, time, value))
        if last_left:
            away = self._since - last_left[-1]
            # Only a line that rests with every bit set can pulse to 0.
            through_zero = away > 1 and 0 in stays and level not in (1, 0xFF, WORD)
            if level == 0 or (away <= min(self._long, stays[level] / 2) and not through_zero):
                return self._settle(level)
        if len(self._waiting) > MOST_UNDECIDED:
            return self._settle(self._idle_level(list(stays)))
        return []

    def _stay(self, now: int) -> list[Code]:
        """What follows from the value having stayed until the row `now`."""
        if self.rest is not None:
            if self.rest and self._value == 0 and now - self._since > self._long:
                self.rest, self._has_status, self._inverted = 0.0, False, None
            return []
        if not self._waiting:
            return []
        stays, level = self._stays(now), _without_status(self._value)
        lasted = now - self._waiting[-1][0]
        pulls_low = any(stays.get(high, 0) > self._long for high in (1, 0xFF, WORD))
        if level == 0 and lasted > (self._long if pulls_low else 1):
            return self._settle(0.0)
        if sum(rows > self._long for rows in stays.values()) > 1:
            return self._settle(self._idle_level(list(stays)))
        return []

    def _spans(self, now: int) -> list[tuple[float, int, int]]:
        """Each waiting level, with the rows at which it began and ended."""
        ends = [*(row for row, _, _ in self._waiting[1:]), now]
        return [(_without_status(v), row, end) for (row, _, v), end in zip(self._waiting, ends, strict=False)]

    def _stays(self, now: int) -> dict[float, int]:
        """The longest that each level has lasted, in rows."""
        stays: dict[float, int] = {}
        for level, start, end in self._spans(now):
            stays[level] = max(stays.get(level, 0), end - start)
        return stays

    @staticmethod
    def _idle_level(levels: list[float]) -> float:
        """For a line that holds its codes: the bits of the upper byte that look like inputs left open."""
        if any(level % 1 or level < 0x8000 for level in levels):
            return 0.0
        common = int(np.bitwise_and.reduce([int(level) for level in levels]))
        if common in levels and not common & 0xFF:
            return float(common)
        return float(UPPER_BYTE) if common & UPPER_BYTE == UPPER_BYTE else 0.0

    def _settle(self, rest: float) -> list[Code]:
        waiting, self._waiting, self.rest = self._waiting, [], rest
        at_rest = [value for _, _, value in waiting if _without_status(value) == rest]
        # Labels of six digits are no status words. BioSemi's have the sign bit, or leave a rest behind.
        marked = [v != rest for v in at_rest] or [bool(rest) or v < -0x8000 for _, _, v in waiting]
        self._has_status = all(marked)
        return [code for _, time, value in waiting for code in self._decode(time, value)]

    def _decode(self, time: Any, value: float) -> list[Code]:
        code, rest = value % (WORD + 1) if self._has_status else value, self.rest
        if code == rest:
            code = 0.0
        elif rest and rest > 0 and code >= 0 and not (rest % 1 or code % 1):
            code = float(self._bits(int(code), int(rest)))
        before, self._code = self._code, code
        if not code or code == before:
            return []
        return [(time, f"{code:.0f}" if code.is_integer() else str(code))]

    def _bits(self, word: int, rest: int) -> int:
        changed = word ^ rest
        if word & rest == rest:  # the lines above the code are not in use, and stay high
            return word & ~(rest >> changed.bit_length() << changed.bit_length())
        if rest in (1, 0xFF, WORD) and word < rest:
            word &= 0xFF if word & UPPER_BYTE == UPPER_BYTE else WORD
            if self._inverted is None:  # a code has few bits, whether it sets them or pulls them low
                self._inverted = not word or changed.bit_count() < word.bit_count()
            return changed if self._inverted else word
        return word & 0xFF if word & rest & UPPER_BYTE == UPPER_BYTE else word


def _without_status(value: float) -> float:
    """The low 16 bits of a wider or signed word. Above them BioSemi reports the amplifier's state."""
    return float(int(value) & WORD) if value.is_integer() and not -0x100 < value <= WORD else value
