"""Choosing features. `x` is (windows, features), standardised; `y` numbers the classes from 0."""

from itertools import combinations

import numpy as np

from rtclean.decoding.base import TINY, Split, softmax
from rtclean.decoding.genetic import genetic_search
from rtclean.decoding.settings import PipelineSettings

FORWARD_FOLDS, GENETIC_FOLDS = 3, 5


def select(settings: PipelineSettings, x: np.ndarray, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """The columns to keep, best first."""
    keep = min(settings.keep, x.shape[1])
    if settings.selector == "forward":
        return _forward(x, y, _splits(y, trials, FORWARD_FOLDS), keep)
    if settings.selector == "genetic":
        splits = _splits(y, trials, GENETIC_FOLDS)
        return genetic_search(x, y, splits, keep, settings.population, settings.generations)
    return np.argsort(-feature_scores(x, y, settings.selector), kind="stable")[:keep]


def feature_scores(x: np.ndarray, y: np.ndarray, statistic: str) -> np.ndarray:
    """Each column's `t` (Welch's) or `fisher` score, summed over the pairs of classes."""
    total = np.zeros(x.shape[1:])
    for a, b in combinations([x[y == k] for k in range(y.max() + 1)], 2):
        if statistic == "t":
            spread = np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))
        else:
            spread = a.std(axis=0) + b.std(axis=0)
        total += np.abs(a.mean(axis=0) - b.mean(axis=0)) / (spread + TINY)
    return total


def trial_folds(y: np.ndarray, trials: np.ndarray, count: int, seed: int = 0) -> np.ndarray:
    """A fold for each window, such that a trial is never split and each class is spread evenly."""
    rng, folds, dealt = np.random.default_rng(seed), np.zeros(len(y), int), 0
    for k in np.unique(y):
        for trial in rng.permutation(np.unique(trials[y == k])):
            folds[trials == trial] = dealt % count
            dealt += 1
    return folds


def _splits(y: np.ndarray, trials: np.ndarray, count: int) -> list[Split]:
    folds = trial_folds(y, trials, count)
    splits = [(folds != f, folds == f) for f in np.unique(folds) if set(y[folds != f]) == set(y)]
    return splits or [(folds >= 0, folds >= 0)]  # a single trial of some class: nothing to hold out


def _forward(x: np.ndarray, y: np.ndarray, splits: list[Split], keep: int) -> np.ndarray:
    """Greedily add the feature with which an LDA errs least on trials that it has not seen."""
    chosen: list[int] = []
    for _ in range(keep):
        errors = sum(_errors_with_each(x[fit], y[fit], x[test], y[test], chosen) for fit, test in splits)
        chosen.append(next(int(c) for c in np.argsort(errors) if c not in chosen))
    return np.array(chosen)


def _errors_with_each(
    x: np.ndarray, y: np.ndarray, x_test: np.ndarray, y_test: np.ndarray, chosen: list[int]
) -> np.ndarray:
    """The expected number of LDA errors with `chosen` and each further column, all columns at once.

    Once the chosen columns are regressed out of a candidate, its evidence simply adds to theirs.
    """
    means = np.stack([x[y == k].mean(axis=0) for k in range(y.max() + 1)])
    within = x - means[y]
    cross = within[:, chosen].T @ within / len(x)
    precision = np.linalg.inv(cross[:, chosen] + 0.05 * np.eye(len(chosen)))
    slopes = precision @ cross
    variance = within.var(axis=0) + 0.05 - (slopes * cross).sum(axis=0)
    away = x_test[:, chosen][:, None, :] - means[:, chosen]
    distance = ((away @ precision) * away).sum(axis=2)  # (windows, classes)
    new = (x_test - x_test[:, chosen] @ slopes)[:, :, None] - (means - means[:, chosen] @ slopes).T
    belief = softmax(-0.5 * (distance[:, None, :] + new**2 / variance[:, None]))
    return (1 - belief[np.arange(len(y_test)), :, y_test]).sum(axis=0)
