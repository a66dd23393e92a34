"""Runs a decoder on a live source and publishes what it decides."""

import itertools
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from rtclean.channels.names import Channel
from rtclean.chunk import StampedMarker
from rtclean.decoding.base import UNSURE, Decision, Decoder, Reader, Removed, label_of
from rtclean.decoding.calibration import CalibratedDecoder, Calibration
from rtclean.decoding.flashes import FlashReader
from rtclean.decoding.quality import Quality
from rtclean.decoding.serial_out import SerialOut
from rtclean.decoding.settings import THRESHOLD, SsvepSettings
from rtclean.decoding.ssvep import SsvepDecoder
from rtclean.errors import UserError
from rtclean.sources import lsl
from rtclean.sources.stream import InputInfo, InputStream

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


class WindowReader:
    """A `Reader` that decides every 125 ms of signal."""

    rate = 1 / EVERY_S

    def __init__(
        self,
        decoder: Decoder,
        sfreq: float,
        width: int,
        threshold: float = THRESHOLD,
        removed: Removed | None = None,
    ) -> None:
        self._decoder, self._threshold, self._removed = decoder, threshold, removed
        self._windows = Windows(sfreq, decoder.size, width)
        self.labels = self.scored = decoder.labels

    def skip(self, missed: int) -> None:
        self._windows.skip(missed)

    def push(
        self, data: np.ndarray, timestamps: np.ndarray, markers: Sequence[StampedMarker] = ()
    ) -> Iterator[Decision]:
        for window, stamps in self._windows.push(data, timestamps):
            removed, end = self._removed(stamps) if self._removed else None, float(stamps[-1])
            scores = self._decoder.scores(window, removed)
            label = label_of(scores, self.labels, self._threshold)
            trouble = None if np.isnan(stamps).any() else self._decoder.trouble(window, removed)
            yield Decision(label, scores, end, end, trouble)

    def finish(self) -> Iterator[Decision]:
        return iter(())


class Decisions:
    """The label stream and the score stream."""

    def __init__(self, name: str, origin: str, reader: Reader, threshold: float) -> None:
        self.counts = Counter(dict.fromkeys((*reader.scored, UNSURE) if reader.rate else (), 0))
        channels = [Channel(label, "Score") for label in reader.scored]
        self._scores = lsl.signal_outlet(
            f"{name}-scores", "scores", reader.rate, channels, type="Scores", origin=origin
        )
        self._markers = lsl.marker_outlet(name, "decisions", origin=origin, meta={"threshold": threshold})

    def publish(self, decision: Decision) -> None:
        if decision.label is not None:
            self._markers.push_sample([decision.label], decision.stamp)
            self.counts[decision.label] += 1
        if decision.scores is not None:
            self._scores.push_sample(decision.scores.tolist(), decision.stamp)


def eeg_columns(info: InputInfo) -> list[int]:
    return [i for i, name in enumerate(info.ch_names) if name not in info.refs]


def make_reader(
    info: InputInfo,
    fitted: Calibration | SsvepSettings,
    threshold: float = THRESHOLD,
    discount: bool = False,
    rounds: int | None = None,
    grid: Sequence[str] | None = None,
) -> tuple[Reader, Decoder]:
    """For the `eeg_columns` of an open source. `rounds` and `grid` are the speller's."""
    eeg = [info.ch_names[i] for i in eeg_columns(info)]
    if isinstance(fitted, SsvepSettings):
        untrained = SsvepDecoder(info.sfreq, eeg, fitted)
        removed = Quality(info.name, eeg).at if discount else None
        return WindowReader(untrained, info.sfreq, len(eeg), threshold, removed), untrained
    decoder, removed = CalibratedDecoder(info.sfreq, eeg, fitted), None
    # Only the service knows of a dead channel that its method has filled from the others.
    if fitted.imputer and lsl.kind_of(info.source_id) == "clean":
        with suppress(UserError):
            removed = Quality(info.name, eeg).at
    if fitted.pipeline.settings.kind == "p300":
        return FlashReader(decoder, info.sfreq, threshold, removed, rounds, grid), decoder
    return WindowReader(decoder, info.sfreq, len(eeg), threshold, removed), decoder


def run_decoder(
    feed: InputStream,
    info: InputInfo,
    reader: Reader,
    publish: Callable[[Decision], object],
    port: SerialOut | None,
    say: Callable[[str], object],
    stop: Callable[[], bool],
) -> None:
    """Until `stop()` or the source's end. The reader is one for the source's `eeg_columns`."""
    columns, last, trouble, ended = eeg_columns(info), None, "", False
    newest: tuple[int, float] | None = None  # the byte of a decision and when it was due, until it is sent
    while not ended and not stop():
        chunk = feed.read(0.0 if newest else 0.1)
        caught_up = True
        for event in chunk.events:
            if port and event.kind == "lost":
                port.halt()
                newest = None
            say(event.message)
            ended |= event.kind == "ended"
            if event.kind in ("gap", "reconnected"):
                reader.skip(event.missed if event.kind == "gap" else sys.maxsize)
        decisions = reader.push(chunk.data[:, columns], chunk.timestamps, chunk.markers)
        for decision in itertools.chain(decisions, reader.finish() if ended else ()):
            publish(decision)
            if decision.notice:
                say(f"Warning: {decision.notice}")
            if decision.trouble not in (None, trouble):
                trouble = decision.trouble or ""
                say(f"Warning: {trouble}" if trouble else "Every channel has signal again.")
            if decision.label is not None:
                newest, caught_up = ((UNSURE, *reader.labels).index(decision.label), decision.due), False
                if decision.label != last or decision.scores is None:  # a symbol may be spelt twice
                    say(f"-> {decision.label}")
                last = decision.label
        if newest and caught_up:  # of a backlog, only the last decision is a command
            if port:
                port.send(newest[0], lsl.local_clock() - newest[1])
            newest = None
        if port:
            port.report()
