"""Follows a session's drift with no labels, by moving its mean covariance to where the calibration's was.

Plain re-centring takes the session's mean to the mean of all classes, and so erases a class that is held for
long. We first ask which mixture of the classes the last seconds look like, and correct only the remainder.

Covariances are (..., bands, channels, channels).
"""

from collections import deque

import numpy as np
from scipy.linalg import expm
from scipy.optimize import nnls

from rtclean.decoding.base import TINY, of_eigenvalues, shrunk

SAMPLE_S = 1.0  # between the windows that are kept; closer ones mostly repeat each other
MEMORY = 300  # windows behind the session's mean
RECENT = 16  # windows that show what the person is doing
UPDATE_EVERY = 2  # windows
NO_DRIFT = 3  # the belief that nothing has drifted counts as this many windows
LOUD = 2.5  # a window with this many times the usual power is taken for an artifact
# Along the class axes, noise and drift are taken to be this many times what the other directions show.
NOISE = 1.5
DRIFT = 2.5
MARGIN = 2.5  # in units of that noise
SHRINKAGE = 1e-5  # an average reference leaves a covariance singular


def calm_class_means(covariances: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(windows, steps, bands, channels, channels) -> (classes, bands, channels, channels)."""
    by_class = [covariances[y == k].mean(axis=1) for k in np.unique(y)]
    return np.stack([own[_is_calm(own)].mean(axis=0) for own in by_class])


class Recentrer:
    """Corrects the covariances of one stream's windows, which are `interval` seconds apart."""

    def __init__(self, interval: float) -> None:
        self._stride = max(1, round(SAMPLE_S / interval))
        self._n_offered = 0
        self._seen: deque[np.ndarray] = deque(maxlen=MEMORY)
        self._expected: deque[np.ndarray] = deque(maxlen=MEMORY)  # what each would be with no drift
        self._correction: np.ndarray | None = None

    def corrected(self, covariances: np.ndarray) -> np.ndarray:
        if self._correction is None:
            return covariances
        return self._correction @ covariances @ self._correction  # the correction is symmetric

    def learn(self, covariance: np.ndarray, class_means: np.ndarray) -> None:
        """Take in one window's (bands, channels, channels)."""
        self._n_offered += 1
        if self._n_offered % self._stride:
            return
        self._seen.append(covariance)
        self._expected.append(class_means.mean(axis=0))
        if self._n_offered % (UPDATE_EVERY * self._stride):
            return
        seen = np.stack(self._seen)
        calm = _is_calm(seen)
        recent = np.flatnonzero(calm)[-RECENT:]
        mixtures = _without_drift(self.corrected(seen[recent]), class_means)
        for index, mixture in zip(recent, mixtures, strict=True):
            self._expected[index] = mixture

        target = shrunk(np.stack(self._expected)[calm].mean(axis=0), SHRINKAGE)
        mean = shrunk(seen[calm].mean(axis=0), SHRINKAGE)
        share = calm.sum() / (calm.sum() + NO_DRIFT)
        self._correction = of_eigenvalues(_transport(mean, target), lambda gain: gain**share)


def _is_calm(covariances: np.ndarray) -> np.ndarray:
    """(windows,). Power is measured after whitening, so that an artifact on one channel shows too."""
    pattern = (covariances / _trace(covariances)).mean(axis=0)
    power = np.einsum("bij,wbij->w", np.linalg.inv(shrunk(pattern, SHRINKAGE)), covariances)
    return power <= LOUD * np.quantile(power, 0.25)


def _without_drift(recent: np.ndarray, class_means: np.ndarray) -> np.ndarray:
    """What each of the `recent` windows would be with no drift: a mixture of the class means."""
    n_classes, _, n_channels, _ = class_means.shape
    root = of_eigenvalues(shrunk(class_means.mean(axis=0), SHRINKAGE), np.sqrt)
    whitener = np.linalg.inv(root)
    matrices = np.stack([*class_means, recent.mean(axis=0), *recent])
    logs = of_eigenvalues(whitener @ shrunk(matrices, SHRINKAGE) @ whitener, np.log)
    # A change of size alone says nothing of the class.
    vectors = (logs - _trace(logs) / n_channels * np.eye(n_channels)).reshape(len(logs), -1)
    shares = _shares(vectors[:n_classes], vectors[n_classes], vectors[n_classes + 1 :])
    return root @ expm(np.tensordot(shares, logs[:n_classes], axes=1)) @ root


def _shares(classes: np.ndarray, mean: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """(windows, classes): each class's share of each window. All three arguments are tangent vectors.

    Two things tell drift towards a class from a class that is held. Windows that swing between two classes
    cannot all be of one, wherever they lie. And drift has no favourite direction, so where the mean has moved
    far in other directions, it has probably drifted towards a class as well.
    """
    n_classes, n_windows = len(classes), len(windows)
    centre = classes.mean(axis=0)
    classes, mean, swings = classes - centre, mean - centre, windows - windows.mean(axis=0)
    axes = np.linalg.svd(classes, full_matrices=False)[2][: n_classes - 1]
    noise = NOISE * np.std(swings - swings @ axes.T @ axes) + TINY
    drift = DRIFT * np.std(mean - mean @ axes.T @ axes) + TINY
    # Noise takes a window beyond its class's mean, so the classes are moved that much further apart.
    stretch = 1 + MARGIN * noise / (np.linalg.norm(classes, axis=1).mean() + TINY)
    corners = stretch * axes @ classes.T

    # Least squares for each window's shares. Each block of rows is a wish, divided by its tolerance.
    average = np.full((1, n_windows), 1 / n_windows)
    wishes = [
        (np.kron(np.eye(n_windows) - average, corners), (swings @ axes.T).ravel(), noise),
        (np.kron(average, corners), axes @ mean, drift),
        (np.kron(average, np.eye(n_classes)), np.full(n_classes, 1 / n_classes), 1 / stretch),
        (np.kron(np.eye(n_windows), np.ones(n_classes)), np.ones(n_windows), 1e-3),
    ]
    rows = np.vstack([block / tolerance for block, _, tolerance in wishes])
    wanted = np.concatenate([values / tolerance for _, values, tolerance in wishes])
    shares = nnls(rows, wanted)[0].reshape(n_windows, n_classes)
    return stretch * shares + (1 - stretch) / n_classes


def _transport(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The symmetric T for which T @ source @ T is `target`. It undoes a change of gains exactly."""
    root = of_eigenvalues(source, np.sqrt)
    whitener = np.linalg.inv(root)
    return whitener @ of_eigenvalues(root @ target @ root, np.sqrt) @ whitener


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.trace(matrices, axis1=-2, axis2=-1)[..., None, None] + TINY
