"""What `rtclean calibrate` does for a decoder: check the signals, score it held out, fit it and report."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rtclean.channels.names import listing
from rtclean.decoding import validation
from rtclean.decoding.base import Arrays, evenly
from rtclean.decoding.calibration import Calibration, Imputer, imputed, usual_measures
from rtclean.decoding.command_scores import describe
from rtclean.decoding.dataset import MAX_WINDOWS, Dataset, collect
from rtclean.decoding.recordings import refuse_copies
from rtclean.decoding.rest import learn_rest
from rtclean.decoding.scores import Accuracy, FlashAccuracy, choice_scores
from rtclean.decoding.settings import pipeline_settings
from rtclean.decoding.speller import Grid
from rtclean.decoding.trials import cues, describe_markers, named_frequencies
from rtclean.errors import UserError
from rtclean.signal import Signal

if TYPE_CHECKING:
    from rtclean.decoding.pipeline import DecoderPipeline

REPORT_VERSION = 1
MAX_DEAD_DECISIONS = 16_000  # in trying every channel dead
TIME_WARNING = (
    "Class and time go together, so any slow drift can pass for the classes and the accuracy may mean "
    "nothing. Record again with the classes mixed, or in several short blocks each."
)

Report = dict[str, Any]  # the JSON of `calibrate --report`


def calibrate(
    kind: str,
    signals: Sequence[Signal],
    choices: Mapping[str, Any] | None = None,
    classes: Mapping[str, str] | None = None,
    *,
    channels: Sequence[str] = (),
    electrodes: bool = True,
    check_copies: bool = True,
    warnings: Sequence[str] = (),
    say: Callable[[str], object] = lambda _: None,
) -> tuple[Calibration, Report]:
    """The calibration, and the report of its held-out scores.

    Args:
        signals: Of one person, with one rate, the same channels and no references.
        choices: `PipelineSettings` that differ from the defaults of `kind`.
        classes: Marker text -> label; by default every text is a class.
        electrodes: Whether to score the best few electrodes too, which fits up to six times as often.
        check_copies: Whether to refuse signal that is given twice, which takes memory for all of its length.
        warnings: About the signals, to be added to the report.
        say: Is given each finding as soon as it is known.
    """
    choices = dict(choices or {})
    markers = [marker for signal in signals for marker in signal.markers]
    if kind == "state" and not cues(markers):
        say("There are no markers, so each file is one state, named after the file.")
        signals = [replace(signal, markers=[(0, Path(signal.name).stem)]) for signal in signals]
        classes = classes or {text: text for signal in signals for _, text in signal.markers}
    if kind == "ssvep" and "freqs" not in choices:
        choices["freqs"] = named_frequencies(
            classes.values() if classes else [text for _, text in cues(markers)]
        )
        if not choices["freqs"]:
            raise UserError(
                f"No marker names a flicker frequency. {describe_markers(markers)} "
                "Say what each stands for, such as --classes left=13,right=17."
            )
    if kind == "ssvep" and classes and set(classes.values()) != set(_frequency_labels(choices["freqs"])):
        choices.setdefault("features", "snr")  # the tuned decoder knows no other classes than its targets
    data = collect(signals, pipeline_settings(kind, **choices), classes, channels)
    if check_copies:
        refuse_copies(signals, data)
    counts = [f"{label} ({len(set(data.trials[data.classes == k]))})" for k, label in enumerate(data.labels)]
    say("\n".join([*data.notes, f"Classes and their trials: {', '.join(counts)}."]))
    say(
        f"Fitting on {len(data.classes)} windows of {data.settings.window:g} s from {listing(data.channels)}."
    )

    folds = validation.make_folds(data)
    pipelines = validation.fit_folds(data, folds)
    accuracy = validation.score_folds(data, folds, pipelines)
    provenance = signals[0].provenance
    report = _score_report(data, accuracy)
    report["cleaning"] = provenance.description() if provenance else None
    report["warnings"] = [*_doubts(data, accuracy), *warnings]
    say("\n".join(_score_lines(report)))

    calibration = replace(
        Calibration.fit(data),
        provenance=provenance,
        imputer=fit_imputer(data, folds, pipelines),
        odds_scale=accuracy.odds_scale if isinstance(accuracy, FlashAccuracy) else 1.0,
    )
    report["commands"] = None
    if kind != "p300":
        calibration, report["commands"] = learn_rest(calibration, signals, data, folds, pipelines)
    for line in _command_lines(kind, report["commands"]):
        say(line)
    by_count = validation.fewer_electrodes(data, folds, pipelines) if electrodes else {}
    by_count[len(data.channels)] = accuracy
    ranking = validation.rank_electrodes(calibration.pipeline, data.measures, data.classes)
    names = [data.channels[column] for column in ranking]
    report["electrodes"] = [
        {"count": count, **_figures(fewer), "channels": names[:count]} for count, fewer in by_count.items()
    ]
    # Scores that may be luck recommend no channels.
    enough = names[: validation.enough_electrodes(by_count)]
    report["enough_channels"] = enough if accuracy.beats_guessing else None
    say("\n".join([*_electrode_lines(report), *(f"Warning: {text}" for text in report["warnings"])]))
    return calibration, report


def _frequency_labels(freqs: Any) -> list[str]:
    return [f"{freq:g}" for freq in pipeline_settings("ssvep", freqs=freqs).freqs]


def _command_lines(kind: str, commands: Report | None) -> list[str]:
    if commands:
        return [
            "Commands, on held-out signal:",
            *describe(commands),
            f"Threshold: {commands['threshold']:g}.",
        ]
    if kind in ("p300", "state"):  # a speller waits for its flashes, and a person is always in some state
        return []
    return [
        "There was no rest to learn from, so false commands could not be counted. Record 10 s or more of "
        "rest, in pauses of 3 s or longer, and mark each with `rest`."
    ]


def fit_imputer(
    data: Dataset, folds: validation.Folds, pipelines: Sequence[DecoderPipeline]
) -> Imputer | None:
    """Scores each fold's pipeline with each channel dead in turn, on a sample of its test windows."""
    n_channels, n_windows = len(data.channels), len(data.classes)
    if n_channels == 1:
        return None
    sampled = np.random.default_rng(0).random(n_windows) < MAX_DEAD_DECISIONS / n_channels / n_windows

    def usual_among(mask: np.ndarray) -> Arrays:
        rows = evenly(np.flatnonzero(mask), MAX_WINDOWS)
        return usual_measures(data.settings.features, data.measures[rows])

    splits, tests = [], []
    for pipeline, (train, test) in zip(pipelines, folds.splits, strict=True):
        if (test & sampled).any():
            splits.append((train, test & sampled))
            tests.append((pipeline, usual_among(train), data.measures[test & sampled]))

    def accuracy_without(dead: np.ndarray) -> Accuracy:
        scores = [pipeline.predict_proba(imputed(usual, x, dead)) for pipeline, usual, x in tests]
        return validation.held_out(data, folds._replace(splits=splits), scores)

    intact = accuracy_without(np.zeros(n_channels, bool))
    return Imputer(
        usual=usual_among(np.ones(n_windows, bool)),
        chance=intact.score_by_chance,
        intact=intact.score,
        without=tuple(accuracy_without(dead).score for dead in np.eye(n_channels, dtype=bool)),
    )


