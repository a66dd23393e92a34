"""Choosing among standardised features: by rank, by forward search, and by Kołodziej's genetic search."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import ceil
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from rtclean.decoding.base import TINY, Split, Storable, softmax
from rtclean.decoding.classifiers import class_means
from rtclean.decoding.features import feature_scores, mean_of_steps
from rtclean.decoding.trials import trial_folds

FORWARD_FOLDS = 3
FORWARD_RIDGE = 0.05
GENETIC_FOLDS = 5
GENETIC_SHRINKAGE = 0.1
CROSSOVER = 0.8  # the share of pairs that cross
MUTATION = 0.05  # the share of genes that change
BATCH_VALUES = 250_000  # of the features gathered at once, so that they stay in the cache


class Selector(Storable, TransformerMixin, BaseEstimator, ABC):
    """`kept_` has the numbers of the `keep` best features, best first."""

    stored = ("kept",)

    def __init__(self, keep: int = 10) -> None:
        self.keep = keep

    def fit(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray | None = None) -> Self:
        _, numbers = np.unique(y, return_inverse=True)
        trials = np.arange(len(x)) if trials is None else trials
        self.kept_ = self._select(mean_of_steps(x), numbers, trials, min(self.keep, x.shape[-1]))
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return x[..., self.kept_.astype(int)]  # a file's arrays are read as floats

    @abstractmethod
    def _select(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray, keep: int) -> np.ndarray:
        """`x` is (windows, features), and `y` numbers the classes from 0."""


class RankSelector(Selector):
    """Scores each feature on its own, by the statistic `t` or `fisher`."""

    def __init__(self, keep: int = 10, statistic: str = "t") -> None:
        self.keep = keep
        self.statistic = statistic

    def _select(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray, keep: int) -> np.ndarray:
        return np.argsort(-feature_scores(x, y, self.statistic), kind="stable")[:keep]


class ForwardSelector(Selector):
    """Adds, one at a time, the feature with which an LDA errs least on trials that it has not seen."""

    def _select(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray, keep: int) -> np.ndarray:
        splits = _splits(y, trials, FORWARD_FOLDS)
        chosen: list[int] = []
        for _ in range(keep):
            errors = np.sum([_lda_errors(x, y, split, chosen) for split in splits], axis=0)
            errors[chosen] = np.inf
            chosen.append(int(errors.argmin()))
        return np.array(chosen)


class GeneticSelector(Selector):
    """Kołodziej (2011, §7.4). An individual is a row of feature numbers, and its fitness is `QdaError`."""

    def __init__(self, keep: int = 10, population: int = 100, generations: int = 30) -> None:
        self.keep = keep
        self.population = population
        self.generations = generations

    def _select(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray, keep: int) -> np.ndarray:
        rng = np.random.default_rng(0)
        n_features = x.shape[1]
        error_of = QdaError(x, y, _splits(y, trials, GENETIC_FOLDS))
        if keep == n_features:  # there is nothing to choose, so only rank them
            return np.argsort(error_of(np.arange(n_features)[:, None]), kind="stable")
        genes = _distinct(rng, rng.integers(n_features, size=(self.population, keep)), n_features)
        errors = error_of(genes)
        for _ in range(self.generations - 1):
            children = _breed(rng, genes, errors, n_features)[: self.population - 1]
            genes = np.vstack((genes[errors.argmin()], _distinct(rng, children, n_features)))
            errors = error_of(genes)
        # The fittest individual's features are ranked by how many of its generation hold them.
        best = genes[errors.argmin()]
        return best[np.argsort(-np.bincount(genes.ravel())[best], kind="stable")]


class QdaError:
    """The expected share of errors of a shrunk QDA on held-out trials, for many sets of features at once.

    A fold's training statistics are those of all windows less its own, so each window is read twice
    whatever the number of folds, and no covariance of all features is ever held.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, splits: Sequence[Split]) -> None:
        first_train, first_test = splits[0]
        self._holds_out = not (first_train & first_test).any()
        self._n_classes = y.max() + 1
        groups = [test for _, test in splits]
        groups.append(~np.any(groups, axis=0))  # never tested, always trained on
        # The windows are sorted by group and then by class, and `_edges` lie between those parts.
        parts = [np.flatnonzero(group & (y == k)) for group in groups for k in range(self._n_classes)]
        self._edges = np.cumsum([0, *map(len, parts)])
        order = np.concatenate(parts)
        # A last row of ones makes one product give the sums and the count too.
        self._x = np.vstack((x[order].T, np.ones(len(y))))
        self._y = y[order]
        self._weights = (1 / np.bincount(y) / self._n_classes)[self._y]

    def __call__(self, genes: np.ndarray) -> np.ndarray:
        """(individuals, features) -> (individuals,)."""
        n_batches = min(len(genes), ceil(genes.size * len(self._y) / BATCH_VALUES))
        return np.concatenate([self._errors(batch) for batch in np.array_split(genes, n_batches)])

    def _errors(self, genes: np.ndarray) -> np.ndarray:
        n_individuals, n = genes.shape
        x = self._x[np.column_stack((genes, np.full(n_individuals, -1)))]
        products = [part @ part.swapaxes(1, 2) for part in np.split(x, self._edges[1:-1], axis=2)]
        by_group = np.reshape(products, (-1, self._n_classes, n_individuals, n + 1, n + 1))
        sums = by_group.sum(axis=0, keepdims=True)
        if self._holds_out:
            sums = sums - by_group[:-1]  # the first axis is the fold
        moments = sums / sums[..., n:, n:]
        means = moments[..., :n, n:]
        covariances = moments[..., :n, :n] - means * means.swapaxes(-1, -2)
        roots = np.linalg.cholesky((1 - GENETIC_SHRINKAGE) * covariances + GENETIC_SHRINKAGE * np.eye(n))
        whiteners = np.linalg.inv(roots)
        whiteners = np.concatenate((whiteners, -whiteners @ means), axis=-1)
        log_sizes = np.log(np.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1, keepdims=True)
        errors = np.zeros(n_individuals)
        fold_edges = self._edges[:: self._n_classes]
        for fold in range(len(sums)):
            test = slice(fold_edges[fold], fold_edges[fold + 1])
            whitened = whiteners[fold] @ x[:, :, test]
            distances = np.einsum("cikw,cikw->ciw", whitened, whitened)
            probabilities = softmax(-0.5 * distances - log_sizes[fold], axis=0)
            truth = self._y[test]
            errors += self._weights[test] @ (1 - probabilities[truth, :, np.arange(len(truth))])
        return errors


