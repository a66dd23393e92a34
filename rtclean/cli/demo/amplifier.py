"""Puts the simulated person on LSL, as an amplifier's program would."""

import os
import threading
from contextlib import closing

from rtclean.sources.player import Player
from rtclean.sources.settings import SourceSettings
from rtclean.sources.stream import InputStream


class Amplifier:
    """Starts sending when the service connects, so that nobody misses the first seconds."""

    def __init__(self, sfreq: float | None) -> None:
        self.name = f"person-{os.getpid()}"  # two demos may run at once
        feed = InputStream("sim", SourceSettings(sfreq=sfreq))
        player = Player(feed, feed.open(), self.name)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._send, args=(feed, player), name="amplifier", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()

    def _send(self, feed: InputStream, player: Player) -> None:
        with closing(feed):
            player.wait_for_reader(self._stopping.is_set)
            player.play(None, self._stopping.is_set, lambda _: None)
