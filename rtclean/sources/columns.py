"""Takes a live chunk's columns apart: signal in µV, and markers from triggers."""

from collections.abc import Callable

import numpy as np

from rtclean.channels.names import listing
from rtclean.channels.roles import ChannelMap
from rtclean.channels.triggers import TriggerLine
from rtclean.channels.units import guess_factor, guess_note, size_warning
from rtclean.chunk import StampedMarker

GUESS_S = 0.25  # signal by which to tell an unstated unit, if it is not plainly µV
JUDGE_S = 0.5  # signal by which to tell what the columns are
CHECK_S = 2.0  # signal by which to judge the size

Mapper = Callable[[np.ndarray], ChannelMap]  # from a sample of every column


def _plainly_microvolts(x: np.ndarray) -> bool:
    """In mV, only hum of over a millivolt takes such steps."""
    return len(x) > 1 and bool(np.median(np.abs(np.diff(x, axis=0))) >= 1)


class Microvolts:
    """Finds out from the first samples whatever `layout` had to be decided without.

    With `remap`, that includes the roles. It is then too late to leave a column out, so it is blanked.
    """

    def __init__(self, layout: ChannelMap, sfreq: float, remap: Mapper | None = None) -> None:
        signal = layout.signal
        self._layout, self._sfreq, self._remap = layout, sfreq, remap
        self._columns = None if len(signal) == len(layout.roles) else np.array(signal)
        self._factors = np.take(layout.factors, signal)
        self._unitless = [] if layout.sized else list(layout.unitless)  # columns of the input
        self._watched = [] if layout.sized else [signal.index(i) for i in layout.columns("eeg")][:8]
        self._still = np.zeros(len(self._unitless))  # values that say nothing of their unit
        self._first: list[np.ndarray] = []
        self._seen: list[np.ndarray] = []
        self._count = 0

    def can_tell(self, raw: np.ndarray) -> bool:
        """Whether (n, every column) is enough to tell the unit by, if one is yet to be told."""
        if not self._unitless or len(raw) >= GUESS_S * self._sfreq:
            return True
        x = self._in_unknown_unit(raw)
        return bool((x == self._still).all()) or _plainly_microvolts(x)

    def __call__(self, raw: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """(n, every column) -> a new (n, len(ch_names)) float64, and anything to tell the user."""
        data = (raw if self._columns is None else raw.take(self._columns, axis=1)).astype(np.float64)
        notes = self._tell_unit(raw) if self._unitless and len(raw) else []
        if self._remap:
            notes += self._judge(raw, self._remap)
        data *= self._factors
        if warning := self._check(data):
            notes.append(warning)
        return data, notes

    def _in_unknown_unit(self, raw: np.ndarray) -> np.ndarray:
        return np.nan_to_num(raw[:, self._unitless].astype(float), posinf=0.0, neginf=0.0)

    def _tell_unit(self, raw: np.ndarray) -> list[str]:
        x = self._in_unknown_unit(raw)
        if (x == x[0]).all():  # zeros, or electrodes at their rails
            self._still = x[0]
            return []
        factor = 1.0 if _plainly_microvolts(x) else guess_factor(raw[:, self._unitless], self._sfreq)
        self._factors[[self._layout.signal.index(i) for i in self._unitless]] *= factor
        self._unitless = []
        return [f"No unit of voltage is stated; {guess_note(factor)}"] * (factor != 1)

    def _judge(self, raw: np.ndarray, remap: Mapper) -> list[str]:
        self._first.append(raw)
        if sum(map(len, self._first)) < JUDGE_S * self._sfreq:
            return []
        sample, self._first, self._remap = np.concatenate(self._first, dtype=float), [], None
        before, after = self._layout, remap(sample)
        strays = [i for i in before.columns("eeg") if after.roles[i] != "eeg"]
        if not strays:
            return []
        # A constant does no harm, and may yet turn out to be an electrode.
        blank = [i for i in strays if (sample[:, i] != sample[0, i]).any()]
        if after.sized:
            self._factors, self._unitless = np.take(after.factors, before.signal), []
        self._factors[[before.signal.index(i) for i in blank]] = np.nan
        self._watched = [i for i in self._watched if before.signal[i] not in strays]
        names = listing([before.channels[i].name for i in strays])
        return [
            f"The source was silent at the start, so these were taken as EEG, which they are not: {names}. "
            "Those that move are blanked from now on. Restart rtclean while the source sends, or name the "
            "EEG channels with --eeg."
        ]

    def _check(self, data: np.ndarray) -> str | None:
        """Watches the first seconds of output, and warns once if no EEG has that size."""
        if not self._watched:
            return None
        self._seen.append(data.take(self._watched, axis=1))
        self._count += len(data)
        if self._count < CHECK_S * self._sfreq:
            return None
        seen, self._seen, self._count = np.concatenate(self._seen), [], 0
        if not (seen == seen[0]).all():  # otherwise no electrode is on yet
            self._watched = []
        return size_warning(seen, self._sfreq)


class Triggers:
    """The markers of every trigger column."""

    def __init__(self, layout: ChannelMap, sfreq: float) -> None:
        self._lines = {i: TriggerLine(sfreq) for i in layout.columns("trigger")}
        self._unsaid = {i: layout.channels[i].name for i in self._lines}

    def __call__(self, raw: np.ndarray, timestamps: np.ndarray) -> tuple[list[StampedMarker], list[str]]:
        """The markers in (n, every column), and a note once a line's resting level is known."""
        found = [code for i, line in self._lines.items() for code in line.codes(raw[:, i], timestamps)]
        known = [i for i in self._unsaid if self._lines[i].rest is not None]
        notes = [note for i in known if (note := self._lines[i].note(self._unsaid.pop(i)))]
        return sorted(((float(time), text) for time, text in found), key=lambda marker: marker[0]), notes

    def flush(self) -> list[StampedMarker]:
        return [(float(time), text) for line in self._lines.values() for time, text in line.flush()]
