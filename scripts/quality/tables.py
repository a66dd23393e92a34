"""Makes the manual's tables from the scores that methods.py stores."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from rtclean.methods import DEFAULT_METHOD
from scripts.peers import MNE_ICA, PEERS, table
from scripts.quality.unseen_cases import KINDS_OF_ARTIFACT, PEOPLE

Scores = dict[str, dict]  # {method: {case: {measure: value}}}

COMPARED = [
    "ssvep-clench-refs",
    "ssvep-face-refs",
    "ssvep-jaw",
    "ssvep-held-jaw",
    "mi-clench-refs",
    "mi-face",
]
BLINKS = [f"blinks-{n_channels}-untouched" for n_channels in (14, 19, 64)]
OTHERS = ["cnn-lstm", "cnn-lstm-thesis", "rls", "lms", "regression", "ica"]
WITH_REFS = ["regression", "rls", "cnn-lstm"]
PEER_DELAYS = {"live ASR": "500", "offline ASR": "offline", "iCanClean": "offline"}
NOT_SCORED = "–"

# The README shows the first cases always, and any other in which a peer, or not cleaning, does better.
N_ALWAYS_SHOWN = 4
DESCRIPTIONS = {
    "mi-face": "Imagery, facial movements",
    "ssvep-face-refs": "SSVEP, facial movements, with extra electrodes",
    "ssvep-jaw": "SSVEP, jaw clenches",
    "ssvep-held-jaw": "SSVEP, clenching for 45 s at a time",
    "ssvep-small-jaw": "SSVEP, slight clenches",
    "ssvep-face": "SSVEP, facial movements",
    "ssvep-clench-refs": "SSVEP, simulated clenches, with extra electrodes",
    "ssvep-held-clench-refs": "SSVEP, a simulated clench of 45 s, with extra electrodes",
    "mi-clench-refs": "Imagery, simulated clenches, with extra electrodes",
    "mi-held-face": "Imagery, facial movements for 45 s at a time",
    "p300-face": "P300, facial movements",
}


class Column(NamedTuple):
    measure: str
    title: str
    decimals: int

    def cell(self, measures: dict) -> str:
        if self.measure not in measures:
            return ""
        return f"{measures[self.measure]:.{self.decimals}f}"


def _error_and_accuracy(measures: dict | None) -> str:
    if not measures:
        return NOT_SCORED
    return f"{measures['error']:.2f}/{measures['acc']:.1f}"


def _default_method_table(scores: Scores, required: str, columns: list[Column]) -> str:
    """A row for each case of the default method that has the measure `required`."""
    shown_elsewhere = {"x_realtime", *KINDS_OF_ARTIFACT, *PEOPLE}
    rows = []
    for case, measures in scores[DEFAULT_METHOD].items():
        if case not in shown_elsewhere and required in measures:
            rows.append([case, *(column.cell(measures) for column in columns)])
    return table(["Case", *(column.title for column in columns)], rows)


def default(scores: Scores) -> str:
    columns = [
        Column("error", "Error", 2),
        Column("bias_db", "Bias, dB", 1),
        Column("harm", "Harm", 3),
        Column("erased", "Erased, %", 2),
        Column("kept", "Kept", 2),
        Column("acc_raw", "Accuracy, uncleaned", 1),
        Column("acc", "Accuracy, cleaned", 1),
        Column("acc_truth", "Accuracy, no artifact", 1),
    ]
    return _default_method_table(scores, "harm", columns)


def calm(scores: Scores) -> str:
    columns = [
        Column("calm_raw", "Accuracy, uncleaned", 1),
        Column("calm", "Accuracy, cleaned", 1),
        Column("calm_truth", "Accuracy, no artifact", 1),
        Column("false", "False alarms, cleaned", 0),
        Column("false_truth", "False alarms, no artifact", 0),
        Column("found", "Hits, cleaned", 0),
        Column("found_truth", "Hits, no artifact", 0),
    ]
    return _default_method_table(scores, "calm", columns)


def blinks(scores: Scores) -> str:
    names = [MNE_ICA, DEFAULT_METHOD]
    rows = []
    for case in BLINKS:
        n_channels = case.split("-")[1]
        results = [scores[name][case] for name in names]
        rows.append([n_channels, *(f"{result['blink']:.2f}/{result['harm']:.2f}" for result in results)])
    return table(["Channels", *names], rows)


def peers(scores: Scores) -> str:
    def cell(measures: dict | None) -> str:
        if not measures:
            return NOT_SCORED
        return f"{_error_and_accuracy(measures)}/{measures['harm']:.2f}"

    names = [*PEERS, DEFAULT_METHOD]
    cases = [case for case in scores["offline ASR"] if case in DESCRIPTIONS]
    rows = [[case, *(cell(scores[name].get(case)) for name in names)] for case in cases]
    return table(["Case", *names], rows)


def methods(scores: Scores) -> str:
    rows = []
    for method in ["none", DEFAULT_METHOD, *PEERS, *OTHERS]:
        cells = [_error_and_accuracy(scores[method].get(case)) for case in COMPARED]
        results = [scores[method][case] for case in COMPARED if case in scores[method]]
        worst_harm = max(result["harm"] for result in results)
        if method in PEERS:
            delay = PEER_DELAYS[method]
        else:
            delay = f"{max(result['delay_ms'] for result in results):.0f}"
        speed = np.format_float_positional(
            scores[method]["x_realtime"], precision=2, fractional=False, trim="-"
        )
        rows.append([method, *cells, f"{worst_harm:.3f}", delay, speed])
    return table(["Method", *COMPARED, "Worst harm", "Delay, ms", "Speed, × real time"], rows)


def people(scores: Scores) -> str:
    names = [*WITH_REFS, DEFAULT_METHOD]
    rows = []
    for case in PEOPLE:
        errors = {name: scores[name][case]["error"] for name in ["none", *names]}
        gain = 1 - errors["cnn-lstm"] / errors["regression"]
        rows.append([case, *(f"{error:.2f}" for error in errors.values()), f"{gain:.0%}"])
    return table(["Artifact and amplifier", "Uncleaned", *names, "cnn-lstm's gain over regression"], rows)


def unseen(scores: Scores) -> str:
    rows = [
        [case, *(_error_and_accuracy(scores[name][case]) for name in ("none", DEFAULT_METHOD))]
        for case in KINDS_OF_ARTIFACT
    ]
    return table(["Artifact", "Uncleaned", DEFAULT_METHOD], rows)


def _percentages(values: Iterable[float], best_of: Callable) -> list[str]:
    """A cell for each value. Those that tie for the best, after rounding, are bold."""
    rounded = [round(value, 1) for value in values]
    return [f"**{value}%**" if value == best_of(rounded) else f"{value}%" for value in rounded]


def headline(scores: Scores) -> str:
    rows = []
    for position, (case, description) in enumerate(DESCRIPTIONS.items()):
        ours = scores[DEFAULT_METHOD][case]
        measure = "calm" if "calm" in ours else "acc"  # the SSVEP decoder needs no calibration
        by_peer = {peer: scores[peer][case][measure] for peer in PEERS if case in scores[peer]}
        best_peer = max(by_peer, key=by_peer.get)
        uncleaned, theirs, own = _percentages(
            [ours[f"{measure}_raw"], by_peer[best_peer], ours[measure]], max
        )
        rtclean_wins = own.startswith("**")
        if position < N_ALWAYS_SHOWN or not rtclean_wins:
            rows.append([f"Accuracy: {description}", uncleaned, f"{theirs} ({best_peer})", own])

    blink_left = [100 * scores[name]["blinks-19-untouched"]["blink"] for name in (MNE_ICA, DEFAULT_METHOD)]
    uncleaned, theirs, own = _percentages([100, *blink_left], min)
    title = "Share of a real blink that is left, on 19 channels"
    rows.append([title, uncleaned, f"{theirs} ({MNE_ICA}, offline)", own])
    return table(["", "Uncleaned", "Best other tool", "rtclean"], rows)


# (the name in the page's mark, the page): the function that makes the table
TABLES = {
    ("default", "docs/benchmarks.md"): default,
    ("calm", "docs/benchmarks.md"): calm,
    ("blinks", "docs/benchmarks.md"): blinks,
    ("peers", "docs/benchmarks.md"): peers,
    ("methods", "docs/benchmarks.md"): methods,
    ("people", "models/cnn-lstm.md"): people,
    ("unseen", "models/wiener-net.md"): unseen,
    ("headline", "README.md"): headline,
}
