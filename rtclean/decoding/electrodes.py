"""Which electrodes matter, and how few would do."""

from collections.abc import Iterator, Sequence

import numpy as np

from rtclean.decoding.base import TINY
from rtclean.decoding.dataset import Dataset
from rtclean.decoding.features import COVARIANCES
from rtclean.decoding.folds import Folds
from rtclean.decoding.pipeline import Pipeline, fit_pipeline
from rtclean.decoding.scores import Accuracy
from rtclean.decoding.selection import feature_scores
from rtclean.decoding.spatial import SPATIAL
from rtclean.decoding.validation import held_out

COUNTS = (1, 2, 4, 8, 16)


def rank_electrodes(pipeline: Pipeline, measures: np.ndarray, y: np.ndarray) -> list[int]:
    """Best first: as the selector took their features, then by Fisher's score.

    A spatial step hides the electrodes, so there the score is that of band power, or of the response.
    """
    x, features = measures.mean(axis=1), pipeline.settings.features
    if features in COVARIANCES:
        x = np.log(np.diagonal(x, axis1=-2, axis2=-1) + TINY)
    by_score = np.argsort(-(feature_scores(x, y, "fisher") ** 2).sum(axis=0), kind="stable")
    kept = () if features in SPATIAL else pipeline.transforms.get("kept", ())
    return list(dict.fromkeys(int(i) % len(by_score) for i in (*kept, *by_score)))


def fewer_electrodes(
    data: Dataset, folds: Folds, pipelines: Sequence[Pipeline]
) -> Iterator[tuple[int, Accuracy]]:
    """For each count below all. Every fold ranks on its own training windows, and fits anew on its best."""
    rankings = [
        rank_electrodes(pipeline, data.measures[fit], data.classes[fit])
        for pipeline, (fit, _) in zip(pipelines, folds.splits, strict=True)
    ]
    for count in (count for count in COUNTS if count < len(data.channels)):
        scores = []
        for ranking, (fit, test) in zip(rankings, folds.splits, strict=True):
            x = _only(data, sorted(ranking[:count]))
            fitted = fit_pipeline(data.settings, x[fit], data.classes[fit], data.trials[fit])
            scores.append(fitted.scores(x[test]))
        yield count, held_out(data, folds, scores)


def enough_electrodes(curve: dict[int, Accuracy]) -> int:
    """The fewest that beat guessing and score within one standard error of the best."""
    best = max(curve.values(), key=lambda accuracy: accuracy.score)
    least = best.score - best.standard_error
    return min((n for n, a in curve.items() if a.score >= least and a.beats_guessing), default=max(curve))


def _only(data: Dataset, columns: list[int]) -> np.ndarray:
    x = data.measures[..., columns]
    return x[..., columns, :] if data.settings.features in COVARIANCES else x
