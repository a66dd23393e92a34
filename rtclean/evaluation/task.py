"""What the markers say the person was doing, and how well that can be read from a signal."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from rtclean.decoding.scores import Accuracy, FlashAccuracy
from rtclean.decoding.settings import SsvepSettings, pipeline_settings
from rtclean.decoding.speller import LABELS, Grid, find_flashes, flash_classes, has_flashes
from rtclean.decoding.ssvep import snr_ssvep, visual_channels
from rtclean.decoding.trials import (
    REST,
    Markers,
    cues,
    describe_markers,
    frequency_labels,
    frequency_of,
    marked_frequencies,
)
from rtclean.decoding.validation import flash_accuracy, marked_accuracy, marked_trials
from rtclean.errors import UserError, validated
from rtclean.evaluation.scene import Scene
from rtclean.evaluation.sources import ARTIFACT_MARKER

TOUCHED = 0.25  # a second with this share of artifact counts as one in an artifact
FLASHES_APART_S = 2.0  # cues that come faster than this are no imagery trials

Snr = dict[str, dict[str, float | None]]  # frequency -> "during" and "between" -> SNR_SSVEP


class Decoded(NamedTuple):
    accuracy_percent: float | None
    auc: float | None
    hits: np.ndarray  # for each trial; their mean is the score


class Task:
    """SSVEP if flicker frequencies are given or marked, P300 if flashes are, and otherwise imagery.

    `classes` maps each chosen marker's text to its label. Raises UserError if there is nothing to score.
    """

    def __init__(self, scene: Scene, freqs: Sequence[str], classes: Mapping[str, str]) -> None:
        self._scene, self._classes = scene, dict(classes)
        # A block of artifacts is no class: the better the cleaning, the worse it would be decoded.
        self._markers = markers = [
            (at, REST if text.startswith(ARTIFACT_MARKER) and text not in classes else text)
            for at, text in scene.eeg.markers
        ]
        if not markers:
            raise UserError("The recording has no markers.")
        if not (classes or freqs or has_flashes(markers)) and {text for _, text in cues(markers)} <= {REST}:
            raise UserError("No marker starts a trial.")
        self.freqs = (
            validated(SsvepSettings, {"freqs": freqs}).freqs if freqs else _flickers(markers, classes)
        )
        self.kind = (
            "ssvep" if self.freqs else "p300" if _flashing(markers, classes, scene.sfreq) else "imagery"
        )
        if self.freqs:
            labels = {text: f"{frequency_of(label) or 0:g}" for text, label in classes.items()}
            self._classes = labels or frequency_labels(markers, self.freqs)
        self._seconds = self._flicker_seconds() if self.freqs else {}
        self.watching = np.zeros(len(scene.before), bool)  # a flicker
        for seconds in self._seconds.values():
            for second in seconds:
                self.watching[second] = True
        # With one flicker there is nothing to choose between, but its SNR is still measured.
        self._uncleaned = (
            None if sum(map(bool, self._seconds.values())) == 1 else self._accuracy(scene.before)
        )

    def describe(self) -> dict[str, Any]:
        about: dict[str, Any] = {"kind": self.kind}
        if not (found := self._uncleaned):
            about["classes"] = [f"{freq:g} Hz" for freq, seconds in self._seconds.items() if seconds]
            return about | dict.fromkeys(
                ("decoder", "validation", "trials", "chance_percent", "luck_percent")
            )
        luck = 100 * found.auc_threshold if isinstance(found, FlashAccuracy) else found.chance_threshold
        return about | {
            "classes": [f"{freq:g} Hz" for freq in self.freqs] or list(found.labels),
            "decoder": found.decoder,
            "validation": found.scheme,
            "trials": found.trials,
            "chance_percent": found.score_by_chance,
            "luck_percent": luck,
        }

    def decode(self, x: np.ndarray) -> Decoded | None:
        if not self._uncleaned:
            return None
        try:
            found = self._uncleaned if x is self._scene.before else self._accuracy(x)
        except UserError:  # the method left nothing to fit on
            guess = self._uncleaned.score_by_chance
            hits = np.full(self._uncleaned.trials, guess / 100)
            return Decoded(None, 0.5, hits) if self.kind == "p300" else Decoded(guess, None, hits)
        if not isinstance(found, FlashAccuracy):
            return Decoded(found.percent, None, found.by_trial)
        # DeLong's placements: for each target, the share of the other flashes that it scores above.
        others = np.sort(found.odds[~found.targets])
        return Decoded(None, found.auc, np.searchsorted(others, found.odds[found.targets]) / len(others))

    def snr(self, x: np.ndarray) -> Snr | None:
        """The mean over the occipital channels, at each frequency while it is being watched."""
        if not self.freqs:
            return None
        x, found, result = x[:, self._visual()], self._scene.artifacts, {}
        for freq, seconds in self._seconds.items():
            groups = {
                "during": [x[s] for s in seconds if found[s].mean() >= TOUCHED],
                "between": [x[s] for s in seconds if not found[s].any()],
            }
            result[f"{freq:g}"] = {
                when: float(snr_ssvep(np.vstack(parts), self._scene.sfreq, freq).mean()) if parts else None
                for when, parts in groups.items()
            }
        return result

    def flicker_channel(self) -> int:
        """The occipital channel on which the flickers are clearest before cleaning."""
        visual, scene = self._visual(), self._scene
        snrs = [
            snr_ssvep(np.vstack([scene.before[s][:, visual] for s in seconds]), scene.sfreq, freq)
            for freq, seconds in self._seconds.items()
            if seconds
        ]
        return visual[int(np.sum(snrs, axis=0).argmax())]

    def response(self, x: np.ndarray) -> np.ndarray | None:
        """(samples, channels) in µV: the mean epoch after a target, less that after the other flashes."""
        if self.kind != "p300":
            return None
        settings = pipeline_settings("p300")
        size = round(settings.window * self._scene.sfreq)
        flashes = find_flashes(
            self._markers, flash_classes(self._markers, self._classes), Grid(settings.grid)
        )
        starts = ([f.at for f in flashes if f.label == label and f.at + size <= len(x)] for label in LABELS)
        other, target = (sum(x[at : at + size] for at in each) / len(each) for each in starts)
        return np.asarray(target - other)

    def _accuracy(self, x: np.ndarray) -> Accuracy:
        given = x, self._scene.sfreq, self._scene.channels, self._markers
        if self.kind == "p300":
            return flash_accuracy(*given, self._classes)
        return marked_accuracy(*given, self.freqs, self._classes)

    def _visual(self) -> list[int]:
        return [self._scene.channels.index(name) for name in visual_channels(self._scene.channels)]

    def _flicker_seconds(self) -> dict[float, list[slice]]:
        scene, size = self._scene, round(self._scene.sfreq)
        trials = marked_trials(len(scene.before), scene.sfreq, self._markers, self.freqs, self._classes)
        if not trials:
            raise UserError(
                f"No marker names one of {', '.join(f'{freq:g}' for freq in self.freqs)} Hz and starts a "
                f"trial that is long enough. Markers found: {describe_markers(scene.eeg.markers)}."
            )
        if max(self.freqs) >= scene.sfreq / 2:
            raise UserError(
                f"A flicker of {max(self.freqs):g} Hz cannot be seen at a rate of {scene.sfreq:g} Hz."
            )
        return {
            freq: [
                slice(at, at + size)
                for trial in trials
                if trial.label == f"{freq:g}"
                for at in range(trial.start, trial.stop - size + 1, size)
            ]
            for freq in self.freqs
        }


def _flickers(markers: Markers, classes: Mapping[str, str]) -> tuple[float, ...]:
    """A number that is only chosen may be an event code, and so may a single one among other cues."""
    given = [(0, label) for text, label in classes.items() if text != label] if classes else cues(markers)
    named = marked_frequencies(given)
    alone = all(frequency_of(text) or text in (REST, "0") for _, text in given)
    return tuple(named) if len(named) >= 2 or alone else ()


def _flashing(markers: Markers, classes: Mapping[str, str], sfreq: float) -> bool:
    """Whether the markers are named as flashes, or are a rare and a common one in quick succession."""
    if has_flashes([(0, label) for label in classes.values()] or markers):
        return True
    times = sorted(at for at, text in cues(markers) if not classes or text in classes)
    with suppress(UserError):
        return (
            len(times) > 2
            and bool(flash_classes(markers, classes))
            and bool(np.median(np.diff(times)) < FLASHES_APART_S * sfreq)
        )
    return False
