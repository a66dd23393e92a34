"""What the markers say the person was doing, and how well that can be read from a signal."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rtclean.core.errors import UserError, validated
from rtclean.decoding.settings import SsvepSettings, pipeline_settings
from rtclean.decoding.ssvep import snr_ssvep, visual_channels
from rtclean.decoding.trials import Trial, find_trials, frequency_labels, frequency_of, marked_frequencies
from rtclean.decoding.validation import Accuracy, marked_accuracy
from rtclean.evaluation.scene import EvaluationSignal

TOUCHED = 0.25  # a second with this share of artifact counts as one in an artifact

Snr = dict[str, dict[str, float | None]]  # frequency -> "during" and "between" -> SNR_SSVEP


class Task:
    """SSVEP if flicker frequencies are given or marked, and otherwise imagery.

    `classes` maps each chosen marker's text to its label. Raises UserError if there is nothing to decode.
    """

    def __init__(self, scene: EvaluationSignal, freqs: Sequence[str], classes: Mapping[str, str]) -> None:
        self._scene, self._classes, markers = scene, dict(classes), scene.eeg.markers
        if not markers:
            raise UserError("The recording has no markers.")
        # A number that is only chosen, not given as a label, may be an event code.
        renamed = [(0, label) for text, label in classes.items() if text != label]
        named = marked_frequencies(renamed if classes else markers)
        self.freqs = validated(SsvepSettings, {"freqs": freqs}).freqs if freqs else ()
        if not self.freqs and len(named) >= 2:
            self.freqs = tuple(named)
        if self.freqs:
            labels = {text: f"{frequency_of(label) or 0:g}" for text, label in classes.items()}
            self._classes = labels or frequency_labels(markers, self.freqs)
        self.uncleaned = self.accuracy(scene.before)
        self._seconds = self._flicker_seconds() if self.freqs else {}

    def describe(self) -> dict[str, Any]:
        found = self.uncleaned
        return {
            "kind": "ssvep" if self.freqs else "imagery",
            "classes": [f"{freq:g} Hz" for freq in self.freqs]
            or sorted({*self._classes.values()} or {trial.label for trial in self._every_trial()}),
            "decoder": found.decoder,
            "validation": found.scheme,
            "trials": found.trials,
            "chance_percent": found.chance,
            "luck_percent": found.chance_threshold,
        }

    def accuracy(self, x: np.ndarray) -> Accuracy:
        scene = self._scene
        return marked_accuracy(x, scene.sfreq, scene.channels, scene.eeg.markers, self.freqs, self._classes)

    def snr(self, x: np.ndarray) -> Snr | None:
        """The mean over the occipital channels, at each frequency while it is being watched."""
        if not self.freqs:
            return None
        channels = self._scene.channels
        x = x[:, [channels.index(name) for name in visual_channels(channels)]]
        return {
            f"{freq:g}": {
                when: float(snr_ssvep(np.vstack([x[s] for s in seconds]), self._scene.sfreq, freq).mean())
                if seconds
                else None
                for when, seconds in groups.items()
            }
            for freq, groups in self._seconds.items()
        }

    def _every_trial(self) -> list[Trial]:
        """Those of imagery that are long enough to be decoded."""
        scene, timing = self._scene, pipeline_settings("imagery")
        trials = find_trials(scene.eeg.markers, len(scene.before), scene.sfreq, timing.start, timing.end)
        return [trial for trial in trials if trial.stop - trial.start >= round(timing.window * scene.sfreq)]

    def _flicker_seconds(self) -> dict[float, dict[str, list[slice]]]:
        scene, timing = self._scene, pipeline_settings("ssvep", freqs=self.freqs)
        size, found = round(scene.sfreq), {}
        trials = find_trials(
            scene.eeg.markers, len(scene.before), scene.sfreq, timing.start, timing.end, self._classes
        )
        for freq in self.freqs:
            seconds = [
                slice(at, at + size)
                for trial in trials
                if trial.label == f"{freq:g}"
                for at in range(trial.start, trial.stop - size + 1, size)
            ]
            found[freq] = {
                "during": [s for s in seconds if scene.artifacts[s].mean() >= TOUCHED],
                "between": [s for s in seconds if not scene.artifacts[s].any()],
            }
        return found
