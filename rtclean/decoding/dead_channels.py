"""Carries a calibrated decoder over a dead channel, where the calibration showed that this is sound.

The dead channel's measures are replaced by what the other channels predict. How much that costs is
measured for each channel on held-out windows, since a decoder that leans on one electrode cannot spare it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtclean.decoding.base import TINY, Arrays
from rtclean.decoding.dataset import Dataset
from rtclean.decoding.features import COVARIANCES
from rtclean.decoding.folds import Folds
from rtclean.decoding.pipeline import Pipeline
from rtclean.decoding.spatial import shrunk
from rtclean.decoding.validation import held_out

MOST_DEAD = 0.25  # of the channels; one is always allowed for
LOSS_SHARE, LOSS_POINTS = 1 / 3, 3.0  # what may be lost: this share of the lead over chance, or these points
MOST_DECISIONS = 16_000  # in trying every channel


@dataclass(frozen=True)
class Imputer:
    """`usual` is what `usual_measures` gave. The rest is held-out `Accuracy.score`, in percent."""

    usual: Arrays
    chance: float
    intact: float
    without: tuple[float, ...]  # each channel

    def expected(self, dead: np.ndarray) -> float:
        """The score without these channels, if their losses add up."""
        return self.intact - float(np.maximum(0, self.intact - np.array(self.without))[dead].sum())

    def can_spare(self, dead: np.ndarray) -> bool:
        few = dead.sum() <= max(1, MOST_DEAD * len(dead)) and not dead.all()
        allowed = max(LOSS_POINTS, LOSS_SHARE * (self.intact - self.chance))
        return bool(few and self.intact - self.expected(dead) <= allowed)


def usual_measures(features: str, measures: np.ndarray) -> Arrays:
    """How the channels go together: a covariance for each band, or one of the standardised measures."""
    x = measures.reshape(-1, *measures.shape[2:])
    if features in COVARIANCES:
        power = np.trace(x, axis1=-2, axis2=-1)[..., None, None] + TINY
        return {"covariance": (x / power).mean(axis=0) * np.median(power, axis=0)}  # a blink counts once
    mean, spread = x.mean(axis=0), x.std(axis=0) + 1e-9
    z = ((x - mean) / spread).reshape(-1, x.shape[-1])
    return {"mean": mean, "spread": spread, "covariance": z.T @ z / len(z)}


def imputed(usual: Arrays, measures: np.ndarray, dead: np.ndarray) -> np.ndarray:
    """The measures with those of the `dead` channels replaced by their expectation, given the others."""
    covariance, known = usual["covariance"], np.flatnonzero(~dead)
    rows = covariance[..., known, :]
    spread = np.zeros_like(covariance)  # x @ spread keeps the live channels and predicts the dead
    spread[..., known, :] = np.where(dead, np.linalg.solve(shrunk(rows[..., known], 1e-3), rows), 0)
    spread[..., known, known] = 1
    if "mean" in usual:
        return (measures - usual["mean"]) / usual["spread"] @ spread * usual["spread"] + usual["mean"]
    # A prediction has less power than the channel had, so what it misses is added back.
    missed = np.eye(len(dead)) - spread
    return spread.swapaxes(1, 2) @ measures @ spread + missed.swapaxes(1, 2) @ covariance @ missed


def fit_imputer(data: Dataset, folds: Folds, pipelines: Sequence[Pipeline]) -> Imputer | None:
    """`pipelines` are those of the folds."""
    n, features = len(data.channels), data.settings.features
    if n == 1:
        return None
    tried = np.random.default_rng(0).random(len(data.classes)) < MOST_DECISIONS / n / len(data.classes)
    kept = [(p, fit, test & tried) for p, (fit, test) in zip(pipelines, folds.splits, strict=True)]
    kept = [fold for fold in kept if fold[2].any()]
    folds = folds._replace(splits=[(fit, test) for _, fit, test in kept])
    tests = [(p, usual_measures(features, data.measures[fit]), data.measures[test]) for p, fit, test in kept]
    intact, *without = (
        held_out(data, folds, (p.scores(imputed(usual, x, np.arange(n) == c)) for p, usual, x in tests))
        for c in range(-1, n)
    )
    scores = tuple(accuracy.score for accuracy in without)
    return Imputer(usual_measures(features, data.measures), intact.score_by_chance, intact.score, scores)
