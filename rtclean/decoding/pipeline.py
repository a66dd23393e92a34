"""One pipeline for every fitted decoder: measures, CSP, scaling, selection, projection, classifier."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rtclean.decoding.base import TINY
from rtclean.decoding.classifiers import classify, fit_classifier, lda_axes
from rtclean.decoding.networks import Arrays
from rtclean.decoding.selection import select
from rtclean.decoding.settings import PipelineSettings

CSP_PAIRS = 3
CSP_SHRINKAGE = 1e-3


@dataclass(frozen=True)
class Pipeline:
    """Everything that was fitted, as named arrays."""

    settings: PipelineSettings
    transforms: Arrays
    classifier: Arrays

    def scores(self, measures: np.ndarray) -> np.ndarray:
        """What `features.measure` gave for each window, stacked -> (windows, classes)."""
        t = self.transforms
        x = (_features(measures, t.get("filters")) - t["centre"]) / t["scale"]
        if "kept" in t:
            x = x[:, :, t["kept"].astype(int)]
        if "axes" in t:
            x = x @ t["axes"]
        return classify(self.settings, self.classifier, x)


def fit_pipeline(
    settings: PipelineSettings, measures: np.ndarray, y: np.ndarray, trials: np.ndarray
) -> Pipeline:
    """`y` numbers each window's class from 0, and `trials` says which windows belong together."""
    t: Arrays = {}
    if settings.features in ("csp", "fbcsp"):
        bands = measures.mean(axis=1).swapaxes(0, 1)
        t["filters"] = np.stack([csp_filters(covariances, y) for covariances in bands])
    x = _features(measures, t.get("filters"))
    t["centre"], t["scale"] = x.mean(axis=(0, 1)), x.std(axis=(0, 1)) + 1e-9
    x = (x - t["centre"]) / t["scale"]
    if settings.selector != "none":
        t["kept"] = select(settings.selector, x.mean(axis=1), y, trials, settings.keep)
        x = x[:, :, t["kept"]]
    if settings.project:
        t["axes"] = lda_axes(x.mean(axis=1), y)
        x = x @ t["axes"]
    return Pipeline(settings, t, fit_classifier(settings, x, y, trials))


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


def _features(measures: np.ndarray, filters: np.ndarray | None) -> np.ndarray:
    """(windows, steps, features). Without CSP, feature i belongs to channel i % channels."""
    if filters is not None:
        measures = np.log(np.abs((measures @ filters * filters).sum(axis=-2)) + TINY)
    return measures.reshape(*measures.shape[:2], -1)
