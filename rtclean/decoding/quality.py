"""Follows the stream on which a cleaner says how much it is removing."""

from collections.abc import Sequence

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


class Quality:
    """Never waits for the stream: a decision goes out on time with whatever has arrived."""

    def __init__(self, source_name: str, ch_names: Sequence[str]) -> None:
        name = f"{source_name}-quality"
        found = [s for s in lsl.find_streams() if s.name == name]
        found = found or [s for s in lsl.find_streams(WAIT_S) if s.name == name]
        if len(found) != 1 or not found[0].numeric:
            raise UserError(
                f"--discount needs one LSL stream of numbers named {name!r}, and found "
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
        self._stamps, self._removed = np.empty(0), np.empty((0, len(ch_names)))

    def at(self, stamps: np.ndarray) -> np.ndarray:
        """The share removed at each of a window's stamps, (samples, channels)."""
        self._catch_up(float(np.nanmin(stamps)) - STALE_S)
        if not len(self._stamps):
            return np.zeros((len(stamps), len(self._columns)))
        nearest = np.searchsorted((self._stamps[1:] + self._stamps[:-1]) / 2, stamps)
        return self._removed[nearest] * (np.abs(self._stamps[nearest] - stamps) < STALE_S)[:, None]

    def _catch_up(self, oldest: float) -> None:
        try:
            while self._inlet.samples_available():
                removed, stamps = self._inlet.pull_chunk(0.0)
                if not len(stamps):
                    break
                self._stamps = np.append(self._stamps, stamps + self._clock.offset(stamps[-1]))
                self._removed = np.vstack((self._removed, removed[:, self._columns]))
        except LostError:
            pass  # decisions go on, with nothing discounted
        wanted = self._stamps >= oldest
        self._stamps, self._removed = self._stamps[wanted], self._removed[wanted]
