"""Accuracy on signal that the decoder has not seen: with all electrodes, and with only the best few."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.stats import chi2

from rtclean.decoding.base import TINY, Split
from rtclean.decoding.dataset import Dataset
from rtclean.decoding.features import feature_scores
from rtclean.decoding.flicker import as_bins
from rtclean.decoding.scores import Accuracy, FlashAccuracy, standard_error
from rtclean.decoding.settings import COVARIANCES
from rtclean.decoding.ssvep import SsvepDecoder
from rtclean.decoding.trials import LabelledSpan, trial_folds
from rtclean.errors import UserError

if TYPE_CHECKING:
    from rtclean.decoding.pipeline import DecoderPipeline

N_FOLDS = 5
MAX_TIME_SHARE = 0.15  # of the variance of the trials' places in time, that their class may explain
ELECTRODE_COUNTS = (1, 2, 4, 8, 16)


class Folds(NamedTuple):
    splits: list[Split]
    scheme: str  # what is held out
    n_independent: int  # see `Accuracy`


def make_folds(data: Dataset, repeats: int = 1) -> Folds:
    """Holds out the largest parts that leave every class to fit on: runs, blocks, symbols or trials."""
    y = data.classes
    groups = data.trials if data.flashes else _blocks(data)
    n_groups = len(np.unique(groups))
    if _runs_suffice(data):
        scheme = "whole runs held out"
        partitions = [data.runs]
    elif data.flashes:
        cues = np.array([data.runs, [flash.cue for flash in data.flashes]])
        parts = np.unique(cues, axis=1, return_inverse=True)[1].ravel()
        scheme = "whole symbols held out"
        if not data.flashes[0].symbol or parts.max() == 0:
            parts = np.arange(len(y))
            scheme = "stretches of time held out"
        partitions = [parts * N_FOLDS // (parts.max() + 1)]
    else:
        if data.trials_are_pieces:
            scheme = "stretches of one trial held out, which flatters"
        elif n_groups < len(np.unique(data.trials)):
            scheme = "whole blocks of trials held out"
        else:
            scheme = "whole trials held out"
        partitions = [trial_folds(y, groups, N_FOLDS, seed) for seed in range(repeats)]
    tests = [partition == fold for partition in partitions for fold in np.unique(partition)]
    splits = [(_clear_of(data, test), test) for test in tests]
    for train, _ in splits:
        if missing := set(y) - set(y[train]):
            raise UserError(
                f"The trials of {data.labels[min(missing)]!r} lie too close together for some to be tested "
                "on others. Record more of them."
            )
    return Folds(splits, scheme, n_groups)


def follows_time(data: Dataset) -> bool:
    """Whether a slow drift, such as drying gel or tiredness, could pass for the classes."""
    y, runs = _by_trial(data)
    blocked = not data.flashes and _is_blocked(y)
    if blocked and np.bincount(y[_block_starts(y, runs)]).min() == 1:
        return True
    place = np.arange(len(y))
    # A drift may repeat in each run. Where whole runs are held out, their order is unknown.
    times = [(place - np.searchsorted(runs, runs) + 0.5) / np.bincount(runs)[runs]]
    if not _runs_suffice(data):
        times.append(place)
    for time in times:
        means = np.bincount(y, time) / np.bincount(y)
        share = means[y].var() / (time.var() + TINY)
        significant = (len(y) - 1) * share > chi2.ppf(0.99, y.max())  # by Kruskal and Wallis's test
        if share > MAX_TIME_SHARE and (blocked or significant):
            return True
    return False


def fit_folds(data: Dataset, folds: Folds) -> list[DecoderPipeline]:
    """The whole pipeline, fitted anew on each fold's training windows."""
    return [_fitted(data, data.measures, train) for train, _ in folds.splits]


def held_out(data: Dataset, folds: Folds, scores: Iterable[np.ndarray]) -> Accuracy:
    """From the scores of each fold's test windows. With one repeat, the rows are those of `data`."""
    rows = np.concatenate([np.flatnonzero(test) for _, test in folds.splits])
    order = np.argsort(rows, kind="stable")
    accuracy_class = FlashAccuracy if data.flashes else Accuracy
    return accuracy_class(
        labels=data.labels,
        decoder=f"{data.settings.features} + {data.settings.classifier}",
        scheme=folds.scheme,
        n_independent=folds.n_independent,
        truth=data.classes[rows[order]],
        scores=np.concatenate([*scores])[order],
        trial=data.trials[rows[order]],
    )


def score_folds(data: Dataset, folds: Folds, pipelines: Sequence[DecoderPipeline]) -> Accuracy:
    pairs = zip(pipelines, folds.splits, strict=True)
    return held_out(
        data, folds, [pipeline.predict_proba(data.measures[test]) for pipeline, (_, test) in pairs]
    )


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
    """Decides every `hop` samples through each trial. There is nothing to fit, so there are no folds."""
    scores, truth, numbers = [], [], []
    for number, trial in enumerate(trials):
        for start in trial.window_starts(decoder.size, hop):
            rows = slice(start, start + decoder.size)
            scores.append(decoder.scores(data[rows], None if removed is None else removed[rows]))
            truth.append(decoder.labels.index(trial.label))
            numbers.append(number)
    return Accuracy(
        labels=decoder.labels,
        decoder=decoder.algorithm,
        scheme="no training",
        n_independent=len(set(numbers)),
        truth=np.array(truth),
        scores=np.array(scores),
        trial=np.array(numbers),
    )


