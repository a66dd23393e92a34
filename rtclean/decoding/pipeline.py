"""The one pipeline of every fitted decoder: spatial step, scaling, selection, projection, classifier.

Its first step takes what `features.measure` gave for each window, stacked. From there on the features are
(windows, features), or (windows, steps, features) for a network that reads a sequence.

The tangent space and xDAWN are tested against pyRiemann's. They do not use it, because it loads PyTorch
where that is installed, which takes 200 MB.
"""

from typing import Any, Self

import numpy as np
from scipy import linalg
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.utils import gen_batches

from rtclean.decoding import classifiers
from rtclean.decoding.base import TINY, Arrays, Storable, evenly, of_eigenvalues, shrunk
from rtclean.decoding.features import mean_of_steps
from rtclean.decoding.settings import PipelineSettings
from rtclean.decoding.theses.networks import NetworkClassifier
from rtclean.decoding.theses.selection import ForwardSelector, GeneticSelector, RankSelector

CSP_PAIRS = 3
CSP_SHRINKAGE = 1e-3
TANGENT_SHRINKAGE = 1e-3  # a short window, or an average reference, leaves a covariance singular
TANGENT_LDA_SHRINKAGE = 0.4  # a feature for each pair of channels is far more than the trials can support
MAX_MATRICES = 200  # in a Riemannian mean, which needs only to lie among them
MAX_MEAN_STEPS = 20
MEAN_TOLERANCE = 1e-3  # a Riemannian distance
XDAWN_FILTERS = 4  # for each class
FLASH_BLOCK = 256  # flashes at a time, so that the responses of a long session are never copied whole


class DecoderPipeline(ClassifierMixin, BaseEstimator):
    """Runs `make_steps` in order, as scikit-learn's Pipeline would, but with no checks on each window."""

    def __init__(self, settings: PipelineSettings) -> None:
        self.settings = settings

    def fit(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray | None = None) -> Self:
        """`trials` says which windows belong together, for the steps that hold some out."""
        *self.transformers_, self.classifier_ = make_steps(self.settings)
        for step in self.transformers_:
            x = step.fit(x, y, trials).transform(x)
        self.classes_ = self.classifier_.fit(x, y, trials).classes_
        return self

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        for step in self.transformers_:
            x = step.transform(x)
        return self.classifier_.predict_proba(x)

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(x).argmax(axis=1)]

    def transform_arrays(self) -> Arrays:
        return {name: array for step in self.transformers_ for name, array in step.to_arrays().items()}

    def restore(self, transforms: Arrays, classifier: Arrays, n_classes: int) -> Self:
        """In place of `fit`, from what `transform_arrays` and the classifier's `to_arrays` gave."""
        *transformers, last = make_steps(self.settings)
        self.transformers_ = [step.restore(transforms) for step in transformers]
        self.classifier_ = last.restore(classifier)
        self.classes_ = self.classifier_.classes_ = np.arange(n_classes)
        return self


def make_steps(settings: PipelineSettings) -> list[Any]:
    """The estimators that the settings name, not yet fitted. The last is the classifier."""
    if settings.classifier == "tuned":
        return [classifiers.TunedFlicker(settings.freqs)]
    spatial = {"csp": CSP, "fbcsp": CSP, "riemann": TangentSpace, "xdawn": XdawnTangentSpace}
    tangent = settings.features in ("riemann", "xdawn")
    steps: list[Any] = [spatial.get(settings.features, Flatten)(), Scaler(common_scale=tangent)]
    if settings.selector == "forward":
        steps.append(ForwardSelector(settings.keep))
    elif settings.selector == "genetic":
        steps.append(GeneticSelector(settings.keep, settings.population, settings.generations))
    elif settings.selector != "none":
        steps.append(RankSelector(settings.keep, settings.selector))
    if settings.project:
        steps.append(LDAProjection())

    use_priors = settings.kind == "p300"  # targets are rare by design, and will be so in use
    min_shrinkage = TANGENT_LDA_SHRINKAGE if tangent else classifiers.MIN_SHRINKAGE
    by_name = {
        "lda": classifiers.LDA(min_shrinkage, use_priors),
        "qda": classifiers.QDA(use_priors),
        "logistic": classifiers.Logistic(use_priors),
        "svm": classifiers.SVM(settings.kernel),
        "knn": classifiers.KNN(settings.neighbours),
        "mlp": classifiers.MLP(),
    }
    return [*steps, by_name.get(settings.classifier, NetworkClassifier(settings.classifier))]


