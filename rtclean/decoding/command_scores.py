"""Scores a decoder's commands against a recording's markers."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rtclean.decoding.base import Decision
from rtclean.decoding.scores import FlashAccuracy, itr
from rtclean.decoding.speller import LABELS, Flash
from rtclean.decoding.trials import Markers, cues, is_rest

LAG_S = 1.0  # no answer comes sooner after a cue, so until then a command belongs to what went before


class Cue(NamedTuple):
    start: float  # seconds
    stop: float
    label: str


class Tally(NamedTuple):
    """What the commands of one recording came to."""

    firsts: list[tuple[bool, float]]  # for each trial: whether its first command was right, and its time
    windows: list[bool]  # for each window inside a trial: whether its best score was right
    intervals: list[float]  # seconds between cues
    n_false: int
    rest_s: float


def find_cues(
    markers: Markers, sfreq: float, duration: float, labels: Mapping[str, str], end: float | None
) -> list[Cue]:
    """A trial lasts until a marker of rest, or else for `end` seconds or until the next trial."""
    marks = [(at / sfreq, text) for at, text in sorted(cues(markers), key=lambda marker: marker[0])]
    marks = [(at, text) for at, text in dict.fromkeys(marks) if text in labels or is_rest(text)]
    found = []
    for i, (start, text) in enumerate(marks):
        if text not in labels:
            continue
        stop, following = next(((at, text) for at, text in marks[i + 1 :] if at > start), (duration, None))
        if end is not None and (following is None or following in labels):
            stop = min(stop, start + end)
        found.append(Cue(start, stop, labels[text]))
    return found


def tally(
    decisions: Sequence[Decision],
    labels: Sequence[str],
    trials: Sequence[Cue],
    window: float,
    interval: float,
) -> Tally:
    """`decisions` are `interval` seconds apart. A command is false if it answers no trial."""
    times = np.array([decision.time for decision in decisions])
    at_rest = np.ones(len(times), bool)
    firsts, windows = [], []
    for start, stop, label in trials:
        answers = slice(*np.searchsorted(times, (start + LAG_S, stop + LAG_S)))
        at_rest[answers] = False
        first = next((decision for decision in decisions[answers] if decision.command), None)
        firsts.append((first.command == label, first.time - start) if first else (False, np.nan))
        for decision in decisions[slice(*np.searchsorted(times, (start + window - 0.01, stop)))]:
            assert decision.scores is not None
            windows.append(bool(decision.scores.any()) and labels[int(decision.scores.argmax())] == label)
    n_false = sum(bool(decisions[i].command) for i in np.flatnonzero(at_rest).tolist())
    intervals = np.diff([trial.start for trial in trials]).tolist()
    return Tally(firsts, windows, intervals, n_false, float(at_rest.sum() * interval))


def command_scores(tallies: Sequence[Tally], n_choices: int) -> dict[str, Any]:
    """The figures of `decode --report`. One that the markers do not allow is None."""
    firsts = [first for found in tallies for first in found.firsts]
    windows = [hit for found in tallies for hit in found.windows]
    intervals = [seconds for found in tallies for seconds in found.intervals]
    times = [seconds for right, seconds in firsts if right]
    n_false = sum(found.n_false for found in tallies)
    rest_s = sum(found.rest_s for found in tallies)
    rate = itr(n_choices, len(times) / len(firsts), float(np.median(intervals))) if intervals else None
    return {
        "trials": len(firsts),
        "accuracy": 100 * len(times) / len(firsts) if firsts else None,
        "unanswered": sum(bool(np.isnan(seconds)) for _, seconds in firsts),
        "window_accuracy": 100 * float(np.mean(windows)) if windows else None,
        "seconds_to_command": float(np.median(times)) if times else None,
        "itr_bits_per_min": rate,
        "false_commands": n_false,
        "rest_s": rest_s,
        "false_commands_per_min": 60 * n_false / rest_s if rest_s else None,
    }


def flash_scores(
    runs: Sequence[tuple[Sequence[Decision], Sequence[Flash]]], sfreq: float, n_symbols: int
) -> dict[str, Any]:
    """For p300, from each recording's decisions and flashes. A trial is a symbol that was to be copied."""
    truth, scores, tallies = [], [], []
    for decisions, flashes in runs:
        by_sample = {round(d.time * sfreq): d.scores for d in decisions if d.scores is not None}
        scored = [flash for flash in flashes if flash.at in by_sample]
        truth += [LABELS.index(flash.label) for flash in scored]
        scores += [by_sample[flash.at] for flash in scored]
        cued = sorted({(flash.cue / sfreq, flash.symbol) for flash in flashes if flash.symbol})
        symbols = [decision for decision in decisions if decision.scores is None]
        firsts = []
        for i, (start, symbol) in enumerate(cued):
            stop = cued[i + 1][0] if i + 1 < len(cued) else np.inf
            first = next((d for d in symbols if start < d.time <= stop and d.command), None)
            firsts.append((first.command == symbol, first.time - start) if first else (False, np.nan))
        tallies.append(Tally(firsts, [], np.diff([start for start, _ in cued]).tolist(), 0, 0.0))
    report = command_scores(tallies, n_symbols) | {"auc": None}
    if len(set(truth)) == 2:
        numbers = np.arange(len(truth))
        found = FlashAccuracy(LABELS, "", "", len(truth), np.array(truth), np.array(scores), numbers)
        report |= {"window_accuracy": found.percent, "auc": found.auc}
    return report


def describe(scores: Mapping[str, Any]) -> list[str]:
    """The figures of `command_scores`, in sentences."""
    lines = []
    if scores["trials"]:
        line = f"The first command was right in {scores['accuracy']:.1f}% of {scores['trials']} trials"
        if scores["seconds_to_command"] is not None:
            line += f", after a median of {scores['seconds_to_command']:.1f} s"
        lines.append(f"{line}. Trials with no command: {scores['unanswered']}.")
    if scores.get("auc") is not None:
        lines.append(f"AUC on single flashes: {scores['auc']:.3f}.")
    if scores["rest_s"]:
        lines.append(
            f"False commands: {scores['false_commands_per_min']:.1f} a minute "
            f"({scores['false_commands']} in {scores['rest_s']:.0f} s of rest)."
        )
    return lines
