"""Chooses the method to use. The page states the rule, in templates/evaluation.html."""

from collections.abc import Mapping
from math import hypot, sqrt
from typing import NamedTuple

import numpy as np
from scipy import stats

from rtclean.decoding.scores import standard_error

UNCLEANED = "none"
MAX_HARM = 0.15
CLOSE = 1.1  # an error of up to this many times the lowest one counts as equally good
CONFIDENCE = 0.975  # one-sided
MIN_PIECES = 3  # of artifact, for comparing errors
MIN_POINTS = 2.0  # a smaller loss of accuracy does not matter, even if it is significant
MIN_QUIET_S = 5.0  # with less clean signal, no method is ruled out for its harm


class Evidence(NamedTuple):
    """One method's scores. Every method's arrays are for the same pieces and trials."""

    error: float | None  # in artifacts, as a multiple of the true EEG's RMS
    errors: np.ndarray  # for each piece of artifact
    harms: np.ndarray  # for each clean piece
    hits: np.ndarray | None = None  # 0 to 1 for each trial; None unless a decoder beats guessing
    delay_ms: float = 0.0

    @property
    def harm(self) -> float:
        return float(self.harms.mean()) if len(self.harms) else 0.0

    @property
    def may_harm(self) -> bool:
        """Whether the harm is over the limit, even without the worst piece."""
        return len(self.harms) > 1 and float(np.sort(self.harms)[:-1].mean()) > MAX_HARM

    @property
    def accuracy(self) -> float:
        return 0.0 if self.hits is None else 100 * float(self.hits.mean())


class Advice(NamedTuple):
    method: str | None  # None if the recording cannot tell
    reason: str
    passed_over: dict[str, str]  # other methods, and why


def advise(
    methods: Mapping[str, Evidence], share: float, quiet_seconds: float, estimated: bool = False
) -> Advice:
    """`share` of the time is artifact, and the harms were measured on `quiet_seconds` of signal.

    The errors are `estimated` unless the true EEG is known.
    """
    raw = methods[UNCLEANED]
    passed_over = _less_accurate(methods)
    harmful = {
        name: f"clean signal changed by {method.harm:.0%}"
        for name, method in methods.items()
        if _lower_limit(method.harms) > MAX_HARM
    }
    if quiet_seconds >= MIN_QUIET_S and len(harmful | passed_over) < len(methods):
        passed_over = harmful | passed_over
    candidates = {name: method for name, method in methods.items() if name not in passed_over}

    if len(raw.errors) < MIN_PIECES:
        if UNCLEANED in candidates:
            reason = "It has almost no artifact, so there is nothing to gain by cleaning it."
            return Advice(None, reason, passed_over)
        best = max(candidates, key=lambda name: methods[name].accuracy)
        passed_over |= {name: "about as good" for name in candidates if name != best}
        return Advice(best, "There is almost no artifact, but the decoder does better with it.", passed_over)

    best, *equals = _finalists(candidates, share)
    winner = methods[best]
    if best != UNCLEANED and UNCLEANED in candidates:
        if _lower_limit(np.log1p(raw.errors) - np.log1p(winner.errors)) <= 0:
            return Advice(None, f"{best} may help, but there are too few artifacts to be sure.", passed_over)
        if winner.may_harm:
            reason = (
                f"{best} removes the most, but it also seems to change clean signal by {winner.harm:.0%}. "
                "There is too little clean signal to be sure of that."
            )
            return Advice(None, reason, passed_over)

    del candidates[best]
    for name, method in candidates.items():
        if name != UNCLEANED and np.array_equal(method.errors, raw.errors):
            passed_over[name] = "it left the artifacts untouched"
        elif name in equals:
            passed_over[name] = "about as good"
        elif (method.error or 0) > (winner.error or 0):
            passed_over[name] = "a larger error in artifacts"
        else:
            passed_over[name] = "more sign of harm to clean signal"
    if best == UNCLEANED:
        reason = "No method that was compared removes enough here without doing harm."
    else:
        reason = f"It takes the {'estimated error' if estimated else 'error'} in artifacts "
        reason += f"from {raw.error:.2f} to {winner.error:.2f} times the EEG's own size"
        reason += f", and changes clean signal by {winner.harm:.1%}." if len(winner.harms) else "."
    return Advice(best, reason, passed_over)


def _finalists(methods: Mapping[str, Evidence], share: float) -> list[str]:
    """The methods with about the lowest error over the whole recording, the preferred one first."""
    errors = {
        name: hypot(sqrt(share) * (method.error or 0), sqrt(1 - share) * method.harm)
        for name, method in methods.items()
    }
    lowest = min(errors.values())
    close = [name for name in methods if errors[name] <= CLOSE * lowest]
    if all(methods[name].may_harm for name in close):
        # A method that brings half of the gain with no sign of harm is the safer choice.
        halfway = (lowest + errors.get(UNCLEANED, 0)) / 2
        safe = [name for name in methods if not methods[name].may_harm and errors[name] <= halfway]
        if safe:
            return [min(safe, key=lambda name: errors[name])]
    return sorted(
        close,
        key=lambda name: (name != UNCLEANED, methods[name].may_harm, methods[name].delay_ms, errors[name]),
    )


def _less_accurate(methods: Mapping[str, Evidence]) -> dict[str, str]:
    """The methods that decode significantly worse than the best, and any that scores lower still."""
    best = max(methods.values(), key=lambda method: method.accuracy)
    if best.hits is None:
        return {}
    # Each method has its own fit, whose luck moves all trials together and would pass a paired test.
    min_loss = max(MIN_POINTS, standard_error(best.hits))
    losses = {name: best.accuracy - method.accuracy for name, method in methods.items()}
    limit = np.inf
    for name, method in methods.items():
        if method.hits is not None and losses[name] >= min_loss and _is_higher(best.hits, method.hits):
            limit = min(limit, losses[name])
    return {
        name: f"decoded {loss:.0f} points worse than the best"
        for name, loss in losses.items()
        if loss >= limit
    }


def _is_higher(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether the mean of `a` is significantly higher than that of `b`."""
    if len(a) == len(b):
        return _lower_limit(a - b) > 0
    return _lower_limit(a) > -_lower_limit(-b)  # a method blanked some trials, so they cannot be paired


def _lower_limit(values: np.ndarray) -> float:
    """The lower confidence limit of the mean."""
    if len(values) < 2:
        return -np.inf
    return float(values.mean() - stats.t.ppf(CONFIDENCE, len(values) - 1) * stats.sem(values))
