"""How much a cleaner took out of each sample that a decoder reads."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeout

from rtclean.decoding.base import columns_of
from rtclean.errors import UserError
from rtclean.sources import lsl
from rtclean.sources.drivers.lsl import RemoteClock

WAIT_S = 5.0
STALE_S = 0.25  # a sample with no figure this close to it counts as untouched
KEPT_S = 60.0  # longer than any window, or than a flash's marker can be late


class Quality:
    """The latest values of a quality stream, found by their timestamps."""

    def __init__(self, n_channels: int) -> None:
        self._stamps = np.empty(0)
        self._removed = np.empty((0, n_channels))

    def add(self, removed: np.ndarray, stamps: np.ndarray) -> None:
        self._stamps = np.append(self._stamps, stamps)
        self._removed = np.vstack((self._removed, removed))
        self._forget(before=self._stamps[-1] - KEPT_S)

    def at(self, stamps: np.ndarray) -> np.ndarray:
        """The share removed at each of a window's stamps, (samples, channels). Earlier ones are forgotten."""
        self._forget(before=float(np.nanmin(stamps)) - STALE_S)
        if not len(self._stamps):
            return np.zeros((len(stamps), self._removed.shape[1]))
        nearest = np.searchsorted((self._stamps[1:] + self._stamps[:-1]) / 2, stamps)
        return self._removed[nearest] * (np.abs(self._stamps[nearest] - stamps) < STALE_S)[:, None]

    def _forget(self, before: float) -> None:
        first = np.searchsorted(self._stamps, before)
        self._stamps, self._removed = self._stamps[first:], self._removed[first:]


class LiveQuality(Quality):
    """Follows the service's quality stream. It never waits: a decision goes out with what has arrived."""

    def __init__(self, source_name: str, ch_names: Sequence[str]) -> None:
        super().__init__(len(ch_names))
        name = f"{source_name}-quality"
        found = [stream for stream in lsl.find_streams() if stream.name == name]
        if not found:
            found = [stream for stream in lsl.find_streams(WAIT_S) if stream.name == name]
        if len(found) != 1 or not found[0].numeric:
            raise UserError(
                f"Needed one LSL stream of numbers named {name!r}, and found "
                f"{'; '.join(map(str, found)) or 'none'}. `rtclean run` publishes it beside the cleaned "
                "stream, so decode that one."
            )
        # liblsl reattaches this inlet by itself when the cleaner is restarted.
        self._inlet = pylsl.StreamInlet(found[0].handle, max_buflen=lsl.BUFFER_S, as_numpy=True)
        try:
            self._inlet.open_stream(WAIT_S)
            names = [channel.name for channel in lsl.read_channels(self._inlet.info(WAIT_S))]
        except (LslTimeout, LostError):
            raise UserError(f"The LSL stream {found[0]} does not answer.") from None
        self._columns = columns_of(ch_names, names) if any(names) else list(range(len(names)))
        if len(self._columns) != len(ch_names):
            raise UserError(f"{name!r} has {len(names)} channels, and {source_name!r} has {len(ch_names)}.")
        self._clock = RemoteClock(self._inlet, found[0].host)

    def at(self, stamps: np.ndarray) -> np.ndarray:
        with suppress(LostError):  # decisions go on, as if nothing were removed
            while self._inlet.samples_available():
                removed, sent = self._inlet.pull_chunk(0.0)
                if not len(sent):
                    break
                self.add(removed[:, self._columns], sent + self._clock.offset(sent[-1]))
        return super().at(stamps)
