"""Lays out the scores that methods.py keeps: {method: {case: {measure: value}}}."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rtclean.methods import DEFAULT_METHOD
from scripts.peers import MNE_ICA, PEERS, table
from scripts.quality.unseen_cases import KINDS_OF_ARTIFACT, PEOPLE

COMPARED = [
    "ssvep-clench-refs",
    "ssvep-face-refs",
    "ssvep-jaw",
    "ssvep-held-jaw",
    "mi-clench-refs",
    "mi-face",
]
BLINKS = [f"blinks-{n}-untouched" for n in (14, 19, 64)]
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


def _figures(scores: dict, needed: str, columns: dict[str, tuple[str, int]]) -> str:
    """The default's cases that have the measure `needed`. `columns` gives each one's title and decimals."""
    rows = [
        [case, *(f"{row[key]:.{digits}f}" if key in row else "" for key, (_, digits) in columns.items())]
        for case, row in scores[DEFAULT_METHOD].items()
        if case not in ("x_realtime", *KINDS_OF_ARTIFACT, *PEOPLE) and needed in row
    ]
    return table(["Case", *(title for title, _ in columns.values())], rows)


def default(scores: dict) -> str:
    columns = {
        "error": ("Error", 2),
        "bias_db": ("Bias, dB", 1),
        "harm": ("Harm", 3),
        "erased": ("Erased, %", 2),
        "kept": ("Kept", 2),
        "acc_raw": ("Accuracy, uncleaned", 1),
        "acc": ("cleaned", 1),
        "acc_truth": ("with no artifact", 1),
    }
    return _figures(scores, "harm", columns)


def calm(scores: dict) -> str:
    columns = {
        "calm_raw": ("Accuracy, uncleaned", 1),
        "calm": ("cleaned", 1),
        "calm_truth": ("with no artifact", 1),
        "false": ("False", 0),
        "false_truth": ("with no artifact", 0),
        "found": ("Found", 0),
        "found_truth": ("with no artifact", 0),
    }
    return _figures(scores, "calm", columns)


def blinks(scores: dict) -> str:
    rows = []
    for case in BLINKS:
        found = (scores[name][case] for name in (MNE_ICA, DEFAULT_METHOD))
        rows.append([case.split("-")[1], *(f"{row['blink']:.2f}/{row['harm']:.2f}" for row in found)])
    return table(["Channels", MNE_ICA, DEFAULT_METHOD], rows)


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
        [case, *(both(scores[name][case]) for name in ("none", DEFAULT_METHOD))] for case in KINDS_OF_ARTIFACT
    ]
    return table(["Artifact", "Uncleaned", DEFAULT_METHOD], rows)


def _contest(raw: float, others: dict[str, float], own: float, pick: Callable) -> list[str]:
    """Three cells, with the best in bold: uncleaned, the best peer and rtclean."""
    peer = pick(others, key=others.get)
    values = [round(value, 1) for value in (raw, others[peer], own)]
    cells = [f"**{value}%**" if value == pick(values) else f"{value}%" for value in values]
    return [cells[0], f"{cells[1]} ({peer})", cells[2]]


def headline(scores: dict) -> str:
    rows = []
    for place, (case, name) in enumerate(DESCRIBED.items()):
        own = scores[DEFAULT_METHOD][case]
        key = "calm" if "calm" in own else "acc"  # the SSVEP decoder needs no calibration
        others = {peer: scores[peer][case][key] for peer in PEERS if case in scores[peer]}
        cells = _contest(own[f"{key}_raw"], others, own[key], max)
        if place < 4 or "**" not in cells[-1]:
            rows.append([f"Accuracy: {name}", *cells])
    ica, own = (100 * scores[name]["blinks-19-untouched"]["blink"] for name in (MNE_ICA, DEFAULT_METHOD))
    rows.append(
        ["Left of a real blink, on 19 channels", *_contest(100, {f"{MNE_ICA}, offline": ica}, own, min)]
    )
    return table(["", "Uncleaned", "Best peer", "rtclean"], rows)


TABLES = {(make.__name__, "docs/benchmarks.md"): make for make in (default, calm, blinks, peers, methods)}
TABLES["people", "models/cnn-lstm.md"] = people
TABLES["unseen", "models/wiener-net.md"] = unseen
TABLES["headline", "README.md"] = headline
