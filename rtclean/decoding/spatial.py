"""Features that mix channels, and so must be fitted: CSP, the tangent space and xDAWN.

pyRiemann fits the last two and numpy runs them, so a live decoder does not wait for its import.
Measures are (windows, steps, ...), as `features.measure` gives them.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rtclean.decoding.base import TINY, Arrays

CSP_PAIRS = 3
CSP_SHRINKAGE = 1e-3
TANGENT_SHRINKAGE = 1e-3  # a short window, or an average reference, leaves a covariance singular
MOST_MATRICES = 200  # in a Riemannian mean, which needs only to lie among them
XDAWN_FILTERS = 4  # for each class
LOUDEST = 2.0  # times a channel's median size; a louder epoch is scaled down to it


class Spatial(NamedTuple):
    fit: Callable[[np.ndarray, np.ndarray], Arrays]  # from the measures and each window's class
    apply: Callable[[Arrays, np.ndarray], np.ndarray]
    tangent: bool = False  # the features share one metric, which scaling each would undo


def csp_filters(covariances: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(windows, channels, channels) -> (channels, filters), whose power tells each class from the rest."""
    # Each window counts alike, so that one blink does not decide the filters.
    covariances = covariances / (np.trace(covariances, axis1=1, axis2=2)[:, None, None] + TINY)
    means = np.stack([covariances[y == k].mean(axis=0) for k in range(y.max() + 1)])
    # Filters are sought only where there is signal: an average reference leaves one direction empty.
    power, axes = np.linalg.eigh(means.mean(axis=0))
    axes = axes[:, power >= 1e-7 * power[-1]]
    means = axes.T @ means @ axes + CSP_SHRINKAGE / len(power) * np.eye(axes.shape[1])
    ends = np.arange(-CSP_PAIRS, CSP_PAIRS) % axes.shape[1]
    classes = means[:1] if len(means) == 2 else means  # for two classes, the second gives the same filters
    return np.hstack([axes @ linalg.eigh(mean, means.sum(axis=0))[1][:, ends] for mean in classes])


def _fit_csp(measures: np.ndarray, y: np.ndarray) -> Arrays:
    return {"filters": np.stack([csp_filters(band, y) for band in measures.mean(axis=1).swapaxes(0, 1)])}


def _log_power(a: Arrays, measures: np.ndarray) -> np.ndarray:
    return np.log(np.abs((measures @ a["filters"] * a["filters"]).sum(axis=-2)) + TINY)


def shrunk(covariances: np.ndarray, share: float | np.ndarray) -> np.ndarray:
    """(..., n, n), moved by `share` towards a multiple of the identity."""
    n = covariances.shape[-1]
    level = np.trace(covariances, axis1=-2, axis2=-1)[..., None, None] / n
    return (1 - share) * covariances + (share * level + TINY) * np.eye(n)


def _mean_whitener(covariances: np.ndarray) -> np.ndarray:
    """The inverse square root of the Riemannian mean of (matrices, n, n)."""
    from pyriemann.geometry.mean import mean_riemann

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Convergence not reached")  # a point near the mean serves as well
        mean = mean_riemann(covariances[:: -(-len(covariances) // MOST_MATRICES)], tol=1e-2, maxiter=15)
    power, axes = np.linalg.eigh(mean)
    return axes / np.sqrt(power) @ axes.T


def tangent_vectors(covariances: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """(..., n, n) -> the upper triangle of log(W C W), with the off-diagonals times the root of 2."""
    power, axes = np.linalg.eigh(whitener @ covariances @ whitener)
    logs = axes * np.log(np.maximum(power, TINY))[..., None, :] @ axes.swapaxes(-1, -2)
    rows, columns = np.triu_indices(len(whitener))
    return logs[..., rows, columns] * np.where(rows == columns, 1, np.sqrt(2))


def _fit_riemann(measures: np.ndarray, y: np.ndarray) -> Arrays:
    return {"whitener": _mean_whitener(shrunk(measures[:, 0, 0], TANGENT_SHRINKAGE))}


def _riemann(a: Arrays, measures: np.ndarray) -> np.ndarray:
    return tangent_vectors(shrunk(measures, TANGENT_SHRINKAGE), a["whitener"])


def _limited(epochs: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """One blink would otherwise outweigh a hundred responses."""
    return epochs / np.maximum(1, epochs.std(axis=-2, keepdims=True) / limits)


def xdawn_covariances(a: Arrays, epochs: np.ndarray) -> np.ndarray:
    """(..., times, channels) -> the OAS-shrunk covariance of the mean responses and each filtered epoch."""
    x = _limited(epochs, a["limits"]) @ a["filters"]
    x = np.concatenate((np.broadcast_to(a["responses"], x.shape), x), axis=-1)
    x -= x.mean(axis=-2, keepdims=True)
    times, n = x.shape[-2:]
    covariances = x.swapaxes(-1, -2) @ x / times
    square = (covariances**2).mean(axis=(-2, -1), keepdims=True)
    level = (x**2).mean(axis=(-2, -1), keepdims=True) ** 2
    return shrunk(covariances, np.minimum(1, (square + level) / ((times + 1) * (square - level / n) + TINY)))


def _fit_xdawn(measures: np.ndarray, y: np.ndarray) -> Arrays:
    from pyriemann.spatialfilters import Xdawn

    limits = LOUDEST * np.median(measures[:, 0].std(axis=1), axis=0) + TINY
    epochs = _limited(measures[:, 0], limits)
    samples = epochs.reshape(-1, len(limits))
    noise = shrunk(samples.T @ samples / len(samples), 1e-6)
    xdawn = Xdawn(XDAWN_FILTERS, baseline_cov=noise).fit(epochs.swapaxes(1, 2), y)
    a = {"limits": limits, "filters": xdawn.filters_.T, "responses": xdawn.evokeds_.T}
    return a | {"whitener": _mean_whitener(xdawn_covariances(a, epochs))}


def _xdawn(a: Arrays, measures: np.ndarray) -> np.ndarray:
    return tangent_vectors(xdawn_covariances(a, measures), a["whitener"])


SPATIAL = {
    "csp": Spatial(_fit_csp, _log_power),
    "fbcsp": Spatial(_fit_csp, _log_power),
    "riemann": Spatial(_fit_riemann, _riemann, tangent=True),
    "xdawn": Spatial(_fit_xdawn, _xdawn, tangent=True),
}
