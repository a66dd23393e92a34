"""The service's three LSL streams."""

import time

import numpy as np

from rtclean.channels.names import Channel
from rtclean.chunk import Chunk
from rtclean.cleaner import Cleaner
from rtclean.service.monitoring.monitor import Monitor
from rtclean.sources import lsl
from rtclean.sources.stream import InputInfo

# LSL cannot say whether everything has been sent, and an inlet without recovery loses whatever it has
# not pulled when the outlet closes.
LINGER_S = 1.0


class Outlets:
    """`name`, `name-quality` and `name-markers`."""

    def __init__(self, name: str, info: InputInfo, cleaner: Cleaner, monitor: Monitor) -> None:
        self._monitor = monitor
        sfreq, origin = info.sfreq, info.source_id
        self.meta = meta = {
            **cleaner.provenance.after(info.provenance).description(),
            "delay_ms": round(1000 * cleaner.delay, 3),
            "source": info.name,
        }
        self.channels = [Channel(ch, "EEG", "microvolts") for ch in cleaner.out_names]
        self.quality_channels = shares = [Channel(ch, "Quality", "fraction") for ch in cleaner.out_names]
        # The cleaned stream comes last, so that whoever finds it can find the others.
        self._markers = lsl.marker_outlet(f"{name}-markers", origin=origin)
        self._quality = lsl.signal_outlet(
            f"{name}-quality", "quality", sfreq, shares, type="Quality", origin=origin, meta=meta
        )
        self._clean = lsl.signal_outlet(name, "clean", sfreq, self.channels, origin=origin, meta=meta)
        self._all = [self._clean, self._quality, self._markers]
        self.uids = {outlet.get_info().uid() for outlet in self._all}
        self.uid: str = self._clean.get_info().uid()
        self.source_id: str = self._clean.get_info().source_id()

    def push(self, chunk: Chunk, quality: np.ndarray) -> None:
        times = chunk.timestamps.tolist() if len(chunk.timestamps) > 1 else chunk.timestamps.item()
        self._clean.push_chunk(chunk.data, times)
        if self._quality.have_consumers():
            self._monitor.contain("The quality outlet", self._quality.push_chunk, quality, times)

    def mark(self, timestamp: float, text: str) -> None:
        self._markers.push_sample([text], timestamp)

    def close(self) -> None:
        """Give consumers time to take the last samples, then withdraw the streams."""
        deadline = time.monotonic() + LINGER_S
        while time.monotonic() < deadline and any(outlet.have_consumers() for outlet in self._all):
            time.sleep(0.02)
        del self._all, self._clean, self._quality, self._markers  # pylsl closes on the last reference
