"""Accuracy on signal that the decoder has not seen, beside what guessing would score."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from rtclean.decoding.dataset import Dataset, Run, collect, window_starts
from rtclean.decoding.folds import Folds, make_folds
from rtclean.decoding.pipeline import Pipeline, fit_pipeline
from rtclean.decoding.scores import Accuracy, FlashAccuracy
from rtclean.decoding.settings import SsvepSettings, pipeline_settings
from rtclean.decoding.ssvep import SsvepDecoder
from rtclean.decoding.trials import (
    LabelledSpan,
    Markers,
    describe_markers,
    find_trials,
    frequency_labels,
    marked_frequencies,
)
from rtclean.errors import UserError, validated

Labels = Mapping[str, str] | Sequence[str] | None


def fit_folds(data: Dataset, folds: Folds) -> list[Pipeline]:
    """The whole pipeline, fitted anew on each fold's training windows."""
    return [
        fit_pipeline(data.settings, data.measures[fit], data.classes[fit], data.trials[fit])
        for fit, _ in folds.splits
    ]


def held_out(data: Dataset, folds: Folds, scores: Iterable[np.ndarray]) -> Accuracy:
    """From the scores of each fold's test windows. With one repeat, the rows are those of `data`."""
    rows = np.concatenate([np.flatnonzero(test) for _, test in folds.splits])
    order = np.argsort(rows, kind="stable")
    return (FlashAccuracy if data.flashes else Accuracy)(
        data.labels,
        f"{data.settings.features} + {data.settings.classifier}",
        folds.scheme,
        folds.independent,
        data.classes[rows[order]],
        np.concatenate([*scores])[order],
        data.trials[rows[order]],
        folds.repeats,
    )


def score_folds(data: Dataset, folds: Folds, pipelines: Sequence[Pipeline]) -> Accuracy:
    tests = zip(pipelines, folds.splits, strict=True)
    return held_out(data, folds, (pipeline.scores(data.measures[test]) for pipeline, (_, test) in tests))


def cross_validate(data: Dataset, repeats: int = 1) -> Accuracy:
    folds = make_folds(data, repeats)
    return score_folds(data, folds, fit_folds(data, folds))


def ssvep_accuracy(
    decoder: SsvepDecoder,
    data: np.ndarray,
    trials: Sequence[LabelledSpan],
    hop: int,
    removed: np.ndarray | None = None,
) -> Accuracy:
    """Every `hop` samples through each trial. There is nothing to fit, so there are no folds."""
    scores, rows = [], []
    for number, trial in enumerate(trials):
        for start in window_starts(trial, decoder.size, hop):
            span = slice(start, start + decoder.size)
            scores.append(decoder.scores(data[span], None if removed is None else removed[span]))
            rows.append((decoder.labels.index(trial.label), number))
    truth, numbers = np.array(rows, int).reshape(-1, 2).T
    if len(set(truth)) < 2:
        raise UserError("Fewer than two flicker frequencies have a marked trial that holds a whole window.")
    count = len(set(numbers))
    return Accuracy(decoder.labels, decoder.algorithm, "no training", count, truth, np.array(scores), numbers)


def marked_trials(
    n_samples: int,
    sfreq: float,
    markers: Markers,
    freqs: Sequence[float] | None = None,
    labels: Labels = None,
) -> list[LabelledSpan]:
    """The trials that `marked_accuracy` reads: each to its `rest` marker, or else for the usual time."""
    timing = pipeline_settings("ssvep", freqs=freqs) if freqs else pipeline_settings("imagery")
    labels = labels or (frequency_labels(markers, freqs) if freqs else None)
    trials = find_trials(markers, n_samples, sfreq, timing.start, timing.end, labels, to_rest=True)
    wanted = {f"{freq:g}" for freq in freqs or ()}
    return [t for t in trials if t.stop - t.start >= timing.size(sfreq) and (not freqs or t.label in wanted)]


def marked_accuracy(
    data: np.ndarray,
    sfreq: float,
    ch_names: Sequence[str],
    markers: Markers,
    freqs: Sequence[float] | None = None,
    labels: Labels = None,
) -> Accuracy:
    """The default decoder's accuracy on (samples, channels): SSVEP if there are frequencies, else imagery."""
    if not freqs and not labels and len(named := marked_frequencies(markers)) >= 2:
        freqs = named
    if not freqs:
        chosen = labels if isinstance(labels, Mapping) else {text: text for text in labels or ()}
        settings = pipeline_settings("imagery")
        return cross_validate(
            collect([Run(data, markers)], sfreq, ch_names, settings, chosen, to_rest=True), 3
        )
    decoder = SsvepDecoder(sfreq, ch_names, validated(SsvepSettings, {"freqs": freqs}))
    if not (trials := marked_trials(len(data), sfreq, markers, freqs, labels)):
        raise UserError(
            f"No marker names one of {', '.join(decoder.labels)} Hz and starts a trial that holds a whole "
            f"window. Markers found: {describe_markers(markers)}."
        )
    return ssvep_accuracy(decoder, data, trials, round(sfreq / 2))


def flash_accuracy(
    data: np.ndarray,
    sfreq: float,
    ch_names: Sequence[str],
    markers: Markers,
    labels: Mapping[str, str] | None = None,
) -> FlashAccuracy:
    """The default P300 decoder's held-out score for each flash in (samples, channels)."""
    accuracy = cross_validate(
        collect([Run(data, markers)], sfreq, ch_names, pipeline_settings("p300"), labels)
    )
    assert isinstance(accuracy, FlashAccuracy)
    return accuracy
