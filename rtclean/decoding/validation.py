"""Accuracy on signal that the decoder has not seen, beside what guessing would score."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rtclean.core.errors import UserError, validated
from rtclean.decoding.dataset import Dataset, Run, collect, window_starts
from rtclean.decoding.pipeline import fit_pipeline
from rtclean.decoding.selection import trial_folds
from rtclean.decoding.settings import SsvepSettings, pipeline_settings
from rtclean.decoding.ssvep import SsvepDecoder
from rtclean.decoding.trials import (
    Markers,
    Trial,
    describe_markers,
    find_trials,
    frequency_labels,
    marked_frequencies,
)

FOLDS = 5


class Accuracy(NamedTuple):
    """The share of windows whose highest score is the right label's."""

    percent: float
    chance: float  # percent, by always naming the commonest class
    trials: int
    windows: int
    decoder: str
    scheme: str

    @property
    def chance_threshold(self) -> float:
        """The percentage that guessing exceeds one time in twenty, with this many trials."""
        from scipy.stats import binom

        return float(100 * binom.ppf(0.95, self.trials, self.chance / 100) / self.trials)

    def __str__(self) -> str:
        return f"{self.percent:.1f}% (chance {self.chance:.1f}%; {self.trials} trials; {self.scheme})"


def cross_validate(data: Dataset, repeats: int = 1, by_run: bool = True) -> Accuracy:
    """Fit the whole pipeline anew in each fold. Holds out whole runs if they allow it, else whole trials."""
    y, runs = data.classes, np.unique(data.runs)
    if by_run and all(set(y[data.runs != run]) == set(y) for run in runs):
        splits, scheme = [data.runs], "whole runs held out"
    else:
        splits = [trial_folds(y, data.trials, FOLDS, seed) for seed in range(repeats)]
        scheme = "stretches of one trial held out, which flatters" if data.pieced else "whole trials held out"
    hits = []
    for folds in splits:
        for fold in np.unique(folds):
            test = folds == fold
            fitted = fit_pipeline(data.settings, data.measures[~test], y[~test], data.trials[~test])
            hits.append(fitted.scores(data.measures[test]).argmax(axis=1) == y[test])
    name = f"{data.settings.features} + {data.settings.classifier}"
    return _accuracy(np.concatenate(hits), y, len(set(data.trials)), name, scheme)


def ssvep_accuracy(
    decoder: SsvepDecoder,
    data: np.ndarray,
    trials: Sequence[Trial],
    hop: int,
    removed: np.ndarray | None = None,
) -> Accuracy:
    """Every `hop` samples through each trial. There is nothing to fit, so there are no folds."""
    hits, truth, used = [], [], set()
    for trial in trials:
        for start in window_starts(trial, decoder.size, hop):
            span = slice(start, start + decoder.size)
            scores = decoder.scores(data[span], None if removed is None else removed[span])
            truth.append(decoder.labels.index(trial.label))
            hits.append(scores.any() and scores.argmax() == truth[-1])
            used.add(trial)
    if len(set(truth)) < 2:
        raise UserError("Fewer than two flicker frequencies have a marked trial that holds a whole window.")
    return _accuracy(np.array(hits), np.array(truth), len(used), decoder.algorithm, "no training")


def marked_accuracy(
    data: np.ndarray,
    sfreq: float,
    ch_names: Sequence[str],
    markers: Markers,
    freqs: Sequence[float] | None = None,
    labels: Mapping[str, str] | Sequence[str] | None = None,
) -> Accuracy:
    """The default decoder's accuracy on (samples, channels): SSVEP if there are frequencies, else imagery."""
    if not freqs and not labels and len(named := marked_frequencies(markers)) >= 2:
        freqs = named
    chosen = labels if isinstance(labels, Mapping) else {text: text for text in labels or ()}
    if not freqs:
        dataset = collect([Run(data, markers)], sfreq, ch_names, pipeline_settings("imagery"), chosen)
        return cross_validate(dataset, repeats=3)
    decoder = SsvepDecoder(sfreq, ch_names, validated(SsvepSettings, {"freqs": freqs}))
    timing = pipeline_settings("ssvep", freqs=freqs)
    chosen = chosen or frequency_labels(markers, freqs)
    trials = find_trials(markers, len(data), sfreq, timing.start, timing.end, chosen)
    trials = [trial for trial in trials if trial.label in decoder.labels]
    if not trials:
        listed = ", ".join(decoder.labels)
        raise UserError(f"No marker names one of {listed} Hz. Markers found: {describe_markers(markers)}.")
    return ssvep_accuracy(decoder, data, trials, round(sfreq / 2))


def _accuracy(hits: np.ndarray, truth: np.ndarray, trials: int, decoder: str, scheme: str) -> Accuracy:
    chance = 100 * np.bincount(truth).max() / len(truth)
    return Accuracy(100 * float(hits.mean()), float(chance), trials, len(truth), decoder, scheme)
