"""Takes a live chunk's columns apart: signal in µV, and markers from triggers."""

import math

import numpy as np

from rtclean.channels.roles import ChannelMap
from rtclean.channels.units import PLAUSIBLE_UV, guess_factor, guess_note, size_warning
from rtclean.core.chunk import Marker

GUESS_S = 0.25  # signal by which to tell an unstated unit, if it is not plainly µV
CHECK_S = 2.0  # signal by which to judge the size


def _plainly_microvolts(x: np.ndarray) -> bool:
    return len(x) > 1 and bool(np.median(np.abs(np.diff(x, axis=0))) >= 2 * PLAUSIBLE_UV[0])


class Microvolts:
    """`sized` says that the layout was decided with a sample of the data, so nothing is left to find."""

    def __init__(self, layout: ChannelMap, sfreq: float, sized: bool) -> None:
        signal = layout.signal
        self._columns = None if len(signal) == len(layout.roles) else np.array(signal)
        self._factors, self._sfreq = np.take(layout.factors, signal), sfreq
        self._unitless = [] if sized else list(layout.unitless)  # columns of the input
        self._unsure = [signal.index(i) for i in self._unitless]  # the same, of the output
        self._watched = [] if sized else [signal.index(i) for i in layout.columns("eeg")][:8]
        self._seen: list[np.ndarray] = []
        self._count = 0

    def can_tell(self, raw: np.ndarray) -> bool:
        """Whether (n, every column) is enough to tell the unit by, if one is yet to be told."""
        if not self._unitless or len(raw) >= GUESS_S * self._sfreq:
            return True
        x = np.nan_to_num(raw[:, self._unitless].astype(float), posinf=0.0, neginf=0.0)
        return not x.any() or _plainly_microvolts(x)

    def __call__(self, raw: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """(n, every column) -> a new (n, len(ch_names)) float64, and anything to tell the user."""
        data = (raw if self._columns is None else raw.take(self._columns, axis=1)).astype(np.float64)
        notes = []
        # Zeros are the same in any unit.
        if self._unitless and (x := np.nan_to_num(data[:, self._unsure], posinf=0.0, neginf=0.0)).any():
            factor = 1.0 if _plainly_microvolts(x) else guess_factor(data[:, self._unsure])
            self._factors[self._unsure], self._unitless = factor, []
            notes += [f"No unit of voltage is stated; {guess_note(factor)}"] * (factor != 1)
        data *= self._factors
        if warning := self._check(data):
            notes.append(warning)
        return data, notes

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
        return size_warning(seen[:: max(1, len(seen) // 512)])


class Triggers:
    """A marker, such as "7", wherever a trigger column takes a new value other than 0."""

    def __init__(self, columns: list[int]) -> None:
        self._levels = dict.fromkeys(columns, 0.0)

    def __call__(self, raw: np.ndarray, timestamps: np.ndarray) -> list[Marker]:
        markers = []
        for column, level in self._levels.items():
            for row, value in enumerate(raw[:, column].tolist()):
                if value != level and math.isfinite(value):
                    level = self._levels[column] = value
                    if value:
                        text = str(int(value)) if value == int(value) else f"{value:g}"
                        markers.append((timestamps.item(row), text))
        return sorted(markers, key=lambda marker: marker[0]) if len(markers) > 1 else markers
