"""A calibration's held-out scores, as the JSON of `calibrate --report` and as lines for the terminal."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from rtclean.channels.names import listing
from rtclean.decoding.dataset import Dataset
from rtclean.decoding.electrodes import enough_electrodes
from rtclean.decoding.scores import Accuracy, FlashAccuracy, itr
from rtclean.decoding.speller import Grid

VERSION = 1
Report = dict[str, Any]


def score_report(data: Dataset, accuracy: Accuracy) -> Report:
    """`accuracy` has the rows of `data`."""
    window = data.settings.window
    report: Report = {
        "version": VERSION,
        "kind": data.settings.kind,
        "decoder": accuracy.decoder,
        "validation": accuracy.scheme,
        "labels": list(data.labels),
        "trials": accuracy.trials,
        "windows": accuracy.windows,
        **_figures(accuracy),
        "chance": accuracy.chance,
        "confusion": accuracy.confusion.tolist(),
        "precision": accuracy.precision,
        "recall": accuracy.recall,
        "itr_bits_per_min": accuracy.itr(window),
        "itr_basis": f"an upper bound: one choice every {window:g} s, with no pauses",
        "warnings": [],
    }
    if isinstance(accuracy, FlashAccuracy):
        if not accuracy.beats_guessing:
            report["warnings"].append(
                f"Guessing can score an AUC of up to {accuracy.auc_threshold:.2f} here."
            )
        if rounds := _by_rounds(data, accuracy.odds):
            basis = f"one symbol every {rounds[-1]['seconds']:.1f} s, pauses included"
            report |= {
                "speller": rounds,
                "itr_bits_per_min": rounds[-1]["itr_bits_per_min"],
                "itr_basis": basis,
            }
    elif not accuracy.beats_guessing:
        few = "trials" if accuracy.independent == accuracy.trials else "blocks"
        report["warnings"].append(
            f"With so few {few}, guessing can score up to {accuracy.chance_threshold:.0f}%."
        )
    return report


def _figures(accuracy: Accuracy) -> Report:
    return {
        "accuracy": accuracy.percent,
        **({"auc": accuracy.auc} if isinstance(accuracy, FlashAccuracy) else {}),
    }


def _by_rounds(data: Dataset, odds: np.ndarray) -> list[Report]:
    """The speller's symbols that are right after each number of rounds. Empty for other flashes."""
    grid, flashes = Grid(data.settings.grid), data.flashes
    n_lines, lines = grid.rows + grid.columns, np.array([flash.line for flash in flashes])
    at = np.array([flash.at for flash in flashes]) / data.sfreq
    cued = groupby(range(len(flashes)), lambda i: (data.runs[i], flashes[i].cue))
    symbols = [np.array([*rows]) for _, rows in cued]
    # By their number, not their count: a flash that was left out still took its turn.
    turns = [(data.trials[rows] - data.trials[rows[0]]) // n_lines for rows in symbols]
    if not flashes[0].symbol or np.median([*map(len, symbols)]) < n_lines:
        return []
    most = int(np.median([turn[-1] + 1 for turn in turns]))
    pace = np.median([np.ptp(at[rows]) / np.ptp(data.trials[rows]) for rows in symbols if len(rows) > 1])
    follows = [rows[0] for rows in symbols[1:] if data.runs[rows[0]] == data.runs[rows[0] - 1]]
    pause = np.median([at[i] - at[i - 1] for i in follows]) - pace if follows else data.settings.window
    table = []
    for rounds in range(1, most + 1):
        used = [rows[turn < rounds] for rows, turn in zip(symbols, turns, strict=True)]
        spelt = [grid.symbols[grid.scores(lines[rows], odds[rows]).argmax()] for rows in used]
        right = float(np.mean([s == flashes[rows[0]].symbol for s, rows in zip(spelt, used, strict=True)]))
        seconds = float(rounds * n_lines * pace + max(0.0, pause))
        rate = itr(len(grid.symbols), right, seconds)
        row = {"rounds": rounds, "symbols": len(used), "accuracy": 100 * right, "seconds": seconds}
        table.append(row | {"itr_bits_per_min": rate})
    return table


def electrode_report(ranking: Sequence[str], curve: dict[int, Accuracy]) -> Report:
    """`curve` maps a count of electrodes to its held-out accuracy. Scores that may be luck recommend none."""
    whole = curve[len(ranking)]
    return {
        "electrodes": [
            {"count": count, **_figures(accuracy), "channels": list(ranking[:count])}
            for count, accuracy in curve.items()
        ],
        "enough_channels": list(ranking[: enough_electrodes(curve)]) if whole.beats_guessing else None,
    }


def score_lines(report: Report) -> Iterator[str]:
    trials = f"{report['trials']} {'flashes' if 'auc' in report else 'trials'}"
    basis = f"{trials}; {report['validation']}"
    if "auc" in report:
        yield f"AUC of {report['decoder']}: {report['auc']:.3f} (chance 0.5; {basis})."
    basis = f"chance {report['chance']:.1f}%; {basis}"
    yield f"Accuracy of {report['decoder']}: {report['accuracy']:.1f}% ({basis})."
    yield "Confusion matrix, in held-out windows:"
    rows = zip(report["labels"], report["confusion"], report["recall"], strict=True)
    yield from _table(
        ["true \\ decided", *report["labels"], "recall"],
        *([label, *counts, f"{recall:.2f}"] for label, counts, recall in rows),
        ["precision", *("-" if share is None else f"{share:.2f}" for share in report["precision"]), ""],
    )
    if rounds := report.get("speller"):
        yield f"The speller, on {rounds[0]['symbols']} held-out symbols:"
        keys = ("accuracy", "seconds", "itr_bits_per_min")
        cells = ([row["rounds"], *(f"{row[key]:.1f}" for key in keys)] for row in rounds)
        yield from _table(["rounds", "right, %", "s a symbol", "bit/min"], *cells)
    yield f"ITR: {report['itr_bits_per_min']:.1f} bit/min ({report['itr_basis']})."


def electrode_lines(report: Report) -> Iterator[str]:
    rows, enough = report["electrodes"], report["enough_channels"]
    yield f"Electrodes, best first: {listing(rows[-1]['channels'])}."
    if len(rows) == 1:
        return
    yield from _table(
        ["electrodes", *(row["count"] for row in rows)],
        ["accuracy, %", *(f"{row['accuracy']:.1f}" for row in rows)],
        *[["AUC", *(f"{row['auc']:.3f}" for row in rows)] for _ in range("auc" in report)],
    )
    if enough and len(enough) < rows[-1]["count"]:
        yield f"Within one standard error of the best: --channels {','.join(enough)}"


def _table(*rows: Sequence[object]) -> Iterator[str]:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        cells = (str(cell).rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        yield "  ".join(("", str(first).ljust(widths[0]), *cells)).rstrip()