class Flatten(Storable, TransformerMixin, BaseEstimator):
    """In place of a spatial step. Feature i belongs to channel i modulo the number of channels."""

    def fit(self, x: np.ndarray, y: np.ndarray | None = None, trials: np.ndarray | None = None) -> Self:
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return _flat(x)


class CSP(Storable, TransformerMixin, BaseEstimator):
    """Covariances -> the log power of common spatial patterns. `filters_` is (bands, channels, filters)."""

    stored = ("filters",)

    def fit(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray | None = None) -> Self:
        self.filters_ = np.stack([csp_filters(band, y) for band in x.mean(axis=1).swapaxes(0, 1)])
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return _flat(np.log(np.abs((x @ self.filters_ * self.filters_).sum(axis=-2)) + TINY))


class TangentSpace(Storable, TransformerMixin, BaseEstimator):
    """Covariances -> tangent vectors. `whitener_` is the inverse root of their Riemannian mean."""

    stored = ("whitener",)

    def fit(self, x: np.ndarray, y: np.ndarray | None = None, trials: np.ndarray | None = None) -> Self:
        self.whitener_ = mean_whitener(shrunk(x[:, 0, 0], TANGENT_SHRINKAGE))
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return _flat(tangent_vectors(shrunk(x, TANGENT_SHRINKAGE), self.whitener_))


class XdawnTangentSpace(Storable, TransformerMixin, BaseEstimator):
    """Responses to flashes -> the tangent vectors of their xDAWN covariances.

    One blink would outweigh a hundred responses, so a channel whose RMS is over `loudest` times its median
    is scaled down to that, its `limits_`. `filters_` is (channels, filters), and the mean `responses_` are
    (times, filters).
    """

    stored = ("limits", "filters", "responses", "whitener")

    def __init__(self, loudest: float = 2.0) -> None:
        self.loudest = loudest

    def fit(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray | None = None) -> Self:
        n_flashes, _, n_times, n_channels = x.shape
        blocks = list(gen_batches(n_flashes, FLASH_BLOCK))
        sizes = np.concatenate([x[rows, 0].std(axis=1, dtype=float) for rows in blocks])
        self.limits_ = self.loudest * np.median(sizes, axis=0) + TINY

        classes, counts = np.unique(y, return_counts=True)
        means = np.zeros((len(classes), n_times, n_channels))
        noise = np.zeros((n_channels, n_channels))
        for rows in blocks:
            epochs = self._limited(x[rows, 0])
            for k, label in enumerate(classes):
                means[k] += epochs[y[rows] == label].sum(axis=0) / counts[k]
            samples = epochs.reshape(-1, n_channels)
            noise += samples.T @ samples / (n_flashes * n_times)
        filters = [xdawn_filters(mean, shrunk(noise, 1e-6)) for mean in means]
        self.filters_ = np.hstack(filters)
        self.responses_ = np.hstack([mean @ own for mean, own in zip(means, filters, strict=True)])
        self.whitener_ = mean_whitener(self._covariances(evenly(x, MAX_MATRICES)[:, 0]))
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        blocks = (self._covariances(x[rows]) for rows in gen_batches(len(x), FLASH_BLOCK))
        return _flat(np.concatenate([tangent_vectors(block, self.whitener_) for block in blocks]))

    def _limited(self, epochs: np.ndarray) -> np.ndarray:
        return epochs / np.maximum(1, epochs.std(axis=-2, keepdims=True) / self.limits_)

    def _covariances(self, epochs: np.ndarray) -> np.ndarray:
        return xdawn_covariances(self._limited(epochs) @ self.filters_, self.responses_)


class Scaler(Storable, TransformerMixin, BaseEstimator):
    """Standardises the features. A `common_scale` keeps the metric that tangent vectors share."""

    stored = ("centre", "scale")

    def __init__(self, common_scale: bool = False) -> None:
        self.common_scale = common_scale

    def fit(self, x: np.ndarray, y: np.ndarray | None = None, trials: np.ndarray | None = None) -> Self:
        rows = x.reshape(-1, x.shape[-1])
        self.centre_ = rows.mean(axis=0)
        self.scale_ = rows.std(axis=0) + 1e-9
        if self.common_scale:
            self.scale_[:] = np.sqrt(np.mean(self.scale_**2))
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre_) / self.scale_


