"""A window on the running service, for the terminal and the dashboard."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtclean.service.monitoring.monitor import Monitor

HISTORY_S = 10.0
MOST_VALUES = 1_000_000  # samples times channels: very large streams get a shorter history
MOST_MARKERS = 256


class Recent(NamedTuple):
    """The same samples four ways, each (n, channels)."""

    end: int  # how many samples had gone out with the last of these
    timestamps: np.ndarray  # (n,)
    filtered: np.ndarray  # after the prefilter alone, µV
    cleaned: np.ndarray
    removed: np.ndarray
    faulty: np.ndarray


class DisplayBuffer:
    """The service adds batches that never change again, so a reader in any thread needs no lock."""

    def __init__(
        self, monitor: Monitor, name: str, source: str, sfreq: float, ch_names: Sequence[str], method: str
    ) -> None:
        self.monitor, self.method, self.sfreq, self.ch_names = monitor, method, sfreq, list(ch_names)
        monitor.about |= {"name": name, "source": source, "method": method}
        monitor.about |= {"sfreq": sfreq, "ch_names": self.ch_names}
        self._length = min(round(HISTORY_S * sfreq), MOST_VALUES // len(ch_names))
        self._markers: deque[tuple[float, str]] = deque(maxlen=MOST_MARKERS)
        none = np.empty((0, len(ch_names)), np.float32)
        self._batches = deque([Recent(0, np.empty(0), none, none, none, none.astype(bool))])

    def recent(self, since: int = 0) -> Recent:
        """The samples from number `since` on, as far as they are still kept, in float32."""
        batches = self._batches.copy()
        end = batches[-1].end
        start = min(max(since, end - self._length), end)
        wanted = [batch for batch in batches if batch.end > start] or [batches[-1]]
        skip = max(0, start - (wanted[0].end - len(wanted[0].timestamps)))
        _, *fields = zip(*wanted, strict=True)
        return Recent(end, *(np.concatenate(parts)[skip:] for parts in fields))

    def markers(self) -> list[tuple[float, str]]:
        """The latest markers as (stamp, text)."""
        return list(self._markers.copy())

    def add(self, timestamps: np.ndarray, *fields: np.ndarray) -> None:
        """The next samples: the remaining fields of `Recent`, in order."""
        end, (*signals, faulty) = self._batches[-1].end + len(timestamps), fields
        filtered, cleaned, removed = (x.astype(np.float32) for x in signals)
        if len(timestamps):
            self._batches.append(Recent(end, timestamps, filtered, cleaned, removed, faulty))
        while self._batches[0].end <= end - self._length:
            self._batches.popleft()

    def add_marker(self, stamp: float, text: str, stream: str = "") -> None:
        """One of the service's own marker stream, or of the other program's that is named."""
        if not text.startswith("rtclean:"):  # a change of state is no cue
            self.monitor.hear("markers", stream or f"{self.monitor.about['name']}-markers", text)
        if math.isfinite(stamp):
            self._markers.append((stamp, text))
