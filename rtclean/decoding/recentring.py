"""Follows a session's drift with no labels, by moving its mean covariance to where the calibration's was.

Plain re-centring takes the session's mean to the mean of all classes, and so erases a class that is held for
long. We first ask which mixture of the classes the last seconds look like, and correct only the remainder.

Covariances are (..., bands, channels, channels).
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg import expm
from scipy.optimize import nnls

from rtclean.decoding.base import TINY, shrunk

SAMPLE_S = 1.0  # between the windows that are kept; closer ones mostly repeat each other
MEMORY = 300  # windows behind the session's mean
RECENT = 16  # windows that show what the person is doing
UPDATE_EVERY = 2  # windows
NO_DRIFT = 3  # the belief that nothing has drifted counts as this many windows
LOUD = 2.5  # a window with this many times the usual power is taken for an artifact
DRIFT_WEIGHT = 5.0  # the more, the sooner a shift towards one class is taken for drift
OVERSHOOT = 0.5  # a class may be this much stronger than it was in calibration
SHRINKAGE = 1e-4  # an average reference leaves a covariance singular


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
        if self._n_offered % (UPDATE_EVERY * self._stride):
            return
        seen = np.stack(self._seen)
        calm = _is_calm(seen)
        recent = self.corrected(seen[calm][-RECENT:].mean(axis=0))
        self._expected.extend([_nearest_mixture(recent, class_means)] * UPDATE_EVERY)

        target = shrunk(np.stack(self._expected)[calm].mean(axis=0), SHRINKAGE)
        mean = shrunk(seen[calm].mean(axis=0), SHRINKAGE)
        gain = _trace(mean) / _trace(target)
        share = calm.sum() / (calm.sum() + NO_DRIFT)
        self._correction = _transport(share * mean + (1 - share) * gain * target, target)


def _is_calm(covariances: np.ndarray) -> np.ndarray:
    """(windows,). Power is measured after whitening, so that an artifact on one channel shows too."""
    pattern = (covariances / _trace(covariances)).mean(axis=0)
    power = np.einsum("bij,wbij->w", np.linalg.inv(shrunk(pattern, SHRINKAGE)), covariances)
    return power <= LOUD * np.quantile(power, 0.25)


def _nearest_mixture(covariance: np.ndarray, class_means: np.ndarray) -> np.ndarray:
    """The mixture of the classes that is most like `covariance`, whatever its size.

    Drift has no favourite direction. So where much is left that no mixture explains, drift has probably
    moved the covariance towards a class as well, and the mixture is drawn towards an even one.
    """
    n_classes, _, n_channels, _ = class_means.shape
    root = _of_eigenvalues(shrunk(class_means.mean(axis=0), SHRINKAGE), np.sqrt)
    whitener = np.linalg.inv(root)
    whitened = whitener @ shrunk(np.stack([*class_means, covariance]), SHRINKAGE) @ whitener
    logs = _of_eigenvalues(whitened, np.log)
    logs[:-1] += OVERSHOOT * (logs[:-1] - logs[:-1].mean(axis=0))
    shapes = logs - _trace(logs) / n_channels * np.eye(n_channels)
    classes, seen = shapes[:-1].reshape(n_classes, -1).T, shapes[-1].ravel()

    unexplained = seen - classes @ np.linalg.lstsq(classes, seen)[0]
    drift = DRIFT_WEIGHT * np.sqrt(np.mean(unexplained**2))
    # Least squares with three kinds of row: fit the covariance, stay near even, and add up to 1.
    rows = np.vstack((classes, drift * np.eye(n_classes), np.full(n_classes, 100)))
    wanted = np.concatenate((seen, np.full(n_classes, drift / n_classes), [100]))
    weights = nnls(rows, wanted)[0]
    return root @ expm(np.tensordot(weights, logs[:-1], axes=1)) @ root


def _transport(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The symmetric T for which T @ source @ T is `target`. It undoes a change of gains exactly."""
    root = _of_eigenvalues(source, np.sqrt)
    whitener = np.linalg.inv(root)
    return whitener @ _of_eigenvalues(root @ target @ root, np.sqrt) @ whitener


def _of_eigenvalues(matrices: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    power, axes = np.linalg.eigh(matrices)
    return axes * function(np.maximum(power, TINY))[..., None, :] @ axes.swapaxes(-1, -2)


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.trace(matrices, axis1=-2, axis2=-1)[..., None, None] + TINY