def rank_electrodes(pipeline: DecoderPipeline, measures: np.ndarray, y: np.ndarray) -> list[int]:
    """Best first: as the selector took their features, then by Fisher's score.

    A spatial step hides the electrodes, so there the score is that of band power, or of the response.
    """
    x = measures[:, 0] if measures.shape[1] == 1 else measures.mean(axis=1)
    ranking = []
    if pipeline.settings.features in COVARIANCES:
        x = np.log(np.diagonal(x, axis1=-2, axis2=-1) + TINY)
    elif pipeline.settings.features == "response":
        x = np.log(np.abs(as_bins(measures)[..., 0, :]) + TINY).reshape(len(x), -1, x.shape[-1])
    elif pipeline.settings.features != "xdawn" and pipeline.settings.selector != "none":
        ranking += (pipeline.transform_arrays()["kept"] % x.shape[-1]).tolist()
    # One value of every channel at a time, which spares copies of a long session's measures.
    scores = np.array([feature_scores(values, y, "fisher") for values in x.swapaxes(0, 1)])
    ranking += np.argsort(-(scores**2).sum(axis=0), kind="stable").tolist()
    return list(dict.fromkeys(ranking))


def fewer_electrodes(
    data: Dataset, folds: Folds, pipelines: Sequence[DecoderPipeline]
) -> dict[int, Accuracy]:
    """For each count below all. Every fold ranks on its own training windows, and fits anew on its best."""
    scores: dict[int, list[np.ndarray]] = {n: [] for n in ELECTRODE_COUNTS if n < len(data.channels)}
    for pipeline, (train, test) in zip(pipelines, folds.splits, strict=True):
        ranking = rank_electrodes(pipeline, data.measures[train], data.classes[train])
        for count in scores:
            columns = sorted(ranking[:count])
            x = data.measures[..., columns]
            if data.settings.features in COVARIANCES:
                x = x[..., columns, :]
            scores[count].append(_fitted(data, x, train).predict_proba(x[test]))
    return {count: held_out(data, folds, by_fold) for count, by_fold in scores.items()}


def enough_electrodes(by_count: dict[int, Accuracy]) -> int:
    """The fewest that beat guessing and score within one standard error of the best."""
    best = max(by_count.values(), key=lambda accuracy: accuracy.score)
    min_score = best.score - standard_error(best.by_trial, best.n_independent)
    enough = [
        n for n, accuracy in by_count.items() if accuracy.score >= min_score and accuracy.beats_guessing
    ]
    return min(enough, default=max(by_count))


def _fitted(data: Dataset, measures: np.ndarray, train: np.ndarray) -> DecoderPipeline:
    from rtclean.decoding.pipeline import DecoderPipeline

    return DecoderPipeline(data.settings).fit(measures[train], data.classes[train], data.trials[train])


def _runs_suffice(data: Dataset) -> bool:
    return all(set(data.classes[data.runs != run]) == set(data.classes) for run in np.unique(data.runs))


def _by_trial(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The class and the run of each trial, in order."""
    _, firsts = np.unique(data.trials, return_index=True)
    return data.classes[firsts], data.runs[firsts]


def _block_starts(y: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """True for each trial whose class or run differs from that of the trial before."""
    return (np.diff(y, prepend=-1) != 0) | (np.diff(runs, prepend=-1) != 0)


def _is_blocked(y: np.ndarray) -> bool:
    """Whether trials of a class come together: always, or far more often than shuffling would have it."""
    starts = np.flatnonzero(np.diff(y, prepend=-1))
    counts = np.bincount(y)
    changes_if_shuffled = len(y) - 1 - (counts * (counts - 1)).sum() / len(y)
    return bool(np.diff(starts, append=len(y)).min() > 1 or len(starts) - 1 <= changes_if_shuffled / 2)


def _blocks(data: Dataset) -> np.ndarray:
    """Each window's block, if the trials come in blocks and each class has several. Otherwise its trial."""
    y, runs = _by_trial(data)
    starts = _block_starts(y, runs)
    if not _is_blocked(y) or np.bincount(y[starts]).min() < 2:
        return data.trials
    _, trial = np.unique(data.trials, return_inverse=True)
    return starts.cumsum()[trial]


def _clear_of(data: Dataset, test: np.ndarray) -> np.ndarray:
    """The windows that share no sample with one in `test`. Those of two flashes overlap."""
    size = data.settings.size(data.sfreq)
    at = data.starts + data.runs * (np.ptp(data.starts) + size)  # with the runs laid end to end
    tested = np.sort(at[test])
    return np.searchsorted(tested, at - size, "right") == np.searchsorted(tested, at + size, "left")
