"""Chooses one method for a study. People are the unit. The page states the rule, in templates/study.html."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from math import expm1, log
from typing import NamedTuple

import numpy as np
from scipy import stats

from rtclean.evaluation.advice import CLOSE, CONFIDENCE, MAX_HARM, MIN_POINTS, UNCLEANED
from rtclean.evaluation.results import Scores
from rtclean.evaluation.study import FileResult, methods_of
from rtclean.text import counted

MIN_ERROR = 1e-6  # so that every error has a logarithm

Measure = Callable[[Scores], float | None]


class Estimate(NamedTuple):
    """A value for each person who has one, their mean, and its 95% interval if there are two or more."""

    people: dict[str, float]
    mean: float
    low: float | None
    high: float | None

    @classmethod
    def of(cls, people: dict[str, float]) -> "Estimate | None":
        if not people:
            return None
        values = np.array(list(people.values()))
        mean = float(values.mean())
        if len(values) == 1:
            return cls(people, mean, None, None)
        margin = float(stats.t.ppf(CONFIDENCE, len(values) - 1) * values.std(ddof=1) / np.sqrt(len(values)))
        return cls(people, mean, mean - margin, mean + margin)

    def as_relative_change(self) -> "Estimate":
        """From differences of logarithms to changes such as -0.5, which is a halving."""
        people = {person: expm1(value) for person, value in self.people.items()}
        low, high = (None if end is None else expm1(end) for end in (self.low, self.high))
        return Estimate(people, expm1(self.mean), low, high)

    @property
    def below_zero(self) -> bool:
        """Whether the whole interval is."""
        return self.high is not None and self.high < 0

    def text(self, spec: str) -> str:
        """Such as "-52% (95% interval -61% to -40%)"."""
        if self.low is None:
            reason = "one person" if len(self.people) == 1 else "the same for each person"
            return f"{self.mean:{spec}} ({reason}, so no interval)"
        return f"{self.mean:{spec}} (95% interval {self.low:{spec}} to {self.high:{spec}})"


@dataclass(frozen=True)
class Effect:
    """What one method did, against the uncleaned signal of the same files."""

    n_files: int  # on which it ran
    error: Estimate | None  # the relative change of the error in artifacts
    harm: Estimate | None
    accuracy: Estimate | None  # the change in points
    delay_ms: float


class StudyAdvice(NamedTuple):
    method: str
    sure: bool  # False if the people's results allow that the method brings no gain
    reason: str
    ruled_out: dict[str, str]  # other methods, and why


def log_error(scores: Scores) -> float | None:
    """Errors differ tenfold between people, so they are compared as ratios."""
    error = scores.estimated_error if scores.error is None else scores.error
    return None if error is None else log(max(error, MIN_ERROR))


def accuracy(scores: Scores) -> float | None:
    return scores.accuracy_percent if scores.auc is None else 100 * scores.auc


def by_person(
    results: Sequence[FileResult], measure: Measure, method: str, less: str | None = None
) -> Estimate | None:
    """Each person's mean over their files: of a method's score, or of that less the score of `less`."""
    values: dict[str, list[float]] = {}
    for result in results:
        scores = {name: measure(each) for name, each in result.scores.items()}
        value, baseline = scores.get(method), scores.get(less) if less else 0.0
        if value is not None and baseline is not None:
            values.setdefault(result.file.person, []).append(value - baseline)
    return Estimate.of({person: float(np.mean(own)) for person, own in values.items()})


def effects_of(results: Sequence[FileResult]) -> dict[str, Effect]:
    """For each method that ran on some file."""
    effects = {}
    for method in methods_of(results):
        ran = [result.scores[method] for result in results if method in result.scores]
        if method == UNCLEANED or not ran:
            continue
        error = by_person(results, log_error, method, less=UNCLEANED)
        harm = by_person(results, lambda scores: scores.harm, method)
        if harm and harm.low is not None:
            harm = harm._replace(low=max(harm.low, 0.0))  # harm is never negative
        effects[method] = Effect(
            n_files=len(ran),
            error=error.as_relative_change() if error else None,
            harm=harm,
            accuracy=by_person(results, accuracy, method, less=UNCLEANED),
            delay_ms=max(scores.delay_ms for scores in ran),
        )
    return effects


def advise_study(results: Sequence[FileResult], effects: Mapping[str, Effect]) -> StudyAdvice:
    """`results` are those of the files that could be evaluated."""
    ruled_out = _ruled_out(results, effects)
    left = {name: effect for name, effect in effects.items() if name not in ruled_out}
    if ruled_out.pop(UNCLEANED, None):
        gains = {name: effect.accuracy for name, effect in left.items() if effect.accuracy}
        best = max(gains, key=lambda name: gains[name].mean)
        low = gains[best].low or 0
        reason = f"It changes the decoder's score, in points, by {gains[best].text('+.1f')}."
        return StudyAdvice(best, low > 0, reason, ruled_out)

    errors = {name: effect.error for name, effect in left.items() if effect.error}
    helping = {name: error for name, error in errors.items() if CLOSE * (1 + error.mean) < 1}
    if not helping:
        if not effects:
            return StudyAdvice(UNCLEANED, False, "No method ran, so nothing was compared.", ruled_out)
        if not left:
            return StudyAdvice(UNCLEANED, True, "Every method that ran was ruled out.", ruled_out)
        if not errors:
            return StudyAdvice(UNCLEANED, True, "No artifact was found, so there is no gain.", ruled_out)
        reason = f"No method that is left lowers the error in artifacts by more than {1 - 1 / CLOSE:.0%}."
        return StudyAdvice(UNCLEANED, True, reason, ruled_out)

    finalists = {name: error for name, error in helping.items() if error.below_zero} or helping
    lowest = min(1 + error.mean for error in finalists.values())
    close = [name for name, error in finalists.items() if 1 + error.mean <= CLOSE * lowest]
    best = min(close, key=lambda name: (effects[name].delay_ms, errors[name].mean))
    error = errors[best]
    kind = "estimated error" if results[0].file.seed is None else "error"
    reason = f"In {people(len(error.people))}, it changes the {kind} in artifacts by {error.text('+.0%')}."
    if error.high is None:
        reason += " One person cannot show that it helps others."
    elif not error.below_zero:
        reason += " The interval includes zero, so there may be no gain."
    return StudyAdvice(best, error.below_zero, reason, ruled_out)


def people(count: int) -> str:
    return "1 person" if count == 1 else f"{count} people"


def _ruled_out(results: Sequence[FileResult], effects: Mapping[str, Effect]) -> dict[str, str]:
    """Methods and why. The uncleaned signal is among them if some method decodes clearly better."""
    decodable = any(result.decodable for result in results)

    def points_lost(method: str, rival: str) -> float:
        """0 unless the loss is clear, and large enough to matter."""
        change = by_person(results, accuracy, method, less=rival)
        if decodable and change and change.below_zero and change.mean <= -MIN_POINTS:
            return -change.mean
        return 0.0

    reasons = {}
    for name, effect in effects.items():
        harm = effect.harm.mean if effect.harm else 0.0
        if n_missed := len(results) - effect.n_files:
            reasons[name] = f"it could not run on {counted(n_missed, 'file')} of {len(results)}"
        elif harm > MAX_HARM and not points_lost(UNCLEANED, name):  # a spatial filter earns its change so
            reasons[name] = f"it changes clean signal by {harm:.0%}, and the limit is {MAX_HARM:.0%}"
    rivals = [name for name in (UNCLEANED, *effects) if name not in reasons]
    for name, rival in permutations(rivals, 2):
        if loss := points_lost(name, rival):
            other = "the uncleaned signal" if rival == UNCLEANED else rival
            reasons.setdefault(name, f"it decodes {loss:.0f} points worse than {other}")
    return reasons
