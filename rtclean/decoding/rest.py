"""What a calibration learns from the person at rest, so that it gives few commands then."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import expit

from rtclean.decoding import validation
from rtclean.decoding.base import Decision
from rtclean.decoding.calibration import CalibratedDecoder, Calibration, class_means_of
from rtclean.decoding.command_scores import LAG_S, Tally, command_scores, find_cues, tally
from rtclean.decoding.commands import Selector
from rtclean.decoding.dataset import Dataset, collect
from rtclean.decoding.settings import DWELL_S, THRESHOLD
from rtclean.decoding.trials import REST, cues, idle_labels, is_rest, matched_classes
from rtclean.errors import UserError
from rtclean.signal import Signal

if TYPE_CHECKING:
    from rtclean.decoding.pipeline import DecoderPipeline

INTERVAL_S = 0.25  # twice the live one, to save time
MAX_REPLAYED_S = 1200.0
MIN_REST_S = 10.0
MAX_FALSE_PER_MIN = 1.0
MIN_KEPT = 0.75  # of the right commands; a threshold that costs more leaves a decoder of no use
THRESHOLDS = (THRESHOLD, *expit(np.arange(1, 7.5, 0.5)).round(4).tolist())


class _Replayed(NamedTuple):
    """One run's windows, each decided by a decoder that was not fitted to its trial."""

    times: np.ndarray
    folds: np.ndarray
    scores: list[np.ndarray]
    odds: list[np.ndarray | None]
    resting: np.ndarray  # True where the markers say rest


def learn_rest(
    calibration: Calibration,
    signals: Sequence[Signal],
    data: Dataset,
    folds: validation.Folds,
    pipelines: Sequence[DecoderPipeline],
) -> tuple[Calibration, dict[str, Any] | None]:
    """The calibration with a model of rest and a threshold, and the held-out scores of its commands.

    `pipelines` are those fitted to `folds`.
    If the markers show too little rest, the calibration is unchanged and there are no scores.
    """
    settings = data.settings
    idle = idle_labels(settings.kind, data.labels)
    classes = matched_classes(data.markers, [marker for signal in signals for marker in signal.markers])
    active = {text: label for text, label in classes.items() if label not in idle}
    spans = [list(_rest_spans(signal, active)) for signal in signals]
    if sum(stop - start for own in spans for start, stop in own) < MIN_REST_S * data.sfreq:
        return calibration, None

    # The tuned SSVEP decoder weighs each target against noise, and an idle class is a model of rest already.
    if settings.features == "response" or idle:
        by_fold = [replace(calibration, pipeline=pipeline) for pipeline in pipelines]
    else:
        try:
            data = _with_rest(replace(data, markers=classes), signals, spans)
            folds = validation.make_folds(data)
        except UserError:  # each pause is shorter than a window
            return calibration, None
        with_rest = Calibration.fit(data)
        calibration = replace(
            calibration, rest_pipeline=with_rest.pipeline, class_means=with_rest.class_means
        )
        by_fold = [replace(calibration, rest_pipeline=fitted) for fitted in validation.fit_folds(data, folds)]
    for fold, (train, _) in enumerate(folds.splits):
        by_fold[fold] = replace(by_fold[fold], class_means=class_means_of(data, train))
    runs = [
        _replay(signal, by_fold, data, folds, run, spans[run], MAX_REPLAYED_S / len(signals))
        for run, signal in enumerate(signals)
    ]

    commands = {threshold: [_select(run, calibration, threshold) for run in runs] for threshold in THRESHOLDS}

    def scores_of(threshold: float, wanted: Sequence[int]) -> list[Tally]:
        return [
            _tally(signal, run, decisions, np.isin(run.folds, wanted), calibration, active)
            for signal, run, decisions in zip(signals, runs, commands[threshold], strict=True)
        ]

    def choose(among: Sequence[int]) -> float:
        return _lowest_safe({t: command_scores(scores_of(t, among), len(active)) for t in THRESHOLDS})

    # Each fold is scored with the threshold that the other folds ask for.
    numbers = range(len(by_fold))
    tallies = [t for fold in numbers for t in scores_of(choose([n for n in numbers if n != fold]), [fold])]
    scores = command_scores(tallies, len(set(active.values())))
    del scores["window_accuracy"], scores["itr_bits_per_min"]  # the report has its own
    threshold = choose(numbers)
    return replace(calibration, threshold=threshold), scores | {"threshold": threshold}


def _rest_spans(signal: Signal, active: Mapping[str, str]) -> Iterator[tuple[int, int]]:
    """The samples from each marker of rest up to the next marker of anything else."""
    start = None
    for at, text in sorted(cues(signal.markers), key=lambda marker: marker[0]):
        if is_rest(text) and text not in active:
            start = at if start is None else start
        elif start is not None:
            yield start, at
            start = None
    if start is not None:
        yield start, len(signal.data)


