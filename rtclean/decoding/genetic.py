"""Kołodziej's genetic search for features (2011, §7.4). An individual is a row of column numbers."""

from collections.abc import Sequence

import numpy as np

from rtclean.decoding.base import TINY, Split, softmax

CROSSOVER, MUTATION = 0.8, 0.05  # the share of pairs that cross, and of genes that change
SHRINKAGE = 0.1
BATCH_VALUES = 250_000  # of the features gathered at once, so that they stay in the cache


def genetic_search(
    x: np.ndarray, y: np.ndarray, splits: Sequence[Split], keep: int, population: int, generations: int
) -> np.ndarray:
    """The fittest individual's columns, those that its generation holds most often first."""
    rng, width = np.random.default_rng(0), x.shape[1]
    fitness = QdaError(x, y, splits)
    if keep == width:  # nothing to choose, so only rank
        return np.argsort(fitness(np.arange(width)[:, None]), kind="stable")
    genes = _distinct(rng, rng.integers(width, size=(population, keep)), width)
    errors = fitness(genes)
    for _ in range(generations - 1):
        # A roulette wheel on which even the worst has a small place.
        weights = errors.max() - errors + 0.01 * np.ptp(errors) + TINY
        first, second = genes[rng.choice(population, (2, population // 2), p=weights / weights.sum())]
        cuts = rng.integers(1, max(2, keep), (len(first), 1))
        swapped = (np.arange(keep) >= cuts) & (rng.random(cuts.shape) < CROSSOVER)
        children = np.vstack((np.where(swapped, second, first), np.where(swapped, first, second)))
        mutated = rng.random(children.shape) < MUTATION
        children[mutated] = rng.integers(width, size=mutated.sum())
        genes = np.vstack((genes[errors.argmin()], _distinct(rng, children[: population - 1], width)))
        errors = fitness(genes)
    best = genes[errors.argmin()]
    return best[np.argsort(-np.bincount(genes.ravel())[best], kind="stable")]


def _distinct(rng: np.random.Generator, genes: np.ndarray, width: int) -> np.ndarray:
    """Replaces each repeated gene by a column that its individual lacks."""
    repeated = np.tril(genes[:, :, None] == genes[:, None, :], -1).any(axis=2)
    for row in np.flatnonzero(repeated.any(axis=1)):
        unused = np.ones(width, bool)
        unused[genes[row]] = False
        genes[row, repeated[row]] = rng.choice(np.flatnonzero(unused), repeated[row].sum(), replace=False)
    return genes


class QdaError:
    """The expected share of errors of a shrunk QDA on held-out trials, for many sets of columns at once.

    A fold's training statistics are those of all windows less its own, so each window is read twice
    whatever the number of folds, and no covariance of all columns is ever held.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, splits: Sequence[Split]) -> None:
        self._whole = bool((splits[0][0] & splits[0][1]).any())  # nothing could be held out
        groups = [test for _, test in splits]
        groups.append(~np.any(groups, axis=0))  # never tested, always trained on
        parts = [[np.flatnonzero(group & (y == k)) for k in range(y.max() + 1)] for group in groups]
        order = np.concatenate([rows for part in parts for rows in part])
        self._counts = np.array([[len(rows) for rows in part] for part in parts])
        self._edges = np.append(0, self._counts.cumsum())
        # A last row of ones makes one product give the sums and the count too.
        self._x, self._y = np.vstack((x[order].T, np.ones(len(y)))), y[order]
        self._weights = (1 / np.bincount(y) / (y.max() + 1))[self._y]

    def __call__(self, genes: np.ndarray) -> np.ndarray:
        """(individuals, columns) -> (individuals,)."""
        batches = -(-genes.size * len(self._y) // BATCH_VALUES)
        return np.concatenate(
            [self._errors(part) for part in np.array_split(genes, min(len(genes), batches))]
        )

    def _errors(self, genes: np.ndarray) -> np.ndarray:
        x, n = self._x[np.column_stack((genes, np.full(len(genes), -1)))], genes.shape[1]
        parts = np.split(x, self._edges[1:-1], axis=2)
        own = np.reshape([p @ p.swapaxes(1, 2) for p in parts], (*self._counts.shape, -1, n + 1, n + 1))
        sums = own.sum(axis=0) - own[:-1] * (not self._whole)  # (folds, classes, individuals, n + 1, n + 1)
        moments = sums / sums[..., n:, n:]
        means = moments[..., :n, n:]
        covariances = moments[..., :n, :n] - means * means.swapaxes(-1, -2)
        roots = np.linalg.cholesky((1 - SHRINKAGE) * covariances + SHRINKAGE * np.eye(n))
        whiteners = np.linalg.inv(roots)
        whiteners = np.concatenate((whiteners, -whiteners @ means), axis=-1)
        sizes = np.log(np.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1, keepdims=True)
        errors, edges = np.zeros(len(genes)), self._edges[:: self._counts.shape[1]]
        for fold in range(len(sums)):
            test = slice(edges[fold], edges[fold + 1])
            away, truth = whiteners[fold] @ x[:, :, test], self._y[test]
            belief = softmax(-0.5 * np.einsum("cikw,cikw->ciw", away, away) - sizes[fold], axis=0)
            errors += self._weights[test] @ (1 - belief[truth, :, np.arange(len(truth))])
        return errors
