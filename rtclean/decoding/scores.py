"""What held-out predictions say about a decoder, beside what guessing would score."""

import math
from dataclasses import dataclass, field

import numpy as np

from rtclean.decoding.speller import LABELS, log_odds


def itr(choices: int, right: float, seconds: float) -> float:
    """Wolpaw's information transfer rate in bits a minute, for a share `right` and `seconds` a choice."""
    if right <= 1 / choices:
        return 0.0
    wrong = (1 - right) * math.log2((1 - right) / (choices - 1)) if right < 1 else 0.0
    return 60 / seconds * (math.log2(choices) + right * math.log2(right) + wrong)


@dataclass(frozen=True)
class Accuracy:
    """Held-out predictions. The arrays have a row for each window, and again for each repeat of the folds."""

    labels: tuple[str, ...]
    decoder: str
    scheme: str
    independent: int  # the trials, or the blocks where trials of one class come together
    truth: np.ndarray = field(repr=False)  # indices into labels
    scores: np.ndarray = field(repr=False)  # (rows, labels); all 0 where the decoder could say nothing
    trial: np.ndarray = field(repr=False)  # numbers that rise with time
    repeats: int = 1

    @property
    def hits(self) -> np.ndarray:
        return (self.scores.argmax(axis=1) == self.truth) & self.scores.any(axis=1)

    @property
    def percent(self) -> float:
        """The share of windows whose highest score is the right label's."""
        return 100 * float(self.hits.mean())

    @property
    def chance(self) -> float:
        """Percent, by always naming the commonest class."""
        return 100 * float(np.bincount(self.truth).max() / len(self.truth))

    @property
    def trials(self) -> int:
        return len(np.unique(self.trial))

    @property
    def windows(self) -> int:
        return len(self.truth) // self.repeats

    @property
    def by_trial(self) -> np.ndarray:
        """Each trial's share of hits, in order."""
        trial = np.unique(self.trial, return_inverse=True)[1]
        return np.bincount(trial, self.hits) / np.bincount(trial)

    @property
    def chance_threshold(self) -> float:
        """The percentage that guessing exceeds one time in twenty, with this many trials."""
        from scipy.stats import binom

        return float(100 * binom.ppf(0.95, self.independent, self.chance / 100) / self.independent)

    @property
    def beats_guessing(self) -> bool:
        return self.percent > self.chance_threshold

    @property
    def confusion(self) -> np.ndarray:
        """Counts of windows. Rows are the truth, and columns what was decided."""
        n, decided = len(self.labels), self.scores.any(axis=1)
        return np.bincount((n * self.truth + self.scores.argmax(axis=1))[decided], minlength=n * n).reshape(
            n, n
        )

    @property
    def precision(self) -> list[float | None]:
        """For each class, its hits over the times that it was decided; None if it never was."""
        counts = self.confusion
        return [
            float(k / n) if n else None for k, n in zip(counts.diagonal(), counts.sum(axis=0), strict=True)
        ]

    @property
    def recall(self) -> list[float]:
        """For each class, its hits over its windows."""
        windows = np.bincount(self.truth, minlength=len(self.labels))
        return (self.confusion.diagonal() / np.maximum(windows, 1)).tolist()

    def itr(self, seconds: float) -> float:
        """The formula takes the classes as equally likely, so a common class may not raise it."""
        right = min(self.percent / 100, float(np.mean(self.recall)))
        return itr(len(self.labels), right, seconds) if self.percent > self.chance else 0.0

    @property
    def score(self) -> float:
        """The percentage by which two such decoders are compared."""
        return self.percent

    @property
    def score_by_chance(self) -> float:
        return self.chance

    @property
    def standard_error(self) -> float:
        """Of `score`. The windows of a trial go together, so it counts trials."""
        return math.sqrt(self.score * (100 - self.score) / self.independent)

    def __str__(self) -> str:
        return f"{self.percent:.1f}% (chance {self.chance:.1f}%; {self.trials} trials; {self.scheme})"


class FlashAccuracy(Accuracy):
    """A trial is one flash. Targets are rare, so the ROC area says more than the share of hits."""

    @property
    def odds(self) -> np.ndarray:
        """Each flash's log odds of being a target."""
        return log_odds(self.scores)

    @property
    def targets(self) -> np.ndarray:
        return self.truth == LABELS.index("target")

    @property
    def auc(self) -> float:
        """The chance that a target scores above another flash."""
        from scipy.stats import rankdata

        n = self.targets.sum()
        wins = rankdata(self.odds)[self.targets].sum() - n * (n + 1) / 2
        return float(wins / max(1, n * (len(self.truth) - n)))

    @property
    def odds_scale(self) -> float:
        """What turns the log odds into true ones, if they are normal. A fit is too sure on new flashes."""
        rare, common = self.odds[self.targets], self.odds[~self.targets]
        spread = (len(rare) * rare.var() + len(common) * common.var()) / len(self.truth)
        return float(np.clip((rare.mean() - common.mean()) / (spread + 1e-9), 1e-3, 1))

    @property
    def auc_threshold(self) -> float:
        """The area that guessing exceeds one time in twenty."""
        targets, others = self.targets.sum(), (~self.targets).sum()
        return min(1.0, 0.5 + 1.645 * math.sqrt((targets + others + 1) / (12 * targets * others)))

    @property
    def beats_guessing(self) -> bool:
        return self.auc > self.auc_threshold

    @property
    def score(self) -> float:
        return 100 * self.auc

    @property
    def score_by_chance(self) -> float:
        return 50.0

    @property
    def standard_error(self) -> float:
        """Hanley and McNeil's (1982)."""
        a, targets, others = self.auc, self.targets.sum(), (~self.targets).sum()
        pairs = (targets - 1) * (a / (2 - a) - a * a) + (others - 1) * (2 * a * a / (1 + a) - a * a)
        return 100 * math.sqrt(max(0, a * (1 - a) + pairs) / (targets * others))
