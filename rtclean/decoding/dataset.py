"""The labelled windows of marked recordings, measured and ready to fit on."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rtclean.decoding.base import UNSURE, columns_of, find_dead, interpolate_nans
from rtclean.decoding.features import measure
from rtclean.decoding.flicker import check_flickers
from rtclean.decoding.settings import LEAD_S, TAIL_S, PipelineSettings
from rtclean.decoding.speller import LABELS, SYMBOL, Flash, Grid, find_flashes, flash_classes
from rtclean.decoding.ssvep import visual_channels
from rtclean.decoding.trials import (
    REST,
    LabelledSpan,
    Markers,
    cues,
    default_classes,
    describe_markers,
    find_trials,
    frequency_labels,
    matched_classes,
)
from rtclean.errors import UserError
from rtclean.io.marker_types import plain_marker
from rtclean.signal import Signal

HOP_S = 0.25
MAX_WINDOWS = 2000  # the hop grows to keep within this, which bounds memory and the time of a decision
MAX_CLASSES = 40
MIN_FLASHES = 10  # of each class
MAX_PIECES = 5  # that a class's only trial is cut into, so that there is something to hold out


@dataclass(frozen=True)
class Dataset:
    """The arrays have one row for each window. A run is one of the signals that they came from."""

    settings: PipelineSettings
    sfreq: float
    channels: tuple[str, ...]
    labels: tuple[str, ...]
    markers: Mapping[str, str]  # the text or pattern of each marker that starts a trial, and its label
    measures: np.ndarray  # what `features.measure` gave
    classes: np.ndarray  # indices into labels
    trials: np.ndarray
    runs: np.ndarray
    starts: np.ndarray  # the first sample, in its run
    flashes: tuple[Flash, ...]  # one for each window of p300; otherwise empty
    flash_markers: tuple[str, ...]  # the texts that marked them, unless the speller's did
    trials_are_pieces: bool  # whether a single long trial had to stand in for several
    notes: tuple[str, ...]


class _Trial(NamedTuple):
    run: int
    span: LabelledSpan
    flash: Flash | None = None


def collect(
    signals: Sequence[Signal],
    settings: PipelineSettings,
    labels: Mapping[str, str] | None = None,
    channels: Sequence[str] = (),
    to_rest: bool = False,
) -> Dataset:
    """The signals have one rate, the same channels and no references.

    `labels` maps the text of each marker to use to its label; by default every text is a class.
    For `to_rest`, see `find_trials`.
    """
    sfreq, ch_names = signals[0].sfreq, signals[0].ch_names
    highest = max(settings.freqs) if settings.features in ("snr", "response") else settings.band[1]
    if highest >= sfreq / 2:
        raise UserError(
            f"{highest:g} Hz cannot be seen at a rate of {sfreq:g} Hz; it must be below half of it."
        )
    markers = [marker for signal in signals for marker in signal.markers]
    chosen = labels or {}
    labels, notes = _choose_labels(markers, settings, matched_classes(chosen, markers))
    if settings.kind == "p300":
        found = _flashes(signals, settings, labels)
    else:
        found = _trials(signals, settings, labels, to_rest)
        _check_classes({trial.span.label for trial in found}, set(chosen.values()), markers, settings)
    counts = Counter(trial.span.label for trial in found)
    names = sorted(counts)
    if settings.freqs:
        names.sort(key=len)  # 9 comes before 13
    if settings.features == "response":
        settings = _with_freqs_of(names, settings, sfreq)

    size = settings.size(sfreq)
    trials = []
    for trial in found:
        trials += _pieces(trial, size) if counts[trial.span.label] == 1 else [trial]
    room = sum(trial.span.stop - trial.span.start - size for trial in trials)
    hop = max(round(HOP_S * sfreq), room // MAX_WINDOWS)
    windows = [
        (names.index(trial.span.label), number, trial.run, start)
        for number, trial in enumerate(trials)
        for start in trial.span.window_starts(size, hop)
    ]
    classes, numbers, runs, starts = np.array(windows).T

    def cut(row: int, columns: np.ndarray) -> np.ndarray:
        # Beyond the recording, a flash's lead-in and tail repeat the nearest sample.
        samples = signals[runs[row]].data.take(starts[row] + np.arange(size), axis=0, mode="clip")
        return interpolate_nans(samples[:, columns])

    # A channel that is dead in most windows of a run is left out, and then each window with a dead channel.
    columns = np.array(_choose_columns(ch_names, channels, settings))
    dead = np.array([find_dead(cut(row, columns)) for row in range(len(windows))])
    left_out = np.any([dead[runs == run].mean(axis=0) >= 0.5 for run in np.unique(runs)], axis=0)
    if left_out.all():
        raise UserError("Every channel is flat, so there is nothing to calibrate on.")
    if left_out.any():
        notes.append(f"Left out because flat: {', '.join(ch_names[c] for c in columns[left_out])}.")
    columns = columns[~left_out]
    rows = np.flatnonzero(~dead[:, ~left_out].any(axis=1))
    for k, name in enumerate(names):
        if len(set(numbers[rows][classes[rows] == k])) < 2:
            raise UserError(
                f"Too little signal is marked {name!r}: it needs two trials, or one that holds two windows, "
                "with no channel flat or missing. Choose the classes with --classes."
            )
    if n_lost := len(trials) - len(set(numbers[rows])):
        notes.append(f"Left out {n_lost} of {len(trials)} trials, in which a channel is flat or missing.")
    flashes = [trials[number].flash for number in numbers[rows]]
    one = measure(cut(int(rows[0]), columns), sfreq, settings)
    measures = np.empty((len(rows), *one.shape), one.dtype)  # stacking a list would take twice the memory
    for place, row in enumerate(rows.tolist()):
        measures[place] = measure(cut(row, columns), sfreq, settings)
    if any(text not in labels for text in chosen):  # patterns are kept, to find the trials of another run
        labels = {text: labels[next(iter(matched_classes({text: ""}, markers)))] for text in chosen}
    return Dataset(
        settings=settings,
        sfreq=sfreq,
        channels=tuple(ch_names[column] for column in columns),
        labels=tuple(names),
        markers={text: label for text, label in labels.items() if label in names},
        measures=measures,
        classes=classes[rows],
        trials=numbers[rows],
        runs=runs[rows],
        starts=starts[rows],
        flashes=tuple(flash for flash in flashes if flash),
        flash_markers=tuple(labels) if settings.kind == "p300" else (),
        trials_are_pieces=1 in counts.values(),
        notes=tuple(notes),
    )


def flash_window(at: int, sfreq: float, settings: PipelineSettings) -> tuple[int, int]:
    """The start and stop of the window of a flash at sample `at`, with its lead-in and tail."""
    start = at + round(settings.start * sfreq) - round(LEAD_S * sfreq)
    return start, start + settings.size(sfreq)


def _choose_labels(
    markers: Markers, settings: PipelineSettings, chosen: Mapping[str, str]
) -> tuple[Mapping[str, str], list[str]]:
    """Marker text -> label, and notes for the user on what was assumed."""
    absent = sorted(set(chosen) - {plain_marker(text.strip()) for _, text in markers})
    if absent:
        raise UserError(f"No marker reads {absent[0]!r}. {describe_markers(markers)}")
    if settings.kind == "p300":
        labels = flash_classes(markers, chosen)
        renamed = [f"{text!r} as {label}" for text, label in labels.items() if text != label]
        return labels, [f"Taking {', '.join(renamed)}."] if renamed else []
    if chosen:
        return chosen, []
    if settings.kind == "ssvep":
        return frequency_labels(markers, settings.freqs), []
    labels = default_classes(markers)
    if any(text not in labels for _, text in cues(markers)):
        return labels, [f"{REST!r} gives no command. To give it a score of its own, name it in --classes."]
    return labels, []


def _with_freqs_of(labels: Sequence[str], settings: PipelineSettings, sfreq: float) -> PipelineSettings:
    """With the frequencies in the order of the labels that name them."""
    by_label = {f"{freq:g}": freq for freq in settings.freqs}
    if set(labels) != set(by_label):
        raise UserError("The response features need one class for each frequency. Give --features snr.")
    check_flickers(settings.freqs, sfreq)
    return settings.model_copy(update={"freqs": tuple(by_label[label] for label in labels)})


def _choose_columns(ch_names: Sequence[str], chosen: Sequence[str], settings: PipelineSettings) -> list[int]:
    if not chosen and settings.kind == "ssvep":
        chosen = visual_channels(ch_names)
    return columns_of(chosen, ch_names) if chosen else list(range(len(ch_names)))


def _flashes(
    signals: Sequence[Signal], settings: PipelineSettings, labels: Mapping[str, str]
) -> list[_Trial]:
    """The flashes whose response is whole."""
    sfreq = signals[0].sfreq
    found = []
    for run, signal in enumerate(signals):
        for flash in find_flashes(signal.markers, labels, Grid(settings.grid)):
            start, stop = flash_window(flash.at, sfreq, settings)
            if stop - round(TAIL_S * sfreq) <= len(signal.data):
                found.append(_Trial(run, LabelledSpan(start, stop, flash.label), flash))
    for label in LABELS:
        count = sum(trial.span.label == label for trial in found)
        if count < MIN_FLASHES:
            hint = "" if labels else f" A speller's flash counts only after `{SYMBOL} K` names a symbol."
            raise UserError(f"p300 needs {MIN_FLASHES} flashes of {label!r} or more, not {count}.{hint}")
    return found


def _trials(
    signals: Sequence[Signal], settings: PipelineSettings, labels: Mapping[str, str], to_rest: bool
) -> list[_Trial]:
    """The trials that hold a window."""
    sfreq = signals[0].sfreq
    found = []
    for run, signal in enumerate(signals):
        spans = find_trials(
            signal.markers, len(signal.data), sfreq, settings.start, settings.end, labels, to_rest
        )
        found += [_Trial(run, span) for span in spans if span.stop - span.start >= settings.size(sfreq)]
    return found


def _check_classes(found: set[str], wanted: set[str], markers: Markers, settings: PipelineSettings) -> None:
    long_enough = f"{settings.start + settings.window:g} s or more"
    if not 2 <= len(found) <= MAX_CLASSES:
        raise UserError(
            f"A decoder needs 2 to {MAX_CLASSES} classes whose trials last {long_enough}, "
            f"and there are {len(found)}. {describe_markers(markers)} Choose or rename them with --classes."
        )
    if settings.kind == "ssvep":
        wanted = wanted | {f"{freq:g}" for freq in settings.freqs}
    if missing := sorted(wanted - found):
        raise UserError(f"No trial of {missing[0]!r} lasts {long_enough}. {describe_markers(markers)}")
    if UNSURE in found:
        raise UserError(
            f"{UNSURE!r} is what a decoder says when unsure. Rename it: --classes {UNSURE}=rest,..."
        )


def _pieces(trial: _Trial, size: int) -> list[_Trial]:
    start, stop, label = trial.span
    edges = np.linspace(start, stop, min(MAX_PIECES, (stop - start) // size) + 1).astype(int)
    return [_Trial(trial.run, LabelledSpan(a, b, label)) for a, b in pairwise(edges.tolist())]
