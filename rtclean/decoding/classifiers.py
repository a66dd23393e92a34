"""Classifiers that scikit-learn fits and numpy runs.

Only documented attributes are copied out, into plain arrays, so a calibration outlives the library's
version and a live decision does not pay for its input checks.
"""

import warnings

import numpy as np

from rtclean.decoding import networks
from rtclean.decoding.base import TINY, Arrays, softmax
from rtclean.decoding.settings import PipelineSettings

POLYNOMIALS = {"linear": 1, "poly2": 2, "poly3": 3}  # the degree of (u·v / features + 1)
# Overlapping windows repeat each other, so Ledoit and Wolf's estimate alone shrinks too little.
LEAST, TANGENT_LEAST = 0.1, 0.4


def fit_classifier(settings: PipelineSettings, x: np.ndarray, y: np.ndarray, trials: np.ndarray) -> Arrays:
    """`x` is (windows, steps, features), `y` numbers the classes from 0, `trials` groups the windows."""
    name = settings.classifier
    if name in networks.NETWORKS:
        return networks.fit_network(name, x, y, trials)
    if name == "knn":
        return {"points": x[:, 0], "classes": np.eye(y.max() + 1)[y]}
    if name == "svm":
        return _fit_svm(x[:, 0], y, settings.kernel)
    if name == "lda":
        # A tangent space has a feature for each pair of channels, far more than the trials can support.
        a = _fit_lda(x[:, 0], y, TANGENT_LEAST if settings.features in ("riemann", "xdawn") else LEAST)
    else:
        a = {"qda": _fit_qda, "logistic": _fit_logistic, "mlp": _fit_mlp}[name](x[:, 0], y)
    if settings.kind == "p300" and name != "mlp":  # targets are rare by design, and will be so in use
        a["bias"] = a["bias"] + np.log(np.bincount(y) / len(y))
    return a


def classify(settings: PipelineSettings, a: Arrays, x: np.ndarray) -> np.ndarray:
    """(windows, steps, features) -> (windows, classes), each row adding up to 1."""
    name = settings.classifier
    if name in networks.NETWORKS:
        return softmax(networks.NETWORKS[name].forward(a, x)[0])
    x = x[:, 0]
    if name in ("lda", "logistic"):
        return softmax(x @ a["weights"] + a["bias"])
    if name == "qda":
        whitened = (x - a["means"][:, None]) @ a["whiteners"]
        return softmax(a["bias"] - 0.5 * (whitened**2).sum(axis=2).T)
    if name == "mlp":
        return softmax(np.tanh(x @ a["hidden"] + a["hidden_bias"]) @ a["weights"] + a["bias"])
    products = x @ a["points"].T
    distances = (x**2).sum(axis=1)[:, None] - 2 * products + (a["points"] ** 2).sum(axis=1)
    if name == "svm":
        degree = POLYNOMIALS.get(settings.kernel)
        kernel = (a["gamma"] * products + 1) ** degree if degree else np.exp(-a["gamma"] * distances)
        # Margins are not probabilities; this makes a window on the margin score about 0.9.
        return softmax(kernel @ a["weights"] + a["bias"])
    return a["classes"][np.argsort(distances, axis=1)[:, : settings.neighbours]].mean(axis=1)


def lda_axes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(features, classes - 1): the leading eigenvectors of between- over within-class scatter."""
    from scipy import linalg

    means, within = _class_means_and_spread(x, y, LEAST)
    between = np.cov(means[y].T, bias=True).reshape(within.shape)
    count = min(y.max(), x.shape[1])
    return linalg.eigh(between, within, subset_by_index=(len(within) - count, len(within) - 1))[1][:, ::-1]


def _shrunk_covariance(centred: np.ndarray, least: float = LEAST) -> np.ndarray:
    from sklearn.covariance import ledoit_wolf_shrinkage

    share = max(least, ledoit_wolf_shrinkage(centred, assume_centered=True)) if len(centred) > 1 else 1.0
    covariance = centred.T @ centred / len(centred)
    level = np.trace(covariance) / len(covariance) + 1e-6
    return (1 - share) * covariance + share * level * np.eye(len(covariance))


def _class_means_and_spread(x: np.ndarray, y: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    means = np.stack([x[y == k].mean(axis=0) for k in range(y.max() + 1)])
    return means, _shrunk_covariance(x - means[y], least)


def _fit_lda(x: np.ndarray, y: np.ndarray, least: float) -> Arrays:
    means, within = _class_means_and_spread(x, y, least)
    weights = np.linalg.solve(within, means.T)
    return {"weights": weights, "bias": -0.5 * (means.T * weights).sum(axis=0)}


def _fit_qda(x: np.ndarray, y: np.ndarray) -> Arrays:
    classes = [x[y == k] for k in range(y.max() + 1)]
    means = np.stack([part.mean(axis=0) for part in classes])
    power, axes = np.linalg.eigh([_shrunk_covariance(p - m) for p, m in zip(classes, means, strict=True)])
    return {"means": means, "whiteners": axes / np.sqrt(power)[:, None], "bias": -0.5 * np.log(power).sum(1)}


def _fit_logistic(x: np.ndarray, y: np.ndarray) -> Arrays:
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(C=0.1, class_weight="balanced", max_iter=1000).fit(x, y)
    return _for_each_class(model.coef_.T, model.intercept_)


def _for_each_class(weights: np.ndarray, bias: np.ndarray) -> Arrays:
    """scikit-learn gives two classes a single logistic output."""
    if len(bias) == 1:
        weights, bias = np.hstack((0 * weights, weights)), np.append(0, bias)
    return {"weights": weights, "bias": bias}


def _fit_svm(x: np.ndarray, y: np.ndarray, kernel: str) -> Arrays:
    """One machine for each class against the rest, with C = 1 and scikit-learn's "scale" gamma."""
    from sklearn.svm import SVC

    gamma = 1 / (x.shape[1] * x.var() + TINY)
    form = {"kernel": "poly", "degree": POLYNOMIALS[kernel], "coef0": 1} if kernel in POLYNOMIALS else {}
    weights, bias = np.zeros((len(x), y.max() + 1)), np.zeros(y.max() + 1)
    for k in range(len(bias)):
        machine = SVC(C=1.0, gamma=gamma, class_weight="balanced", **form).fit(x, y == k)
        weights[machine.support_, k], bias[k] = machine.dual_coef_[0], machine.intercept_[0]
    used = weights.any(axis=1)
    return {"points": x[used], "weights": weights[used], "bias": bias, "gamma": np.array(gamma)}


def _fit_mlp(x: np.ndarray, y: np.ndarray) -> Arrays:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPClassifier

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # stopping early is part of the regularisation
        net = MLPClassifier((30,), "tanh", solver="lbfgs", alpha=5.0, max_iter=100, random_state=0).fit(x, y)
    output = _for_each_class(net.coefs_[1], net.intercepts_[1])
    return {"hidden": net.coefs_[0], "hidden_bias": net.intercepts_[0], **output}
