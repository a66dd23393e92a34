"""Classifiers that scikit-learn fits and NumPy runs.

Only documented attributes are copied out, into plain arrays, so a calibration outlives the library's
version and a live decision does not pay for its input checks. The library's models are imported in `fit`,
so a live decoder does not wait for them either.
"""

import warnings
from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin

from rtclean.decoding import flicker
from rtclean.decoding.base import TINY, Arrays, Storable, shrunk, softmax

# Overlapping windows repeat each other, so Ledoit and Wolf's estimate alone shrinks too little.
MIN_SHRINKAGE = 0.1
POLYNOMIAL_DEGREES = {"linear": 1, "poly2": 2, "poly3": 3}


class Classifier(Storable, ClassifierMixin, BaseEstimator, ABC):
    """`x` is (windows, features). `trials` says which windows belong together, for those that need it."""

    def fit(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray | None = None) -> Self:
        self.classes_, numbers = np.unique(y, return_inverse=True)
        self._fit(x, numbers, np.arange(len(x)) if trials is None else trials)
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(x).argmax(axis=1)]

    @abstractmethod
    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        """(windows, classes), each row adding up to 1."""

    @abstractmethod
    def _fit(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray) -> None:
        """`y` numbers the classes from 0."""


class LDA(Classifier):
    """Shrunk LDA. `weights_` is (features, classes). The classes are equally likely, unless `use_priors`."""

    stored = ("weights", "bias")

    def __init__(self, min_shrinkage: float = MIN_SHRINKAGE, use_priors: bool = False) -> None:
        self.min_shrinkage = min_shrinkage
        self.use_priors = use_priors

    def _fit(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray) -> None:
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        shrinkage = _shrinkage(x - class_means(x, y)[y], self.min_shrinkage)
        if np.bincount(y).min() == 1:  # scikit-learn needs two of a class, and doubling all changes nothing
            x, y = np.repeat(x, 2, axis=0), np.repeat(y, 2)
        model = LinearDiscriminantAnalysis("lsqr", shrinkage).fit(x, y)
        self.weights_, self.bias_ = _for_each_class(model.coef_.T, model.intercept_)
        if not self.use_priors:
            self.bias_ -= _log_priors(y)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return softmax(x @ self.weights_ + self.bias_)


class TunedFlicker(Classifier):
    """SSVEP, weighed by how one person responds. Class k is `freqs[k]`, and `x` has the response features.

    `noise_` is the usual covariance at each tone, and `responses_` what watching its target adds to that.
    Both are (targets, harmonics, channels, channels).
    """

    stored = ("noise", "responses")

    def __init__(self, freqs: tuple[float, ...]) -> None:
        self.freqs = freqs

    def _fit(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray) -> None:
        bins = flicker.as_bins(x)
        noise = flicker.covariance(bins[..., 1:, :])
        power = flicker.power_of(noise)
        weights = np.minimum(1, 2 * np.median(power, axis=0) / power)  # so that no artifact decides
        self.noise_ = (weights * noise).mean(axis=0)
        at_tones = weights * flicker.covariance(bins[..., :1, :])
        watched = np.stack([at_tones[y == k, k].mean(axis=0) for k in range(len(self.freqs))])
        # Only the directions in which watching raises the power belong to the response.
        root = np.linalg.cholesky(shrunk(self.noise_, flicker.MIN_SHRINKAGE))
        whitener = np.linalg.inv(root)
        gains, axes = np.linalg.eigh(whitener @ (watched - self.noise_) @ whitener.swapaxes(-1, -2))
        patterns = root @ axes
        self.responses_ = patterns * np.maximum(gains, 0)[..., None, :] @ patterns.swapaxes(-1, -2)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        bins = flicker.as_bins(x)
        # Another day brings another amplitude, which all tones together show.
        ratios = flicker.power_of(flicker.covariance(bins[..., 1:, :])) / flicker.power_of(self.noise_)
        scale = np.median(ratios[:, :, :1], axis=1, keepdims=True)
        evidence = flicker.evidence(bins, self.freqs, scale * self.noise_, scale * self.responses_)
        return softmax(flicker.SHARPNESS * evidence)


class QDA(Classifier):
    """Shrunk QDA. `whiteners_` is (classes, features, features)."""

    stored = ("means", "whiteners", "bias")

    def __init__(self, use_priors: bool = False) -> None:
        self.use_priors = use_priors

    def _fit(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray) -> None:
        self.means_ = class_means(x, y)
        covariances = [shrunk_covariance(x[y == k] - mean) for k, mean in enumerate(self.means_)]
        power, axes = np.linalg.eigh(covariances)
        self.whiteners_ = axes / np.sqrt(power)[:, None]
        self.bias_ = -0.5 * np.log(power).sum(axis=1)
        if self.use_priors:
            self.bias_ += _log_priors(y)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        whitened = (x - self.means_[:, None]) @ self.whiteners_
        return softmax(self.bias_ - 0.5 * (whitened**2).sum(axis=2).T)


