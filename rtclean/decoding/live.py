"""Runs a decoder on a live source and publishes what it decides."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rtclean import lsl
from rtclean.acquisition.stream import InputInfo, InputStream
from rtclean.channels.names import Channel
from rtclean.decoding.base import UNSURE, Decoder, label_of
from rtclean.decoding.quality import Quality
from rtclean.decoding.serial_out import SerialOut

EVERY_S = 0.125


class Windows:
    """Cuts a stream into windows that end every 125 ms of signal, however it is chunked.

    Missing samples keep their place as NaN, so that a lost packet does not shift a flicker's phase.
    """

    def __init__(self, sfreq: float, size: int, width: int) -> None:
        self._size, self._hop = size, EVERY_S * sfreq
        self._parts = [np.empty((0, 1 + width))]  # the stamp, then the channels
        self._seen = self._made = 0

    def skip(self, missed: int) -> None:
        self._parts = [self._latest(), np.full((min(missed, self._size), self._parts[0].shape[1]), np.nan)]

    def push(self, data: np.ndarray, timestamps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Gives the (size, width) samples and the (size,) stamps of each window that is now complete."""
        rows = np.column_stack((timestamps, data))
        while len(rows):
            room = self._size + round(self._made * self._hop) - self._seen
            part, rows = rows[:room], rows[room:]
            self._parts.append(part)
            self._seen += len(part)
            if len(part) == room:
                self._made += 1
                self._parts = [window := self._latest()]
                yield window[:, 1:], window[:, 0]

    def _latest(self) -> np.ndarray:
        return np.concatenate(self._parts)[-self._size :]


class Decisions:
    """The label stream and the score stream."""

    def __init__(self, name: str, origin: str, labels: Sequence[str], threshold: float) -> None:
        self.counts = Counter(dict.fromkeys((*labels, UNSURE), 0))
        self._labels, self._threshold = tuple(labels), threshold
        channels = [Channel(label, "Score") for label in labels]
        self._scores = lsl.signal_outlet(
            f"{name}-scores", "scores", 1 / EVERY_S, channels, type="Scores", origin=origin
        )
        self._markers = lsl.marker_outlet(name, "decisions", origin=origin, meta={"threshold": threshold})

    def publish(self, scores: np.ndarray, stamp: float) -> str:
        label = label_of(scores, self._labels, self._threshold)
        self._markers.push_sample([label], stamp)
        self._scores.push_sample(scores.tolist(), stamp)
        self.counts[label] += 1
        return label


def eeg_columns(info: InputInfo) -> list[int]:
    return [i for i, name in enumerate(info.ch_names) if name not in info.refs]


def run_decoder(
    feed: InputStream,
    info: InputInfo,
    decoder: Decoder,
    decisions: Decisions,
    port: SerialOut | None,
    quality: Quality | None,
    say: Callable[[str], object],
    stop: Callable[[], bool],
) -> None:
    """Until `stop()` or the source's end. The decoder is one for the source's `eeg_columns`."""
    columns = eeg_columns(info)
    windows = Windows(info.sfreq, decoder.size, len(columns))
    last, ended = None, False
    newest: tuple[int, float] | None = None  # the byte and the stamp of a decision, until it is sent
    while not ended and not stop():
        block = feed.read(0.0 if newest else 0.1)
        caught_up = True
        for event in block.events:
            if port and event.kind == "lost":
                port.halt()
                newest = None
            say(event.message)
            ended |= event.kind == "ended"
            if event.kind in ("gap", "reconnected"):
                windows.skip(event.missed if event.kind == "gap" else decoder.size)
        for window, timestamps in windows.push(block.data[:, columns], block.timestamps):
            scores = decoder.scores(window, quality.at(timestamps) if quality else None)
            label = decisions.publish(scores, float(timestamps[-1]))
            newest, caught_up = ((UNSURE, *decoder.labels).index(label), float(timestamps[-1])), False
            if label != last:
                say(f"-> {label}")
                last = label
        if newest and caught_up:  # of a backlog, only the last decision is a command
            if port:
                port.send(newest[0], lsl.local_clock() - newest[1])
            newest = None
        if port:
            port.report()