def _score_report(data: Dataset, accuracy: Accuracy) -> Report:
    window = data.settings.window
    report: Report = {
        "version": REPORT_VERSION,
        "kind": data.settings.kind,
        "decoder": accuracy.decoder,
        "validation": accuracy.scheme,
        "labels": list(data.labels),
        "trials": accuracy.n_trials,
        "windows": len(data.classes),
        **_figures(accuracy),
        "chance": accuracy.chance,
        **accuracy.by_class(),
        "itr_bits_per_min": accuracy.itr(window),
        "itr_basis": f"an upper bound: one choice every {window:g} s, with no pauses",
    }
    if rows := _speller_rows(data, accuracy.scores):
        report["speller"] = rows
        report["itr_bits_per_min"] = rows[-1]["itr_bits_per_min"]
        report["itr_basis"] = f"one symbol every {rows[-1]['seconds']:.1f} s, pauses included"
    return report


def _figures(accuracy: Accuracy) -> Report:
    if isinstance(accuracy, FlashAccuracy):
        return {"accuracy": accuracy.percent, "auc": accuracy.auc}
    return {"accuracy": accuracy.percent}


def _doubts(data: Dataset, accuracy: Accuracy) -> Iterator[str]:
    if not accuracy.beats_guessing:
        if isinstance(accuracy, FlashAccuracy):
            yield f"Guessing can score an AUC of up to {accuracy.score_by_luck / 100:.2f} here."
        else:
            units = "trials" if accuracy.n_independent == accuracy.n_trials else "blocks"
            yield f"With so few {units}, guessing can score up to {accuracy.score_by_luck:.0f}%."
    if validation.follows_time(data):
        yield TIME_WARNING


