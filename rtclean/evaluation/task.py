"""What the markers say the person was doing, and how well that can be read from a signal."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rtclean.decoding.dataset import collect
from rtclean.decoding.scores import Accuracy, FlashAccuracy
from rtclean.decoding.settings import SsvepSettings, pipeline_settings
from rtclean.decoding.speller import OTHER, TARGET, Grid, find_flashes, flash_classes, has_flashes
from rtclean.decoding.ssvep import SsvepDecoder, snr_ssvep, visual_channels
from rtclean.decoding.trials import (
    REST,
    LabelledSpan,
    Markers,
    cues,
    describe_markers,
    find_trials,
    frequency_labels,
    frequency_of,
    matched_classes,
    named_frequencies,
)
from rtclean.decoding.validation import cross_validate, ssvep_accuracy
from rtclean.errors import UserError, validated
from rtclean.evaluation.kinds import ARTIFACT_MARKER
from rtclean.evaluation.scene import Scene
from rtclean.io.marker_types import plain_marker
from rtclean.signal import Signal

ARTIFACT_SHARE = 0.25  # a second with this share of artifact counts as one during an artifact
MAX_FLASH_INTERVAL_S = 2.0  # cues that come faster than this are no imagery trials
IMAGERY_REPEATS = 3  # of the folds

Snr = dict[str, dict[str, float | None]]  # frequency -> "during" and "between" -> SNR_SSVEP


class Decoded(NamedTuple):
    accuracy_percent: float | None
    auc: float | None
    hits: np.ndarray  # for each trial; their mean is the score


class Task:
    """SSVEP if flicker frequencies are given or marked, P300 if flashes are, and otherwise imagery.

    `classes` maps each chosen marker's text, or a pattern, to its label.
    Raises UserError if there is nothing to score.
    """

    def __init__(self, scene: Scene, freqs: Sequence[str], classes: Mapping[str, str]) -> None:
        classes = matched_classes(classes, scene.eeg.markers)
        plain = [(at, plain_marker(text)) for at, text in scene.eeg.markers]
        # A block of artifacts is no class: the better the cleaning, the worse it would be decoded.
        markers = [
            (at, REST if text.startswith(ARTIFACT_MARKER) and text not in classes else text)
            for at, text in plain
        ]
        if not markers:
            raise UserError("The recording has no markers.")
        if not (classes or freqs or has_flashes(markers)) and all(text == REST for _, text in cues(markers)):
            raise UserError("No marker starts a trial.")
        self._scene = scene
        self._markers = markers
        self._classes = classes
        self._visual = [scene.channels.index(name) for name in visual_channels(scene.channels)]
        self._trials: list[LabelledSpan] = []  # of flicker
        self.freqs = _marked_flickers(markers, classes)
        if freqs:
            self.freqs = validated(SsvepSettings, {"freqs": freqs}).freqs
        if self.freqs:
            self.kind = "ssvep"
            self._trials = self._flicker_trials()
        elif _are_flashes(markers, classes, scene.sfreq):
            self.kind = "p300"
        else:
            self.kind = "imagery"
        self.watching = np.zeros(len(scene.before), bool)  # True while a flicker is watched
        for freq in self.freqs:
            for second in self._seconds_of(freq):
                self.watching[second] = True
        # With one flicker there is nothing to choose between, but its SNR is still measured.
        one_flicker = len({trial.label for trial in self._trials}) == 1
        self._uncleaned = None if one_flicker else self._accuracy(scene.before)

    def describe(self) -> dict[str, Any]:
        found = self._uncleaned
        if not found:
            unscored = dict.fromkeys(("decoder", "validation", "trials", "chance_percent", "luck_percent"))
            return {"kind": self.kind, "classes": [f"{self._trials[0].label} Hz"], **unscored}
        return {
            "kind": self.kind,
            "classes": [f"{freq:g} Hz" for freq in self.freqs] or list(found.labels),
            "decoder": found.decoder,
            "validation": found.scheme,
            "trials": found.n_trials,
            "chance_percent": found.score_by_chance,
            "luck_percent": found.score_by_luck,
        }

    def decode(self, x: np.ndarray) -> Decoded | None:
        if not self._uncleaned:
            return None
        try:
            found = self._uncleaned if x is self._scene.before else self._accuracy(x)
            score, hits = found.score, found.by_trial
        except UserError:  # the method left nothing to fit on
            score = self._uncleaned.score_by_chance
            hits = np.full(self._uncleaned.n_trials, score / 100)
        if isinstance(self._uncleaned, FlashAccuracy):
            return Decoded(accuracy_percent=None, auc=score / 100, hits=hits)
        return Decoded(accuracy_percent=score, auc=None, hits=hits)

    def snr(self, x: np.ndarray) -> Snr | None:
        """The mean over the occipital channels, at each frequency while it is being watched."""
        if not self.freqs:
            return None
        artifacts = self._scene.artifacts
        snrs = {}
        for freq in self.freqs:
            seconds = self._seconds_of(freq)
            groups = {
                "during": [second for second in seconds if artifacts[second].mean() >= ARTIFACT_SHARE],
                "between": [second for second in seconds if not artifacts[second].any()],
            }
            snrs[f"{freq:g}"] = {
                when: float(self._snr(x, freq, group).mean()) if group else None
                for when, group in groups.items()
            }
        return snrs

    def flicker_channel(self) -> int:
        """The occipital channel on which the flickers are clearest before cleaning."""
        total = np.zeros(len(self._visual))
        for freq in self.freqs:
            if seconds := self._seconds_of(freq):
                total += self._snr(self._scene.before, freq, seconds)
        return self._visual[int(total.argmax())]

    def response(self, x: np.ndarray) -> np.ndarray | None:
        """(samples, channels) in µV: the mean epoch after a target, less that after the other flashes."""
        if self.kind != "p300":
            return None
        settings = pipeline_settings("p300")
        size = round(settings.window * self._scene.sfreq)
        classes = flash_classes(self._markers, self._classes)
        flashes = find_flashes(self._markers, classes, Grid(settings.grid))
        means = {}
        for label in (TARGET, OTHER):
            starts = [flash.at for flash in flashes if flash.label == label and flash.at + size <= len(x)]
            means[label] = sum(x[at : at + size] for at in starts) / len(starts)
        return np.asarray(means[TARGET] - means[OTHER])

    def _accuracy(self, x: np.ndarray) -> Accuracy:
        """That of the default decoder of this kind."""
        sfreq, channels = self._scene.sfreq, self._scene.channels
        if self.kind == "ssvep":
            decoder = SsvepDecoder(sfreq, channels, validated(SsvepSettings, {"freqs": self.freqs}))
            return ssvep_accuracy(decoder, x, self._trials, hop=round(sfreq / 2))
        signal = Signal(x, sfreq, tuple(channels), markers=self._markers)
        data = collect([signal], pipeline_settings(self.kind), self._classes, to_rest=True)
        return cross_validate(data, IMAGERY_REPEATS)

    def _flicker_trials(self) -> list[LabelledSpan]:
        """Each lasts to its `rest` marker, or else for the usual time."""
        sfreq = self._scene.sfreq
        wanted = [f"{freq:g}" for freq in self.freqs]
        labels = {text: f"{frequency_of(label) or 0:g}" for text, label in self._classes.items()}
        labels = labels or frequency_labels(self._markers, self.freqs)
        usual = pipeline_settings("ssvep", freqs=self.freqs)
        n_samples = len(self._scene.before)
        trials = find_trials(self._markers, n_samples, sfreq, usual.start, usual.end, labels, to_rest=True)
        trials = [t for t in trials if t.label in wanted and t.stop - t.start >= usual.size(sfreq)]
        if not trials:
            raise UserError(
                f"No marker names one of {', '.join(wanted)} Hz and starts a trial that is long enough. "
                f"{describe_markers(self._scene.eeg.markers)}"
            )
        if max(self.freqs) >= sfreq / 2:
            raise UserError(f"A flicker of {max(self.freqs):g} Hz cannot be seen at a rate of {sfreq:g} Hz.")
        return trials

    def _seconds_of(self, freq: float) -> list[slice]:
        """The whole seconds in which this flicker is watched."""
        size = round(self._scene.sfreq)
        trials = [trial for trial in self._trials if trial.label == f"{freq:g}"]
        return [slice(at, at + size) for trial in trials for at in trial.window_starts(size, size)]

    def _snr(self, x: np.ndarray, freq: float, seconds: Sequence[slice]) -> np.ndarray:
        return snr_ssvep(np.vstack([x[second, self._visual] for second in seconds]), self._scene.sfreq, freq)


def _marked_flickers(markers: Markers, classes: Mapping[str, str]) -> tuple[float, ...]:
    """A class that is not renamed may be an event code, and so may a single number among other cues."""
    if classes:
        texts = [label for text, label in classes.items() if text != label]
    else:
        texts = [text for _, text in cues(markers)]
    freqs = named_frequencies(texts)
    no_other_cues = all(frequency_of(text) or text in (REST, "0") for text in texts)
    return tuple(freqs) if len(freqs) >= 2 or no_other_cues else ()


def _are_flashes(markers: Markers, classes: Mapping[str, str], sfreq: float) -> bool:
    """Whether the markers are named as flashes, or are a rare and a common one in quick succession."""
    if has_flashes([(0, label) for label in classes.values()] or markers):
        return True
    times = sorted(at for at, text in cues(markers) if not classes or text in classes)
    if len(times) <= 2 or np.median(np.diff(times)) >= MAX_FLASH_INTERVAL_S * sfreq:
        return False
    try:
        return bool(flash_classes(markers, classes))
    except UserError:
        return False
