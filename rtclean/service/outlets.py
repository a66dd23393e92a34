"""Where the service's output goes: three LSL streams, and the recording if there is one."""

from __future__ import annotations

import time

import numpy as np

from rtclean import lsl
from rtclean.acquisition.stream import InputInfo
from rtclean.channels.names import Channel
from rtclean.cleaner import Cleaned, Cleaner
from rtclean.monitoring.display import DisplayBuffer, Recent
from rtclean.service.recorder import Recorder

# LSL cannot say whether everything has been sent, and an inlet without recovery loses whatever it has
# not pulled when the outlet closes.
LINGER_S = 1.0


class Outlets:
    """`name`, `name-quality` and `name-markers`."""

    def __init__(
        self, view: DisplayBuffer, info: InputInfo, cleaner: Cleaner, recorder: Recorder | None
    ) -> None:
        name, sfreq, origin = view.name, info.sfreq, info.source_id
        meta = {
            "method": cleaner.method,
            "delay_ms": round(1000 * cleaner.delay, 3),
            "source": info.name,
            "refs": ",".join(info.refs),
        }
        eeg = [Channel(label, "EEG", "microvolts") for label in cleaner.out_names]
        shares = [Channel(label, "Quality", "fraction") for label in cleaner.out_names]
        self._view, self._recorder = view, recorder
        # The cleaned stream comes last, so that whoever finds it can find the others.
        self._markers = lsl.marker_outlet(f"{name}-markers", origin=origin)
        self._quality = lsl.signal_outlet(
            f"{name}-quality", "quality", sfreq, shares, type="Quality", origin=origin, meta=meta
        )
        self._clean = lsl.signal_outlet(name, "clean", sfreq, eeg, origin=origin, meta=meta)
        self.source_id: str = self._clean.get_info().source_id()
        if recorder:
            self._raw_track = recorder.declare(info.name, "raw", sfreq, info.channels, origin)
            self._clean_track = recorder.declare(name, "clean", sfreq, eeg, self.source_id, meta)
            self._marker_track = recorder.declare(f"{name}-markers", "markers")

    def push(self, cleaned: Cleaned, timestamps: np.ndarray) -> float:
        """Publish, and return the time on the LSL clock at which the cleaned data had gone."""
        times = timestamps.tolist() if len(timestamps) > 1 else timestamps.item()
        self._clean.push_chunk(cleaned.data, times)
        sent = lsl.local_clock()
        if self._quality.have_consumers():
            self._quality.push_chunk(cleaned.removed, times)
        return sent

    def mark(self, stamp: float, text: str) -> None:
        self._markers.push_sample([text], stamp)
        self._view.add_marker(stamp, text)
        if self._recorder:
            self._recorder.mark(self._marker_track, stamp, text)

    def record_raw(self, data: np.ndarray, timestamps: np.ndarray) -> None:
        if self._recorder:
            self._recorder.push(self._raw_track, data, timestamps)

    def record_cleaned(self, batch: Recent) -> None:
        if self._recorder:
            self._recorder.push(self._clean_track, batch.cleaned, batch.timestamps)

    def close(self) -> None:
        """Give consumers time to take the last samples, then withdraw the streams."""
        deadline = time.monotonic() + LINGER_S
        while time.monotonic() < deadline and self._have_consumers():
            time.sleep(0.02)
        del self._clean, self._quality, self._markers  # pylsl closes an outlet with its last reference

    def _have_consumers(self) -> bool:
        return any(outlet.have_consumers() for outlet in (self._clean, self._quality, self._markers))
