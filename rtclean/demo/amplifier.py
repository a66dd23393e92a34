"""Puts the simulated person on LSL, as an amplifier's program would."""

from __future__ import annotations

import os
import threading

from rtclean import lsl
from rtclean.channels import Channel
from rtclean.sources.feed import Feed


class Amplifier:
    """Starts sending when the service connects, so that nobody misses the first seconds."""

    def __init__(self) -> None:
        self.name = f"person-{os.getpid()}"  # two demos may run at once
        self._feed = Feed("sim")
        info = self._feed.open()
        channels = [Channel(*pair, "microvolts") for pair in zip(info.ch_names, info.kinds, strict=True)]
        self._markers = lsl.marker_outlet(f"{self.name}-markers", lsl.PLAY)
        self._signal = lsl.signal_outlet(self.name, lsl.PLAY, info.sfreq, channels)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._send, name="amplifier", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()
        self._feed.close()
        del self._signal, self._markers

    def _send(self) -> None:
        while not (self._signal.have_consumers() or self._stopping.wait(0.02)):
            pass
        unsent: list[tuple[float, str]] = []
        while not self._stopping.is_set():
            block = self._feed.read(0.1)
            self._signal.push_chunk(block.data, block.stamps.tolist())
            unsent += block.markers
            while unsent and self._markers.have_consumers():
                stamp, text = unsent.pop(0)
                self._markers.push_sample([text], stamp)
