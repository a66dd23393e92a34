"""Four ways to unmix whitened signals, each as a generator that does a little work at a time.

Each takes z, (components, samples) with the identity as its covariance, and yields its unmixing matrix
so far. The same z always takes the same steps, which is what makes a live refit repeatable.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np

from rtclean.methods.dsp.jit import kernel

Algorithm = Literal["fastica", "infomax", "online-infomax", "herault-jutten"]

MAX_ITERATIONS, TOLERANCE = 200, 1e-4
SLICE = 256  # samples that a sample-by-sample rule sees between yields
# These rules hold their learning rate for the first part of their slices; it then decays to a fiftieth.
SLICES, HELD, LAST_SHARE = 240, 80, 0.02
INFOMAX_RATE, HERAULT_JUTTEN_RATE = 0.01, 0.002


def _until_settled(
    step: Callable[[np.ndarray], np.ndarray], size: int, tolerance: float
) -> Iterator[np.ndarray]:
    w = np.eye(size)
    for _ in range(MAX_ITERATIONS):
        before, w = w, step(w)
        yield w
        cosines = np.sum(w * before, axis=1) / np.linalg.norm(w, axis=1) / np.linalg.norm(before, axis=1)
        if 1 - np.abs(cosines).min() < tolerance:
            return


def _log_cosh(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The derivative of log cosh, and the mean of its second derivative. Single precision is quicker."""
    slope = np.tanh(y.astype(np.float32))
    return slope.astype(float), 1 - np.mean(slope * slope, axis=-1)


def fastica(z: np.ndarray) -> Iterator[np.ndarray]:
    """Symmetric FastICA with log cosh."""
    from sklearn import config_context
    from sklearn.decomposition import FastICA

    def step(w: np.ndarray) -> np.ndarray:
        # No row can turn by as much as this tolerance, so one iteration counts as converged.
        with config_context(assume_finite=True, skip_parameter_validation=True):
            return FastICA(whiten=False, fun=_log_cosh, w_init=w, max_iter=1, tol=2).fit(z.T).components_

    return _until_settled(step, len(z), TOLERANCE)


class _Logistic:
    """Infomax's source density, as Picard wants it."""

    def log_lik(self, y: np.ndarray) -> np.ndarray:
        size = np.abs(y, dtype=np.float32)
        return (size + 2 * np.log(1 + np.exp(-np.minimum(size, 30)))).astype(float)

    def score_and_der(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        score = np.tanh(y.astype(np.float32) / 2)
        return score, (1 - score * score) / 2


def infomax(z: np.ndarray) -> Iterator[np.ndarray]:
    """The Infomax likelihood, climbed by Picard's preconditioned steps."""
    from picard import picard

    plain = dict.fromkeys(("ortho", "extended", "whiten", "centering", "check_fun"), False)

    def step(w: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Picard did not converge")
            return picard(z, _Logistic(), w_init=w, max_iter=1, **plain)[1]

    return _until_settled(step, len(z), TOLERANCE / 10)  # its steps are shorter than FastICA's


def _slices(z: np.ndarray, rate: float) -> Iterator[tuple[np.ndarray, float]]:
    """Shuffled (SLICE, components) and a learning rate. In time order, each blink would undo the rest."""
    order = np.resize(np.random.default_rng(0).permutation(z.shape[1]), (SLICES, SLICE))
    for i, rows in enumerate(order):
        yield np.ascontiguousarray(z[:, rows].T), rate * LAST_SHARE ** max(0, (i - HELD) / (SLICES - HELD))


@kernel
def _infomax_rule(x: np.ndarray, w: np.ndarray, rate: float) -> np.ndarray:
    """dW = rate (I + (1 - 2 sigmoid(u)) u') W, with a shorter step where u is large enough to overshoot."""
    w = w.copy()
    for t in range(len(x)):
        u = w @ x[t]
        score = -np.tanh(u / 2)
        back = u @ w
        step = rate / (1 + rate * abs(score @ u))
        for i in range(len(w)):
            for j in range(len(w)):
                w[i, j] += step * (w[i, j] + score[i] * back[j])
    return w


def online_infomax(z: np.ndarray) -> Iterator[np.ndarray]:
    """The natural gradient with the logistic non-linearity, one sample at a time."""
    w = np.eye(len(z))
    for x, rate in _slices(z, INFOMAX_RATE):
        w = _infomax_rule(x, w, rate)
        yield w


@kernel
def _herault_jutten_rule(x: np.ndarray, peaked: np.ndarray, rate: float) -> np.ndarray:
    """The feedback weights of y = x - Wy, learned from zero by dW = rate y³ arctan(y)' off the diagonal.

    That rule is stable only for a pair of signals that are flatter than a Gaussian. Blinks and clenches
    are more peaked, and for such a pair the two non-linearities change places.
    """
    n = x.shape[1]
    w = np.eye(n)  # I + W
    for t in range(len(x)):
        y = np.linalg.solve(w, x[t])
        cube, arctan = y**3, np.arctan(y)
        for i in range(n):
            for j in range(n):
                if i != j:
                    change = rate * (arctan[i] * cube[j] if peaked[i, j] else cube[i] * arctan[j])
                    w[i, j] += change / (1 + 10 * abs(change))
    return w


def herault_jutten(z: np.ndarray) -> Iterator[np.ndarray]:
    """Each slice's network is folded into the unmixing, so that it always starts on signals of one size."""
    w = np.eye(len(z))
    kurtosis = np.zeros(len(z))
    for x, rate in _slices(z, HERAULT_JUTTEN_RATE):
        y = x @ w.T
        kurtosis += 0.2 * (np.mean(y**4, axis=0) / np.mean(y**2, axis=0) ** 2 - 3 - kurtosis)
        w = np.linalg.solve(_herault_jutten_rule(y, kurtosis[:, None] + kurtosis > 0, rate), w)
        w /= np.linalg.norm(w, axis=1, keepdims=True)
        yield w


ALGORITHMS: dict[Algorithm, Callable[[np.ndarray], Iterator[np.ndarray]]] = {
    "fastica": fastica,
    "infomax": infomax,
    "online-infomax": online_infomax,
    "herault-jutten": herault_jutten,
}