class Logistic(Classifier):
    """Logistic regression. `weights_` is (features, classes)."""

    stored = ("weights", "bias")

    def __init__(self, use_priors: bool = False) -> None:
        self.use_priors = use_priors

    def _fit(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray) -> None:
        from sklearn.linear_model import LogisticRegression

        model = LogisticRegression(C=0.1, class_weight="balanced", max_iter=1000).fit(x, y)
        self.weights_, self.bias_ = _for_each_class(model.coef_.T, model.intercept_)
        if self.use_priors:
            self.bias_ += _log_priors(y)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return softmax(x @ self.weights_ + self.bias_)


class SVM(Classifier):
    """One machine for each class against the rest, with C = 1 and scikit-learn's "scale" gamma.

    `points_` is (support vectors, features), and `weights_` is (support vectors, classes).
    """

    stored = ("points", "weights", "bias", "gamma")

    def __init__(self, kernel: str = "rbf") -> None:
        self.kernel = kernel

    def _fit(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray) -> None:
        from sklearn.svm import SVC

        gamma = 1 / (x.shape[1] * x.var() + TINY)
        machine = SVC(C=1.0, gamma=gamma, class_weight="balanced")
        if self.kernel != "rbf":
            machine.set_params(kernel="poly", degree=POLYNOMIAL_DEGREES[self.kernel], coef0=1)
        weights = np.zeros((len(x), len(self.classes_)))
        self.bias_ = np.zeros(len(self.classes_))
        for k in range(len(self.classes_)):
            machine.fit(x, y == k)
            weights[machine.support_, k] = machine.dual_coef_[0]
            self.bias_[k] = machine.intercept_[0]
        used = weights.any(axis=1)
        self.points_ = x[used]
        self.weights_ = weights[used]
        self.gamma_ = np.array(gamma)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        if self.kernel == "rbf":
            kernel = np.exp(-self.gamma_ * _squared_distances(x, self.points_))
        else:
            kernel = (self.gamma_ * (x @ self.points_.T) + 1) ** POLYNOMIAL_DEGREES[self.kernel]
        # Margins are not probabilities; this makes a window on the margin score about 0.9.
        return softmax(kernel @ self.weights_ + self.bias_)


class KNN(Classifier):
    """Each class's share of the nearest `points_`. `votes_` is (points, classes), one-hot."""

    def __init__(self, n_neighbours: int = 10) -> None:
        self.n_neighbours = n_neighbours

    def _fit(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray) -> None:
        self.points_ = x
        self.votes_ = np.eye(len(self.classes_))[y]

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        nearest = np.argsort(_squared_distances(x, self.points_), axis=1)[:, : self.n_neighbours]
        return self.votes_[nearest].mean(axis=1)

    def to_arrays(self) -> Arrays:
        return {"points": self.points_, "classes": self.votes_}

    def restore(self, arrays: Arrays) -> Self:
        self.points_ = arrays["points"]
        self.votes_ = arrays["classes"]
        return self


class MLP(Classifier):
    """One hidden layer of 30 tanh units."""

    stored = ("hidden", "hidden_bias", "weights", "bias")

    def _fit(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray) -> None:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPClassifier

        model = MLPClassifier((30,), "tanh", solver="lbfgs", alpha=5.0, max_iter=100, random_state=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # stopping early regularises it
            model.fit(x, y)
        self.hidden_ = model.coefs_[0]
        self.hidden_bias_ = model.intercepts_[0]
        self.weights_, self.bias_ = _for_each_class(model.coefs_[1], model.intercepts_[1])

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return softmax(np.tanh(x @ self.hidden_ + self.hidden_bias_) @ self.weights_ + self.bias_)


def class_means(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.stack([x[y == k].mean(axis=0) for k in np.unique(y)])


def shrunk_covariance(centred: np.ndarray) -> np.ndarray:
    share = _shrinkage(centred, MIN_SHRINKAGE)
    covariance = centred.T @ centred / len(centred)
    level = np.trace(covariance) / len(covariance) + 1e-6
    return (1 - share) * covariance + share * level * np.eye(len(covariance))


def _shrinkage(centred: np.ndarray, minimum: float) -> float:
    from sklearn.covariance import ledoit_wolf_shrinkage

    if len(centred) == 1:
        return 1.0
    return max(minimum, ledoit_wolf_shrinkage(centred, assume_centered=True))


def _log_priors(y: np.ndarray) -> np.ndarray:
    return np.log(np.bincount(y) / len(y))


def _for_each_class(weights: np.ndarray, bias: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """scikit-learn gives two classes a single output, the second one's log odds."""
    if len(bias) == 1:
        return np.hstack((np.zeros_like(weights), weights)), np.append(0.0, bias)
    return weights, bias


def _squared_distances(x: np.ndarray, points: np.ndarray) -> np.ndarray:
    return (x**2).sum(axis=1)[:, None] - 2 * (x @ points.T) + (points**2).sum(axis=1)
