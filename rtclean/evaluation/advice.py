"""Which method to use: one rule, which the page states."""

from collections.abc import Mapping
from math import sqrt
from typing import Any, NamedTuple

from rtclean.evaluation.results import UNCLEANED, Scores

MOST_HARM = 0.15
CLOSE = 1.1  # a method that leaves no more than this many times the least is as good
FEWEST_PIECES = 3

RULE = (
    "Where a decoder beats guessing, only the methods within one standard error of the best accuracy stay "
    f"in. Those that change the signal between artifacts by more than {MOST_HARM:.0%} drop out, unless no "
    "other is left. Of the rest, the one that leaves the least of the artifacts wins: by error where the "
    "truth is known, and otherwise by how far the power in artifacts is from that between them, either "
    f"way. Within {CLOSE - 1:.0%} of the winner, no cleaning is preferred, and then a shorter delay."
)


class Advice(NamedTuple):
    method: str | None  # None if the recording cannot tell
    reason: str
    passed_over: dict[str, str]  # each other method, and why
    accuracy_margin: float | None  # the standard error, in points; None unless a decoder beats guessing


def advise(scores: Mapping[str, Scores], task: Mapping[str, Any] | None, pieces: int) -> Advice:
    """`task` is what `Task.describe` gave, and `pieces` how many pieces of artifact were judged."""
    left = {name: size for name, s in scores.items() if (size := _left(s)) is not None}
    margin = _margin(scores, task)
    if pieces < FEWEST_PIECES or not left:
        why = "almost no artifact" if pieces < FEWEST_PIECES else "no quiet stretch to compare with"
        return Advice(None, f"The stretch that was judged has {why}.", {}, margin)
    out = _less_accurate(scores, margin) if margin else {}
    harmful = {
        name: harm for name in left if name not in out and (harm := scores[name].harm or 0) > MOST_HARM
    }
    if len(out) + len(harmful) < len(left):
        out |= {name: f"clean signal changed by {harm:.0%}" for name, harm in harmful.items()}
    running = [name for name in left if name not in out]
    close = [name for name in running if left[name] <= CLOSE * min(map(left.__getitem__, running))]
    best = min(close, key=lambda name: (name != UNCLEANED, scores[name].delay_ms, left[name]))
    for name in running:
        overdone = scores[name].error is None and (scores[name].power_ratio or 1) < 1
        worse = "more than the artifacts removed" if overdone else "more artifact left"
        out[name] = "about as good" if name in close else worse
    del out[best]
    return Advice(best, _reason(best, scores), out, margin)


def _left(scores: Scores) -> float | None:
    """How much is wrong in artifacts. Blanking them is as wrong as leaving twice the power."""
    if scores.error is not None:
        return scores.error
    return None if scores.power_ratio is None else 1 + abs(scores.power_ratio - 1)


def _margin(scores: Mapping[str, Scores], task: Mapping[str, Any] | None) -> float | None:
    best = max(s.accuracy_percent or 0 for s in scores.values())
    if not task or best <= task["luck_percent"]:
        return None
    trials = task["trials"]
    share = (best / 100 * trials + 1) / (trials + 2)  # drawn in a little, or 100% would seem certain
    return 100 * sqrt(share * (1 - share) / trials)


def _less_accurate(scores: Mapping[str, Scores], margin: float) -> dict[str, str]:
    accuracy = {name: s.accuracy_percent or 0 for name, s in scores.items()}
    best = max(accuracy.values())
    return {
        name: f"accuracy {best - percent:.0f} points below the best"
        for name, percent in accuracy.items()
        if percent < best - margin
    }


def _reason(best: str, scores: Mapping[str, Scores]) -> str:
    if best == UNCLEANED:
        return "No method that was compared removes enough here without doing harm."
    was, now = scores[UNCLEANED], scores[best]
    if now.error is not None:
        gain = f"It takes the error in artifacts from {was.error:.2f} to {now.error:.2f} times the true EEG"
    else:
        gain = (
            f"It takes the power in artifacts from {was.power_ratio:.1f} to {now.power_ratio:.1f} "
            "times that between them"
        )
    return gain + ("." if now.harm is None else f", and changes clean signal by {now.harm:.1%}.")