def _speller_rows(data: Dataset, scores: np.ndarray) -> list[Report]:
    """How well the held-out symbols are spelt after each number of rounds. Empty if there is no speller."""
    flashes = data.flashes
    if not flashes or not flashes[0].symbol:
        return []
    grid = Grid(data.settings.grid)
    by_cue = groupby(range(len(flashes)), lambda row: (data.runs[row], flashes[row].cue))
    symbols = [np.array(list(rows)) for _, rows in by_cue]  # each symbol's rows of `data`
    if np.median([len(rows) for rows in symbols]) < grid.n_lines:
        return []
    # Rounds are counted by the flashes' numbers, since a flash that was left out still took its turn.
    round_of = np.concatenate([data.trials[rows] - data.trials[rows[0]] for rows in symbols]) // grid.n_lines
    n_rounds = int(np.median([round_of[rows[-1]] + 1 for rows in symbols]))
    times = np.array([flash.at for flash in flashes]) / data.sfreq
    interval = np.median(
        [np.ptp(times[rows]) / np.ptp(data.trials[rows]) for rows in symbols if len(rows) > 1]
    )
    firsts = [rows[0] for rows in symbols[1:]]
    waits = [times[row] - times[row - 1] for row in firsts if data.runs[row] == data.runs[row - 1]]
    pause = max(0.0, np.median(waits) - interval) if waits else data.settings.window
    table = []
    for rounds in range(1, n_rounds + 1):
        hits = []
        for rows in symbols:
            chosen = grid.choose((flashes[row].line, scores[row]) for row in rows if round_of[row] < rounds)
            hits.append(chosen == flashes[rows[0]].symbol)
        seconds = float(rounds * grid.n_lines * interval + pause)
        figures = choice_scores(hits, len(grid.symbols), seconds)
        table.append({"rounds": rounds, "symbols": len(symbols), "seconds": seconds, **figures})
    return table


def _score_lines(report: Report) -> Iterator[str]:
    basis = f"{report['trials']} {'flashes' if 'auc' in report else 'trials'}; {report['validation']}"
    if "auc" in report:
        yield f"AUC of {report['decoder']}: {report['auc']:.3f} (chance 0.5; {basis})."
    basis = f"chance {report['chance']:.1f}%; {basis}"
    yield f"Accuracy of {report['decoder']}: {report['accuracy']:.1f}% ({basis})."
    yield "Confusion matrix, in held-out windows:"
    table = [["true \\ decided", *report["labels"], "recall"]]
    for label, counts, recall in zip(report["labels"], report["confusion"], report["recall"], strict=True):
        table.append([label, *counts, f"{recall:.2f}"])
    table.append(["precision", *("-" if p is None else f"{p:.2f}" for p in report["precision"]), ""])
    yield from _aligned(table)
    if "speller" in report:
        yield f"The speller, on {report['speller'][0]['symbols']} held-out symbols:"
        table = [["rounds", "right, %", "s a symbol", "bit/min"]]
        for row in report["speller"]:
            figures = [f"{row[key]:.1f}" for key in ("accuracy", "seconds", "itr_bits_per_min")]
            table.append([row["rounds"], *figures])
        yield from _aligned(table)
    yield f"ITR: {report['itr_bits_per_min']:.1f} bit/min ({report['itr_basis']})."


def _electrode_lines(report: Report) -> Iterator[str]:
    rows = report["electrodes"]
    yield f"Electrodes, best first: {listing(rows[-1]['channels'])}."
    if len(rows) == 1:
        return
    table = [
        ["electrodes", *(row["count"] for row in rows)],
        ["accuracy, %", *(f"{row['accuracy']:.1f}" for row in rows)],
    ]
    if "auc" in report:
        table.append(["AUC", *(f"{row['auc']:.3f}" for row in rows)])
    yield from _aligned(table)
    enough = report["enough_channels"]
    if enough and len(enough) < rows[-1]["count"]:
        yield f"Within one standard error of the best: --channels {','.join(enough)}"


def _aligned(table: Sequence[Sequence[object]]) -> Iterator[str]:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*table, strict=True)]
    for first, *rest in table:
        cells = (str(cell).rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        yield "  ".join(("", str(first).ljust(widths[0]), *cells)).rstrip()
