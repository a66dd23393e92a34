"""The one pipeline of every fitted decoder: spatial step, scaling, selection, projection, classifier."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rtclean.decoding.base import Arrays
from rtclean.decoding.classifiers import classify, fit_classifier, lda_axes
from rtclean.decoding.selection import select
from rtclean.decoding.settings import PipelineSettings
from rtclean.decoding.spatial import SPATIAL


@dataclass(frozen=True)
class Pipeline:
    """Everything that was fitted, as named arrays."""

    settings: PipelineSettings
    transforms: Arrays
    classifier: Arrays

    def scores(self, measures: np.ndarray) -> np.ndarray:
        """What `features.measure` gave for each window, stacked -> (windows, classes)."""
        t = self.transforms
        x = (_features(self.settings, t, measures) - t["centre"]) / t["scale"]
        if "kept" in t:
            x = x[:, :, t["kept"].astype(int)]
        if "axes" in t:
            x = x @ t["axes"]
        return classify(self.settings, self.classifier, x)


def fit_pipeline(
    settings: PipelineSettings, measures: np.ndarray, y: np.ndarray, trials: np.ndarray
) -> Pipeline:
    """`y` numbers each window's class from 0, and `trials` says which windows belong together."""
    spatial = SPATIAL.get(settings.features)
    t = spatial.fit(measures, y) if spatial else {}
    x = _features(settings, t, measures)
    t["centre"], t["scale"] = x.mean(axis=(0, 1)), x.std(axis=(0, 1)) + 1e-9
    if spatial and spatial.tangent:
        t["scale"][:] = np.sqrt(np.mean(t["scale"] ** 2))
    x = (x - t["centre"]) / t["scale"]
    if settings.selector != "none":
        t["kept"] = select(settings, x.mean(axis=1), y, trials)
        x = x[:, :, t["kept"]]
    if settings.project:
        t["axes"] = lda_axes(x.mean(axis=1), y)
        x = x @ t["axes"]
    return Pipeline(settings, t, fit_classifier(settings, x, y, trials))


def _features(settings: PipelineSettings, transforms: Arrays, measures: np.ndarray) -> np.ndarray:
    """(windows, steps, features). Without a spatial step, feature i belongs to channel i % channels."""
    if settings.features in SPATIAL:
        measures = SPATIAL[settings.features].apply(transforms, measures)
    return measures.reshape(*measures.shape[:2], -1)
