"""The one place where decoders are scored: for a calibration, an evaluation and an experiment."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.stats import binom

from rtclean.decoding.speller import LABELS, TARGET, log_odds


def itr(n_choices: int, share_right: float, seconds: float) -> float:
    """Wolpaw's information transfer rate in bits a minute, for one choice every `seconds`."""
    if share_right <= 1 / n_choices:
        return 0.0
    bits = math.log2(n_choices) + share_right * math.log2(share_right)
    if share_right < 1:
        bits += (1 - share_right) * math.log2((1 - share_right) / (n_choices - 1))
    return 60 / seconds * bits


def standard_error(hits: np.ndarray, n_independent: int | None = None) -> float:
    """Of a score in percent that is the mean of `hits`, which has a value from 0 to 1 for each trial.

    `n_independent` is the number of blocks, where trials come in blocks. One hit and one miss are added
    (Laplace's rule), or a score of 100% would seem certain.
    """
    n = min(len(hits), n_independent or len(hits))
    share = (n * hits.mean() + 1) / (n + 2)
    return 100 * math.sqrt(share * (1 - share) / n)


def choice_scores(hits: Sequence[bool], n_choices: int, seconds: float) -> dict[str, Any]:
    """For a report: the figures of equally likely choices, such as a speller's, that each took `seconds`."""
    share_right = float(np.mean(hits))
    return {"accuracy": 100 * share_right, "itr_bits_per_min": itr(n_choices, share_right, seconds)}


@dataclass(frozen=True)
class Accuracy:
    """Held-out predictions. The arrays have a row for each window, and again for each repeat of the folds."""

    labels: tuple[str, ...]
    decoder: str
    scheme: str  # what was held out
    n_independent: int  # the trials, or the blocks where trials of one class come together
    truth: np.ndarray = field(repr=False)  # indices into labels
    scores: np.ndarray = field(repr=False)  # (rows, labels); all 0 where the decoder could say nothing
    trial: np.ndarray = field(repr=False)  # numbers that rise with time

    @property
    def predicted(self) -> np.ndarray:
        """Indices into labels; -1 where the decoder could say nothing."""
        return np.where(self.scores.any(axis=1), self.scores.argmax(axis=1), -1)

    @property
    def hits(self) -> np.ndarray:
        return self.predicted == self.truth

    @property
    def percent(self) -> float:
        """The share of windows whose highest score is the right label's."""
        return 100 * float(self.hits.mean())

    @property
    def chance(self) -> float:
        """The percentage that always naming the commonest class gives."""
        return 100 * float(np.bincount(self.truth).max() / len(self.truth))

    @property
    def n_trials(self) -> int:
        return len(np.unique(self.trial))

    def by_class(self) -> dict[str, list[Any]]:
        """The confusion matrix, whose rows are the truth, and each class's precision and recall.

        The precision of a class that was never predicted is None.
        """
        from sklearn.metrics import confusion_matrix, precision_recall_fscore_support

        classes = np.arange(len(self.labels))
        precision, recall, _, _ = precision_recall_fscore_support(
            self.truth, self.predicted, labels=classes, zero_division=np.nan
        )
        return {
            "confusion": confusion_matrix(self.truth, self.predicted, labels=classes).tolist(),
            "precision": [None if math.isnan(share) else share for share in precision.tolist()],
            "recall": recall.tolist(),
        }

    def itr(self, seconds: float) -> float:
        """The formula takes the classes as equally likely, so a common class must not raise it."""
        if self.percent <= self.chance:
            return 0.0
        balanced = float(np.mean(self.by_class()["recall"]))
        return itr(len(self.labels), min(self.percent / 100, balanced), seconds)

    # Decoders are compared by `score`, which is `percent` here, and the AUC for flashes.

    @property
    def score(self) -> float:
        return self.percent

    @property
    def score_by_chance(self) -> float:
        return self.chance

    @property
    def score_by_luck(self) -> float:
        """The score that guessing exceeds one time in twenty, with this many trials."""
        return float(100 * binom.ppf(0.95, self.n_independent, self.chance / 100) / self.n_independent)

    @property
    def beats_guessing(self) -> bool:
        return self.score > self.score_by_luck

    @property
    def by_trial(self) -> np.ndarray:
        """Each trial's part of `score`, from 0 to 1, in order."""
        _, trial = np.unique(self.trial, return_inverse=True)
        return np.bincount(trial, self.hits) / np.bincount(trial)


class FlashAccuracy(Accuracy):
    """A trial is one flash. Targets are rare, so the area under the ROC curve says more than the hits do."""

    @property
    def auc(self) -> float:
        from sklearn.metrics import roc_auc_score

        return float(roc_auc_score(self.truth, log_odds(self.scores)))

    @property
    def odds_scale(self) -> float:
        """What turns the log odds into true ones, if they are normal. A fit is too sure on new flashes."""
        targets, others = self._odds_by_class()
        variance = (len(targets) * targets.var() + len(others) * others.var()) / len(self.truth)
        return float(np.clip((targets.mean() - others.mean()) / (variance + 1e-9), 1e-3, 1))

    @property
    def score(self) -> float:
        return 100 * self.auc

    @property
    def score_by_chance(self) -> float:
        return 50.0

    @property
    def score_by_luck(self) -> float:
        n_others, n_targets = np.bincount(self.truth)
        spread = math.sqrt((n_targets + n_others + 1) / (12 * n_targets * n_others))
        return 100 * min(1.0, 0.5 + 1.645 * spread)

    @property
    def by_trial(self) -> np.ndarray:
        """DeLong's placements: for each target, the share of the other flashes that it scores above."""
        targets, others = self._odds_by_class()
        return np.searchsorted(np.sort(others), targets) / len(others)

    def _odds_by_class(self) -> tuple[np.ndarray, np.ndarray]:
        odds = log_odds(self.scores)
        is_target = self.truth == LABELS.index(TARGET)
        return odds[is_target], odds[~is_target]
