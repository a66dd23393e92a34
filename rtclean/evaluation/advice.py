"""Which method to use: one rule, which the page states. A method drops out only on a proven fault."""

from collections.abc import Mapping
from math import hypot, sqrt
from typing import NamedTuple

import numpy as np
from scipy import stats

UNCLEANED = "none"
MOST_HARM = 0.15
CLOSE = 1.1  # a method whose error is no more than this many times the least is as good
CONFIDENCE = 0.975  # one-sided
FEWEST_PIECES = 3
LEAST_POINTS = 2.0  # of accuracy; a smaller loss does not matter, however sure
LEAST_QUIET_S = 5.0  # less clean signal than this rules out no method

RULE = (
    "Where a decoder beats guessing, a method drops out if it scores surely worse than the best on the same "
    "trials, and by a standard error or more. It also drops out if it surely changes clean signal by more "
    f"than {MOST_HARM:.0%}, on {LEAST_QUIET_S:g} s of it or more, unless no other is left. Of the rest, the "
    "least error over the whole recording wins, in artifacts and between them. "
    f"Within {CLOSE - 1:.0%} of the winner, no cleaning is preferred, and then a shorter delay. "
    "A winner that only seems to exceed the limit yields to a harmless method with half of its gain. "
    "Failing that, or if its gain is not sure, there is no advice. "
    f"“Sure” is a one-sided t-test at {CONFIDENCE:.1%}."
)


class Evidence(NamedTuple):
    """One method's figures, with the observations behind them. Those of all methods are in step."""

    error: float | None  # in artifacts, times the true EEG
    errors: np.ndarray  # for each piece of artifact
    harms: np.ndarray  # for each clean piece
    hits: np.ndarray | None = None  # 0 to 1 for each trial; None unless a decoder beats guessing
    delay_ms: float = 0.0

    @property
    def harm(self) -> float:
        return float(self.harms.mean()) if len(self.harms) else 0.0

    @property
    def suspect(self) -> bool:
        """Whether its harm is over the limit, even without the worst piece."""
        return len(self.harms) > 1 and float(np.sort(self.harms)[:-1].mean()) > MOST_HARM


class Advice(NamedTuple):
    method: str | None  # None if the recording cannot tell
    reason: str
    passed_over: dict[str, str]  # other methods, and why


def at_least(values: np.ndarray) -> float:
    """The lower confidence limit of their mean."""
    if len(values) < 2:
        return -np.inf
    return float(values.mean() - stats.t.ppf(CONFIDENCE, len(values) - 1) * stats.sem(values))


def standard_error(hits: np.ndarray) -> float:
    """Of a decoder's score, in points. The score is drawn in a little, or 100% would seem certain."""
    share = (hits.sum() + 1) / (len(hits) + 2)
    return 100 * sqrt(share * (1 - share) / len(hits))


def advise(methods: Mapping[str, Evidence], share: float, quiet_seconds: float) -> Advice:
    """`share` of the time is artifact, and the harms were measured on `quiet_seconds` of signal."""
    raw, out = methods[UNCLEANED], _less_accurate(methods)
    harmful = {name: m.harm for name, m in methods.items() if at_least(m.harms) > MOST_HARM}
    if quiet_seconds >= LEAST_QUIET_S and methods.keys() - out.keys() - harmful.keys():
        out = {name: f"clean signal changed by {harm:.0%}" for name, harm in harmful.items()} | out
    running = [name for name in methods if name not in out]
    if len(raw.errors) < FEWEST_PIECES:
        if UNCLEANED in running:
            return Advice(None, "It has almost no artifact, so there is nothing to gain by cleaning it.", out)
        best = max(running, key=lambda name: _accuracy(methods[name]))
        rest = {name: "about as good" for name in running if name != best}
        return Advice(best, "There is almost no artifact, but the decoder does better with it.", out | rest)

    whole = {name: _whole_error(methods[name], share) for name in running}
    least, gain = min(whole.values()), whole.get(UNCLEANED, 0) - min(whole.values())
    close = [name for name in running if whole[name] <= CLOSE * least]
    # A method that brings half of the gain with no sign of harm is the safer choice.
    safe = [name for name in running if not methods[name].suspect and whole[name] <= least + gain / 2]
    if safe and all(methods[name].suspect for name in close):
        close = [min(safe, key=whole.__getitem__)]
    best = min(close, key=lambda n: (n != UNCLEANED, methods[n].suspect, methods[n].delay_ms, whole[n]))
    if best != UNCLEANED and UNCLEANED in running:
        if at_least(np.log1p(raw.errors) - np.log1p(methods[best].errors)) <= 0:
            return Advice(None, f"{best} may help, but there are too few artifacts to be sure.", out)
        if methods[best].suspect:
            why = (
                f"{best} removes the most, but may harm clean signal: it changes it by "
                f"{methods[best].harm:.0%}, on too little of it to be sure."
            )
            return Advice(None, why, out)
    for name in running:
        in_artifacts = (methods[name].error or 0) > (methods[best].error or 0)
        worse = "a larger error in artifacts" if in_artifacts else "more sign of harm to clean signal"
        idle = name != UNCLEANED and np.array_equal(methods[name].errors, raw.errors)
        out[name] = "it left the artifacts untouched" if idle else "about as good" if name in close else worse
    del out[best]
    return Advice(best, _reason(best, methods), out)


def _whole_error(method: Evidence, share: float) -> float:
    return hypot(sqrt(share) * (method.error or 0), sqrt(1 - share) * method.harm)


def _accuracy(method: Evidence) -> float:
    return 0.0 if method.hits is None else 100 * float(method.hits.mean())


def _less_accurate(methods: Mapping[str, Evidence]) -> dict[str, str]:
    """Those that are surely worse than the best, and with them any that scores lower still."""
    best = max(methods.values(), key=_accuracy)
    if best.hits is None:
        return {}
    gaps = {name: _accuracy(best) - _accuracy(method) for name, method in methods.items()}
    sure = [
        gaps[name] for name, m in methods.items() if m.hits is not None and _surely_more(best.hits, m.hits)
    ]
    # Each method has its own fit, whose luck moves all trials together. A paired test takes that for proof.
    matters = max(LEAST_POINTS, standard_error(best.hits))
    least = min((gap for gap in sure if gap >= matters), default=np.inf)
    return {
        name: f"decoded {gap:.0f} points worse than the best" for name, gap in gaps.items() if gap >= least
    }


def _surely_more(a: np.ndarray, b: np.ndarray) -> bool:
    if len(a) == len(b):
        return at_least(a - b) > 0
    return at_least(a) > -at_least(-b)  # a method blanked some trials, so they cannot be paired


def _reason(best: str, methods: Mapping[str, Evidence]) -> str:
    if best == UNCLEANED:
        return "No method that was compared removes enough here without doing harm."
    was, now = methods[UNCLEANED], methods[best]
    gain = f"It takes the error in artifacts from {was.error:.2f} to {now.error:.2f} times the EEG's own size"
    return gain + (f", and changes clean signal by {now.harm:.1%}." if len(now.harms) else ".")