class LDAProjection(Storable, TransformerMixin, BaseEstimator):
    """`axes_`, (features, classes - 1), are the top eigenvectors of between- over within-class scatter."""

    stored = ("axes",)

    def fit(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray | None = None) -> Self:
        x = mean_of_steps(x)
        classes, y = np.unique(y, return_inverse=True)
        means = classifiers.class_means(x, y)[y]
        within = classifiers.shrunk_covariance(x - means)
        between = np.cov(means.T, bias=True).reshape(within.shape)
        n_features = x.shape[1]
        leading = (max(0, n_features - len(classes) + 1), n_features - 1)
        self.axes_ = linalg.eigh(between, within, subset_by_index=leading)[1][:, ::-1]
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return x @ self.axes_


def csp_filters(covariances: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(windows, channels, channels) -> (channels, filters), whose power tells each class from the rest."""
    # Each window counts alike, so that one blink does not decide the filters.
    covariances = covariances / (np.trace(covariances, axis1=1, axis2=2)[:, None, None] + TINY)
    means = classifiers.class_means(covariances, y)
    # Filters are sought only where there is signal: an average reference leaves one direction empty.
    power, axes = np.linalg.eigh(means.mean(axis=0))
    axes = axes[:, power >= 1e-7 * power[-1]]
    means = axes.T @ means @ axes + CSP_SHRINKAGE / len(power) * np.eye(axes.shape[1])
    ends = np.arange(-CSP_PAIRS, CSP_PAIRS) % axes.shape[1]
    classes = means[:1] if len(means) == 2 else means  # for two classes, the second gives the same filters
    return np.hstack([axes @ linalg.eigh(mean, means.sum(axis=0))[1][:, ends] for mean in classes])


def xdawn_filters(response: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(times, channels) -> (channels, filters), in which this mean response stands out most from `noise`."""
    _, axes = linalg.eigh(np.atleast_2d(np.cov(response.T, bias=True)), noise)
    best = axes[:, ::-1][:, :XDAWN_FILTERS]
    return best / np.linalg.norm(best, axis=0)


def mean_whitener(covariances: np.ndarray) -> np.ndarray:
    """The inverse square root of the Riemannian mean of (matrices, n, n).

    Seen from that mean, the matrices' logarithms average to zero. So each step moves along their average.
    """
    covariances = evenly(covariances, MAX_MATRICES)
    mean = covariances.mean(axis=0)
    rate, last_distance = 1.0, np.inf
    for _ in range(MAX_MEAN_STEPS):
        root = of_eigenvalues(mean, np.sqrt)
        whitener = np.linalg.inv(root)
        direction = of_eigenvalues(whitener @ covariances @ whitener, np.log).mean(axis=0)
        distance = float(np.linalg.norm(direction))
        if distance < MEAN_TOLERANCE:
            break
        if distance > last_distance / 2:  # widely spread matrices make a full step overshoot
            rate = max(0.7 * rate, 0.2)
        last_distance = distance
        mean = root @ linalg.expm(rate * direction) @ root
    return whitener


def tangent_vectors(covariances: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """(..., n, n) -> the upper triangle of log(W C W), with the off-diagonals times the root of 2."""
    logs = of_eigenvalues(whitener @ covariances @ whitener, np.log)
    rows, columns = np.triu_indices(len(whitener))
    return logs[..., rows, columns] * np.where(rows == columns, 1, np.sqrt(2))


def xdawn_covariances(epochs: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """(..., times, filters) -> the OAS-shrunk covariance of the mean responses beside each epoch."""
    x = np.concatenate((np.broadcast_to(responses, epochs.shape), epochs), axis=-1)
    x -= x.mean(axis=-2, keepdims=True)
    times, n = x.shape[-2:]
    covariances = x.swapaxes(-1, -2) @ x / times
    square = (covariances**2).mean(axis=(-2, -1), keepdims=True)
    level = (x**2).mean(axis=(-2, -1), keepdims=True) ** 2
    return shrunk(covariances, np.minimum(1, (square + level) / ((times + 1) * (square - level / n) + TINY)))


def _flat(x: np.ndarray) -> np.ndarray:
    """(windows, steps, ...) -> (windows, steps, features), or (windows, features) if there is one step."""
    n_windows, n_steps = x.shape[:2]
    return x.reshape(n_windows, -1) if n_steps == 1 else x.reshape(n_windows, n_steps, -1)
