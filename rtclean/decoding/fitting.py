"""All that `rtclean calibrate` does for a decoder: check the recordings, score it held out, and fit it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rtclean.channels.names import listing
from rtclean.decoding.base import columns_of
from rtclean.decoding.calibration import Calibration
from rtclean.decoding.dataset import Dataset, collect
from rtclean.decoding.dead_channels import fit_imputer
from rtclean.decoding.duplicates import find_copy
from rtclean.decoding.electrodes import fewer_electrodes, rank_electrodes
from rtclean.decoding.folds import follows_time, make_folds
from rtclean.decoding.recordings import Recordings
from rtclean.decoding.report import electrode_lines, electrode_report, score_lines, score_report
from rtclean.decoding.scores import FlashAccuracy
from rtclean.decoding.settings import pipeline_settings
from rtclean.decoding.trials import cues, describe_markers, marked_frequencies
from rtclean.decoding.validation import fit_folds, score_folds
from rtclean.errors import UserError

Say = Callable[[str], object]
TIME_WARNING = (
    "Class and time go together, so any slow drift can pass for the classes and the accuracy may mean "
    "nothing. Record again with the classes mixed, or in several short blocks each."
)


def calibrate(
    kind: str,
    recordings: Recordings,
    choices: Mapping[str, Any] | None = None,
    classes: Mapping[str, str] | None = None,
    channels: Sequence[str] = (),
    electrodes: bool = True,
    say: Say = lambda _: None,
) -> tuple[Calibration, dict[str, Any]]:
    """The calibration, and the report of its held-out scores.

    Args:
        choices: `PipelineSettings` that differ from the defaults of `kind`.
        classes: Marker text -> label; by default every text is a class.
        electrodes: Whether to score the best few electrodes too, which fits up to six times as often.
        say: Is told each finding as soon as it is known.
    """
    data = _dataset(kind, recordings, dict(choices or {}), dict(classes or {}), channels, say)
    _refuse_copies(recordings, data)
    counts = [f"{label} ({len(set(data.trials[data.classes == k]))})" for k, label in enumerate(data.labels)]
    for note in (*data.notes, f"Classes and their trials: {', '.join(counts)}."):
        say(note)
    say(
        f"Fitting on {len(data.classes)} windows of {data.settings.window:g} s from {listing(data.channels)}."
    )

    folds = make_folds(data)
    pipelines = fit_folds(data, folds)
    accuracy = score_folds(data, folds, pipelines)
    report = score_report(data, accuracy)
    report["cleaning"] = recordings.provenance.description() if recordings.provenance else None
    report["warnings"] += [*[TIME_WARNING] * follows_time(data), *recordings.warnings]
    say("\n".join(score_lines(report)))

    imputer = fit_imputer(data, folds, pipelines)
    scale = accuracy.odds_scale if isinstance(accuracy, FlashAccuracy) else 1.0
    calibration = replace(
        Calibration.fit(data), provenance=recordings.provenance, imputer=imputer, odds_scale=scale
    )
    curve = dict(fewer_electrodes(data, folds, pipelines) if electrodes else ())
    ranking = [data.channels[c] for c in rank_electrodes(calibration.pipeline, data.measures, data.classes)]
    report |= electrode_report(ranking, curve | {len(ranking): accuracy})
    say("\n".join([*electrode_lines(report), *(f"Warning: {text}" for text in report["warnings"])]))
    return calibration, report


def _dataset(
    kind: str,
    recordings: Recordings,
    choices: dict[str, Any],
    classes: dict[str, str],
    channels: Sequence[str],
    say: Say,
) -> Dataset:
    runs = recordings.runs
    markers = [marker for run in runs for marker in run.markers]
    if kind == "state" and not cues(markers):
        say("There are no markers, so each file is one state, named after the file.")
        states = [Path(name).stem for name in recordings.names]
        runs = [run._replace(markers=[(0, state)]) for run, state in zip(runs, states, strict=True)]
        classes = classes or {state: state for state in states}
    if kind == "ssvep" and "freqs" not in choices:
        choices["freqs"] = marked_frequencies([(0, label) for label in classes.values()] or markers)
        if not choices["freqs"]:
            raise UserError(
                f"No marker names a flicker frequency. Markers found: {describe_markers(markers)}. "
                "Say what each stands for, such as --classes left=13,right=17."
            )
    settings = pipeline_settings(kind, **choices)
    return collect(runs, recordings.sfreq, recordings.ch_names, settings, classes, channels)


def _refuse_copies(recordings: Recordings, data: Dataset) -> None:
    few = columns_of(data.channels[:: -(-len(data.channels) // 3)], recordings.ch_names)
    starts = [data.starts[data.runs == r] for r in range(len(recordings.runs))]
    if copy := find_copy([run.data[:, few] for run in recordings.runs], data.sfreq, starts):
        first, second = (f"{recordings.names[run]} at {seconds:.0f} s" for run, seconds in copy)
        raise UserError(
            f"The same signal is given twice, so it would be tested against itself: {first} is {second}. "
            "Leave the copy out."
        )
