"""Takes a live chunk's columns apart: signal in µV, and markers from triggers."""

from __future__ import annotations

import math

import numpy as np

from rtclean.channels.roles import ChannelMap
from rtclean.channels.units import PLAUSIBLE_UV, guess_factor, guess_note, size_warning
from rtclean.core.chunk import Marker

GUESS_S = 0.25  # signal by which to tell an unstated unit, if it is not plainly µV
CHECK_S = 2.0  # signal by which to judge the size


class Microvolts:
    """`sized` says that the layout was decided with a sample of the data, so nothing is left to find."""

    def __init__(self, layout: ChannelMap, sfreq: float, sized: bool) -> None:
        signal = layout.signal
        self._columns = None if len(signal) == len(layout.roles) else np.array(signal)
        factors = np.take(layout.factors, signal)
        self._factors = None if (factors == 1).all() else factors
        self._sfreq = sfreq
        self.unsure = [] if sized else [signal.index(i) for i in layout.unitless]  # columns of the output
        self._watched = [] if sized else [signal.index(i) for i in layout.columns("eeg")][:8]
        self._seen: list[np.ndarray] = []
        self._count = 0

    def __call__(self, raw: np.ndarray) -> np.ndarray:
        """(n, every column) -> a new (n, len(ch_names)) float64."""
        data = (raw if self._columns is None else raw.take(self._columns, axis=1)).astype(np.float64)
        if self._factors is not None:
            data *= self._factors
        return data

    def settle(self, waiting: list[np.ndarray], hurry: bool) -> tuple[bool, str | None]:
        """Tell an unstated unit by the size of `waiting`, and convert it in place.

        Returns whether `waiting` may go on, and anything to tell the user.
        """
        x = np.concatenate(waiting)[:, self.unsure]
        finite = np.where(np.isfinite(x), x, 0.0)
        if not finite.any():  # zeros are the same in any unit
            return True, None
        plain = len(x) > 1 and np.median(np.abs(np.diff(finite, axis=0))) >= 2 * PLAUSIBLE_UV[0]
        if not (plain or hurry or len(x) >= GUESS_S * self._sfreq):
            return False, None
        factor = 1.0 if plain else guess_factor(x)
        columns, self.unsure = self.unsure, []
        if factor == 1:
            return True, None
        if self._factors is None:
            self._factors = np.ones(waiting[0].shape[1])
        self._factors[columns] = factor
        for data in waiting:
            data[:, columns] *= factor
        return True, f"No unit of voltage is stated; {guess_note(factor)}"

    def check(self, data: np.ndarray) -> str | None:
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