def _with_rest(
    data: Dataset, signals: Sequence[Signal], spans: Sequence[Sequence[tuple[int, int]]]
) -> Dataset:
    """The same classes, and rest as a last one. A long rest is cut into trials."""
    settings = data.settings
    marked = []
    for signal, own in zip(signals, spans, strict=True):
        markers = [(at, text) for at, text in cues(signal.markers) if text in data.markers]
        for start, stop in own:
            step = round(settings.end * data.sfreq) if settings.end else stop - start
            markers += [(at, REST) for at in range(start, stop, max(1, step))]
        marked.append(replace(signal, markers=sorted(markers)))
    found = collect(marked, settings, {**data.markers, REST: REST}, data.channels)
    if found.channels != data.channels:
        raise UserError("A channel is flat during rest.")
    labels = (*data.labels, REST)
    numbers = np.array([labels.index(label) for label in found.labels])
    return replace(found, labels=labels, classes=numbers[found.classes])


def _replay(
    signal: Signal,
    by_fold: Sequence[Calibration],
    data: Dataset,
    folds: validation.Folds,
    run: int,
    spans: Sequence[tuple[int, int]],
    max_seconds: float,
) -> _Replayed:
    """Each window goes to the fold that tests the nearest window of `data`."""
    decoder = CalibratedDecoder(signal.sfreq, signal.ch_names, by_fold[0], INTERVAL_S)
    last = min(len(signal.data), round(max_seconds * signal.sfreq))
    stops = np.arange(decoder.size, last + 1, INTERVAL_S * signal.sfreq).astype(int)
    own = np.flatnonzero(data.runs == run)
    fold_of = np.argmax([test for _, test in folds.splits], axis=0)
    numbers = np.zeros(len(stops), int)
    if len(own):
        own = own[np.argsort(data.starts[own])]
        ends = data.starts[own] + decoder.size
        numbers = fold_of[own[np.searchsorted((ends[1:] + ends[:-1]) / 2, stops)]]
    verdicts = []
    for stop, fold in zip(stops, numbers, strict=True):
        decoder.calibration = by_fold[fold]
        verdicts.append(decoder.decide(signal.data[max(0, stop - decoder.history) : stop]))
    resting = np.zeros(len(stops), bool)
    lag = LAG_S * signal.sfreq
    for start, stop in spans:
        resting |= (stops > start + lag) & (stops <= stop + lag)
    scores, odds = [v.scores for v in verdicts], [v.odds for v in verdicts]
    return _Replayed((stops - 1) / signal.sfreq, numbers, scores, odds, resting)


def _select(run: _Replayed, calibration: Calibration, threshold: float) -> list[Decision]:
    kind, labels = calibration.settings.kind, calibration.labels
    selector = Selector(labels, threshold, DWELL_S[kind], INTERVAL_S, idle_labels(kind, labels))
    return [
        Decision(time, time, scores=scores, command=selector.step(odds)[1])
        for time, scores, odds in zip(run.times.tolist(), run.scores, run.odds, strict=True)
    ]


def _tally(
    signal: Signal,
    run: _Replayed,
    decisions: Sequence[Decision],
    wanted: np.ndarray,
    calibration: Calibration,
    active: Mapping[str, str],
) -> Tally:
    """Of the `wanted` windows. Only marked rest counts, since a trial may go on past its `end`."""
    settings = calibration.settings
    trials = []
    for trial in find_cues(signal.markers, signal.sfreq, signal.duration, active, settings.end):
        middle = np.searchsorted(run.times, (trial.start + settings.window + trial.stop) / 2)
        if middle < len(wanted) and wanted[middle]:
            trials.append(trial)
    resting = np.flatnonzero(run.resting & wanted).tolist()
    return tally(decisions, calibration.labels, trials, np.inf, INTERVAL_S)._replace(
        n_false=sum(bool(decisions[i].command) for i in resting), rest_s=len(resting) * INTERVAL_S
    )


def _lowest_safe(by_threshold: Mapping[float, Mapping[str, Any]]) -> float:
    """The lowest threshold with few false commands, or else the one with the fewest that is still of use."""
    min_accuracy = MIN_KEPT * (by_threshold[THRESHOLD]["accuracy"] or 0)
    rates = {
        threshold: max(MAX_FALSE_PER_MIN, scores["false_commands_per_min"] or 0)
        for threshold, scores in by_threshold.items()
        if (scores["accuracy"] or 0) >= min_accuracy
    }
    return min(rates, key=lambda threshold: rates[threshold])
