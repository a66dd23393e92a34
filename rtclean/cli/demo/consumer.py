"""Stands in for the user's own program, and keeps score of what cleaning does for it."""

import threading
from typing import Any

import numpy as np
import pylsl

from rtclean.decoding.ssvep import SsvepDecoder, SsvepSettings
from rtclean.service.monitoring.histogram import Histogram
from rtclean.service.monitoring.stats import DisplayBuffer, Recent
from rtclean.sources import lsl
from rtclean.sources.simulation.subject import FREQS

WINDOW_S = 2.0
DECIDE_EVERY_S = 0.5
ARTIFACT_SHARE = 0.3  # the removed share above which a moment counts as an artifact
MIN_APART_S = 0.3  # artifacts closer than this are one


def in_artifact(recent: Recent) -> np.ndarray:
    """(n_samples,), True where the cleaner is at work on some channel."""
    return recent.removed.max(axis=1) > ARTIFACT_SHARE


class Consumer:
    """Times the cleaned stream through an ordinary inlet, and compares `view` before and after cleaning."""

    def __init__(self, view: DisplayBuffer, source_id: str) -> None:
        self.view, self._source_id = view, source_id
        self.ages = Histogram()
        self.n_artifacts = self._n_seen = self._n_values = self._n_decisions = 0
        self._last_artifact_at = -np.inf
        self._squares = np.zeros(2)  # summed during artifacts, before and after cleaning
        self._n_right = np.zeros(2)  # decisions, before and after cleaning
        settings = SsvepSettings.model_validate({"freqs": FREQS, "window": WINDOW_S})
        self._decoder = SsvepDecoder(view.sfreq, view.ch_names, settings)
        self._stopping = threading.Event()
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._read, self._score)]
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def artifact_rms(self) -> np.ndarray:
        """In µV, before and after cleaning."""
        return np.sqrt(self._squares / max(self._n_values, 1))

    def accuracy(self) -> dict[str, Any]:
        """The SSVEP decoder's, in the form that the dashboard takes."""
        n = self._n_decisions
        raw, cleaned = (self._n_right / n).tolist() if n else (None, None)
        return {"raw": raw, "cleaned": cleaned, "decisions": n, "chance": 1 / len(FREQS)}

    def _read(self) -> None:
        while not (found := pylsl.resolve_byprop("source_id", self._source_id, timeout=1.0)):
            if self._stopping.is_set():
                return
        inlet = pylsl.StreamInlet(found[0], max_buflen=lsl.BUFFER_S)
        while not self._stopping.is_set():
            _, timestamps = inlet.pull_chunk(0.1, min_samples=1, as_numpy=True)
            self.ages.add(lsl.local_clock() - timestamps)

    def _score(self) -> None:
        while not self._stopping.wait(DECIDE_EVERY_S):
            new = self.view.recent(self._n_seen)
            self._n_seen = new.end
            self._measure_artifacts(new)
            self._decide(self.view.recent(new.end - self._decoder.size))

    def _measure_artifacts(self, new: Recent) -> None:
        during = in_artifact(new)
        if during.any():
            timestamps = new.timestamps[during]
            self.n_artifacts += int((np.diff(timestamps, prepend=self._last_artifact_at) > MIN_APART_S).sum())
            self._last_artifact_at = timestamps[-1]
            self._squares += [np.square(x[during]).sum() for x in (new.filtered, new.cleaned)]
            self._n_values += new.cleaned[during].size

    def _decide(self, recent: Recent) -> None:
        size, labels = self._decoder.size, self._decoder.labels
        cues = [(timestamp, text) for timestamp, text in self.view.markers() if text in labels]
        if not cues or len(recent.timestamps) < size:
            return
        cued_at, target = cues[-1]
        if recent.timestamps[-size] >= cued_at:  # the whole window is on one target
            windows = recent.filtered[-size:], recent.cleaned[-size:]
            scores = [self._decoder.scores(window.astype(float)) for window in windows]
            self._n_right += np.argmax(scores, axis=1) == labels.index(target)
            self._n_decisions += 1
