"""Publishes a recording, or the simulated person, as an amplifier's program would."""

import math
import time
from collections.abc import Callable

from rtclean.sources import lsl
from rtclean.sources.stream import InputInfo, InputStream

POLL_S = 0.1
LINGER_S = 0.5  # liblsl drops what it has not yet sent when an outlet closes


class Player:
    """The streams `name` and `name-markers`, from an InputStream that has been opened and gave `info`."""

    def __init__(self, feed: InputStream, info: InputInfo, name: str) -> None:
        self._feed = feed
        self._sfreq = info.sfreq
        # Markers first, so that whoever finds the signal finds them too.
        self._markers = lsl.marker_outlet(f"{name}-markers", lsl.PLAY, origin=info.source_id)
        meta = info.provenance.description() if info.provenance else {}
        self._signal = lsl.signal_outlet(
            name, lsl.PLAY, info.sfreq, info.channels, origin=info.source_id, meta=meta
        )
        self.sent = 0

    def wait_for_reader(self, stopped: Callable[[], object]) -> None:
        """LSL keeps nothing for a reader that is not there yet."""
        while not (stopped() or self._signal.wait_for_consumers(POLL_S)):
            pass
        self._markers.wait_for_consumers(1.0)

    def play(self, duration: float | None, stopped: Callable[[], object], say: Callable[[str], None]) -> None:
        """Until the source ends, `duration` seconds of it have gone out, or `stopped()` is true."""
        limit = round(duration * self._sfreq) if duration else math.inf
        ended = False
        while not (ended or self.sent >= limit or stopped()):
            data, timestamps, markers, events = self._feed.read(POLL_S)
            n = int(min(len(timestamps), limit - self.sent))
            if n:
                self._signal.push_chunk(data[:n], timestamps[:n].tolist())
                self.sent += n
            for stamp, text in markers:
                if n == len(timestamps) or stamp < timestamps[n]:
                    self._markers.push_sample([text], stamp)
            for event in events:
                say(event.message)
            ended = any(event.kind == "ended" for event in events)
        if self._signal.have_consumers():
            time.sleep(LINGER_S)