def _splits(y: np.ndarray, trials: np.ndarray, n_folds: int) -> list[Split]:
    folds = trial_folds(y, trials, n_folds)
    splits = [(folds != f, folds == f) for f in np.unique(folds) if set(y[folds != f]) == set(y)]
    everything = np.ones(len(y), bool)
    return splits or [(everything, everything)]  # with one trial of each class, nothing can be held out


def _lda_errors(x: np.ndarray, y: np.ndarray, split: Split, chosen: list[int]) -> np.ndarray:
    """The expected number of LDA errors with `chosen` and each further feature, for all features at once.

    Once the chosen features are regressed out of a candidate, its evidence simply adds to theirs.
    """
    train, test = split
    means = class_means(x[train], y[train])
    within = x[train] - means[y[train]]
    cross = within[:, chosen].T @ within / len(within)
    precision = np.linalg.inv(cross[:, chosen] + FORWARD_RIDGE * np.eye(len(chosen)))
    slopes = precision @ cross
    variance = within.var(axis=0) + FORWARD_RIDGE - (slopes * cross).sum(axis=0)
    x, y = x[test], y[test]
    offsets = x[:, chosen][:, None, :] - means[:, chosen]
    distances = ((offsets @ precision) * offsets).sum(axis=2)  # (windows, classes)
    residuals = (x - x[:, chosen] @ slopes)[:, :, None] - (means - means[:, chosen] @ slopes).T
    probabilities = softmax(-0.5 * (distances[:, None, :] + residuals**2 / variance[:, None]))
    return (1 - probabilities[np.arange(len(y)), :, y]).sum(axis=0)


def _breed(rng: np.random.Generator, genes: np.ndarray, errors: np.ndarray, n_features: int) -> np.ndarray:
    """Parents are drawn by a roulette wheel, on which even the worst has a small place."""
    population, keep = genes.shape
    weights = errors.max() - errors + 0.01 * np.ptp(errors) + TINY
    first, second = genes[rng.choice(population, (2, population // 2), p=weights / weights.sum())]
    cuts = rng.integers(1, max(2, keep), (len(first), 1))
    swapped = (np.arange(keep) >= cuts) & (rng.random(cuts.shape) < CROSSOVER)
    children = np.vstack((np.where(swapped, second, first), np.where(swapped, first, second)))
    mutated = rng.random(children.shape) < MUTATION
    children[mutated] = rng.integers(n_features, size=mutated.sum())
    return children


def _distinct(rng: np.random.Generator, genes: np.ndarray, n_features: int) -> np.ndarray:
    """Replaces each repeated gene by a feature that its individual lacks."""
    repeated = np.tril(genes[:, :, None] == genes[:, None, :], -1).any(axis=2)
    for row in np.flatnonzero(repeated.any(axis=1)):
        unused = np.ones(n_features, bool)
        unused[genes[row]] = False
        genes[row, repeated[row]] = rng.choice(np.flatnonzero(unused), repeated[row].sum(), replace=False)
    return genes
