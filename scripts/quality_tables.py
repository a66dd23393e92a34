"""Lays out the scores that bench_methods.py keeps: {method: {case: {measure: value}}}."""

from __future__ import annotations

import numpy as np
from peers import PEERS, table
from unseen_cases import KINDS_OF_ARTIFACT, PEOPLE

from rtclean.stages import DEFAULT_METHOD

COMPARED = [
    "ssvep-clench-refs",
    "ssvep-face-refs",
    "ssvep-jaw",
    "ssvep-held-jaw",
    "mi-clench-refs",
    "mi-face",
]
OTHERS = ["rls", "lms", "regression", "ica"]
WITH_REFS = ["regression", "rls", "cnn-lstm"]
# The README has the first four, and any other in which a peer, or not cleaning, does better.
DESCRIBED = {
    "mi-face": "Imagery, facial movements",
    "ssvep-face-refs": "SSVEP, facial movements, with references",
    "ssvep-jaw": "SSVEP, jaw clenches",
    "ssvep-held-jaw": "SSVEP, clenching for 45 s at a time",
    "ssvep-small-jaw": "SSVEP, slight clenches",
    "ssvep-face": "SSVEP, facial movements",
    "ssvep-clench-refs": "SSVEP, simulated clenches, with references",
    "ssvep-held-clench-refs": "SSVEP, a simulated clench of 45 s, with references",
    "mi-clench-refs": "Imagery, simulated clenches, with references",
    "mi-held-face": "Imagery, facial movements for 45 s at a time",
    "p300-face": "P300, facial movements",
}


def both(row: dict | None) -> str:
    return f"{row['error']:.2f}/{row['acc']:.1f}" if row else "–"


def default(scores: dict) -> str:
    columns = {"error": 3, "harm": 3, "power": 2, "kept": 2, "acc_raw": 1, "acc": 1, "acc_truth": 1}
    rows = [
        [case, *(f"{row[key]:.{digits}f}" if key in row else "" for key, digits in columns.items())]
        for case, row in scores[DEFAULT_METHOD].items()
        if case not in ("x_realtime", *KINDS_OF_ARTIFACT, *PEOPLE)
    ]
    header = [
        "Case",
        "Error",
        "Harm",
        "Power",
        "P300 kept",
        "Accuracy, uncleaned",
        "cleaned",
        "with no artifact",
    ]
    return table(header, rows)


def peers(scores: dict) -> str:
    def cell(row: dict | None) -> str:
        return f"{both(row)}/{row['harm']:.2f}" if row else both(row)

    names = [*PEERS, DEFAULT_METHOD]
    rows = [
        [case, *(cell(scores[name].get(case)) for name in names)]
        for case in scores["offline ASR"]
        if case in DESCRIBED
    ]
    return table(["Case", *names], rows)


def methods(scores: dict) -> str:
    rows = []
    for method in dict.fromkeys(["none", DEFAULT_METHOD, *PEERS, "cnn-lstm", "cnn-lstm-thesis", *OTHERS]):
        cells = [scores[method].get(case) for case in COMPARED]
        harm, delay = (max(row.get(key, 0) for row in cells if row) for key in ("harm", "delay_ms"))
        held = {"live ASR": "500"}.get(method, "offline") if method in PEERS else f"{delay:.0f}"
        speed = np.format_float_positional(scores[method]["x_realtime"], 2, fractional=False, trim="-")
        rows.append([method, *map(both, cells), f"{harm:.3f}", held, speed])
    return table(["Method", *COMPARED, "Worst harm", "Delay, ms", "× real time"], rows)


def people(scores: dict) -> str:
    rows = []
    for case in PEOPLE:
        errors = {name: scores[name][case]["error"] for name in ["none", *WITH_REFS, DEFAULT_METHOD]}
        lead = 1 - errors["cnn-lstm"] / errors["regression"]
        rows.append([case, *(f"{error:.2f}" for error in errors.values()), f"{lead:.0%}"])
    return table(
        ["Artifact and EEG", "Uncleaned", *WITH_REFS, DEFAULT_METHOD, "cnn-lstm below regression"], rows
    )


def unseen(scores: dict) -> str:
    rows = [
        [case, *(both(scores[name][case]) for name in ("none", "narrow", DEFAULT_METHOD))]
        for case in KINDS_OF_ARTIFACT
    ]
    return table(["Artifact", "Uncleaned", "Narrow model", "Packaged model"], rows)


def headline(scores: dict) -> str:
    rows = []
    for place, (case, name) in enumerate(DESCRIBED.items()):
        cells, wins = [], True
        for key, pick, digits in (("error", min, 2), ("acc", max, 1)):
            values = {
                m: round(scores[m][case][key], digits)
                for m in ["none", *PEERS, DEFAULT_METHOD]
                if case in scores[m]
            }
            peer, best = pick((m for m in PEERS if m in values), key=values.get), pick(values.values())
            wins &= values[DEFAULT_METHOD] == best
            for method in ("none", peer, DEFAULT_METHOD):
                text = f"{values[method]:.{digits}f}"
                cells.append(
                    (f"**{text}**" if values[method] == best else text) + f" ({peer})" * (method == peer)
                )
        if place < 4 or not wins:
            rows.append([name, *cells])
    return table(
        ["", "Error, uncleaned", "best peer", "rtclean", "Accuracy %, uncleaned", "best peer", "rtclean"],
        rows,
    )


TABLES = {(make.__name__, "docs/benchmarks.md"): make for make in (default, peers, methods, people, unseen)}
TABLES["headline", "README.md"] = headline
