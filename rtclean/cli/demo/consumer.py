"""Stands in for the user's own program, and keeps score of what cleaning does for it."""

import threading
from typing import Any

import numpy as np
import pylsl

from rtclean.decoding.ssvep import SsvepDecoder, SsvepSettings
from rtclean.service.monitoring.display import DisplayBuffer, Recent
from rtclean.service.monitoring.histogram import Histogram
from rtclean.sources import lsl
from rtclean.sources.simulation.subject import FREQS

WINDOW_S, DECIDE_EVERY_S = 2.0, 0.5
ARTIFACT = 0.3  # the removed share above which a moment counts as an artifact
APART_S = 0.3  # artifacts closer than this are one


def in_artifact(recent: Recent) -> np.ndarray:
    """(n,), True where the cleaner is at work on some channel."""
    return recent.removed.max(axis=1) > ARTIFACT


class Score:
    """Compares the signal before and after cleaning."""

    def __init__(self, view: DisplayBuffer) -> None:
        self._view = view
        settings = SsvepSettings.model_validate({"freqs": FREQS, "window": WINDOW_S})
        self._decoder = SsvepDecoder(view.sfreq, view.ch_names, settings)
        self._seen, self._last_artifact = 0, -np.inf
        self._squares, self._values = np.zeros(2), 0  # before and after, during artifacts
        self._right, self._decisions = np.zeros(2), 0
        self.artifacts = 0
        self.target = ""

    def update(self) -> None:
        self._measure(self._view.recent(self._seen))
        self._decide(self._view.recent(self._seen - self._decoder.size))

    def sizes(self) -> tuple[float, float]:
        """RMS in µV during artifacts, before and after."""
        before, after = np.sqrt(self._squares / max(self._values, 1))
        return before, after

    def accuracy(self) -> dict[str, Any]:
        """The SSVEP decoder's, in the form that the dashboard takes."""
        n = self._decisions
        raw, cleaned = (self._right / n).tolist() if n else (None, None)
        return {"raw": raw, "cleaned": cleaned, "decisions": n, "chance": 1 / len(FREQS)}

    def _measure(self, new: Recent) -> None:
        self._seen, during = new.end, in_artifact(new)
        if during.any():
            timestamps = new.timestamps[during]
            self.artifacts += int((np.diff(timestamps, prepend=self._last_artifact) > APART_S).sum())
            self._last_artifact = timestamps[-1]
            self._squares += [np.square(x[during]).sum() for x in (new.filtered, new.cleaned)]
            self._values += new.cleaned[during].size

    def _decide(self, recent: Recent) -> None:
        size = self._decoder.size
        targets = [marker for marker in self._view.markers() if marker[1] in self._decoder.labels]
        if not targets:
            return
        since, self.target = targets[-1]
        if len(recent.timestamps) >= size and recent.timestamps[-size] >= since:  # all of it on one target
            choices = [
                self._decoder.scores(x[-size:].astype(float)) for x in (recent.filtered, recent.cleaned)
            ]
            self._right += np.argmax(choices, axis=1) == self._decoder.labels.index(self.target)
            self._decisions += 1


class Consumer:
    """Reads the cleaned stream through an ordinary inlet, and notes how old each sample is on arrival."""

    def __init__(self, view: DisplayBuffer, source_id: str) -> None:
        self.score, self.ages, self.received = Score(view), Histogram(), 0
        self._source_id = source_id
        self._stopping = threading.Event()
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._read, self._judge)]
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def _read(self) -> None:
        found: list[pylsl.StreamInfo] = []
        while not found:
            if self._stopping.is_set():
                return
            found = pylsl.resolve_byprop("source_id", self._source_id, timeout=1.0)
        inlet = pylsl.StreamInlet(found[0], max_buflen=lsl.BUFFER_S)
        while not self._stopping.is_set():
            _, timestamps = inlet.pull_chunk(0.1, min_samples=1, as_numpy=True)
            self.ages.add(lsl.local_clock() - timestamps)
            self.received += len(timestamps)

    def _judge(self) -> None:
        while not self._stopping.wait(DECIDE_EVERY_S):
            self.score.update()
