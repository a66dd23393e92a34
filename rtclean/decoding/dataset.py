"""The labelled windows of marked recordings, measured and ready to fit on."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtclean.decoding.base import UNSURE, columns_of, interpolate_nans, is_live_channel
from rtclean.decoding.features import measure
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
)
from rtclean.errors import UserError

HOP_S = 0.25
MOST_WINDOWS = 2000  # the hop grows to keep within this, which bounds memory and the time of a decision
MOST_CLASSES = 40
LEAST_FLASHES = 10  # of each class
PIECES = 5  # that a class's only trial is cut into, for want of anything better to hold out


class Run(NamedTuple):
    """One recording."""

    data: np.ndarray  # (samples, channels), µV
    markers: Markers


@dataclass(frozen=True)
class Dataset:
    """The arrays have one row for each window."""

    settings: PipelineSettings
    sfreq: float
    channels: tuple[str, ...]
    labels: tuple[str, ...]
    measures: np.ndarray
    classes: np.ndarray  # indices into labels
    trials: np.ndarray
    runs: np.ndarray
    starts: np.ndarray  # the first sample, in its run
    flashes: tuple[Flash, ...]  # empty but for p300
    flash_markers: tuple[str, ...]  # the texts that marked them, unless the speller's did
    pieced: bool  # whether a single long trial had to stand in for several
    notes: tuple[str, ...]


def window_starts(trial: LabelledSpan, size: int, hop: int) -> range:
    return range(trial.start, trial.stop - size + 1, hop)


def collect(
    runs: Sequence[Run],
    sfreq: float,
    ch_names: Sequence[str],
    settings: PipelineSettings,
    labels: Mapping[str, str] | None = None,
    channels: Sequence[str] = (),
    to_rest: bool = False,
) -> Dataset:
    """`labels` maps the text of each marker to use to its label; by default every text is a class.

    For `to_rest`, see `find_trials`.
    """
    top = max(settings.freqs) if settings.features == "snr" else settings.band[1]
    if top >= sfreq / 2:
        raise UserError(f"{top:g} Hz cannot be seen at a rate of {sfreq:g} Hz; it must be below half of it.")
    size, markers = settings.size(sfreq), [marker for run in runs for marker in run.markers]
    for text in set(labels or ()) - {text.strip() for _, text in markers}:
        raise UserError(f"No marker reads {text!r}. Markers found: {describe_markers(markers)}.")
    flashes: list[Flash] = []
    notes: list[str] = []
    if settings.kind == "p300":
        labels = flash_classes(markers, labels)
        found, flashes = _flashes(runs, sfreq, settings, labels)
        if renamed := [f"{text!r} as {label}" for text, label in labels.items() if text != label]:
            notes.append(f"Taking {', '.join(renamed)}.")
    else:
        found = _trials(runs, sfreq, settings, labels, to_rest)
        unused = {text for _, text in cues(markers)} - {*default_classes(markers)}
        if unused and not labels and settings.kind != "ssvep":
            notes.append(f"{REST!r} only ends a trial. To make it a class, name it in --classes.")
    counts = Counter(trial.label for _, trial in found)
    names = tuple(sorted(counts, key=lambda label: (len(label), label) if settings.freqs else label))
    single = {label for label, count in counts.items() if count == 1}
    found = [(r, part) for r, t in found for part in (_pieces(t, size) if t.label in single else [t])]

    wanted = channels or (visual_channels(ch_names) if settings.kind == "ssvep" else ch_names)
    columns = columns_of(wanted, ch_names) if list(wanted) != list(ch_names) else list(range(len(wanted)))
    sound = np.all([_sound(run.data, columns) for run in runs], axis=0)
    dead = [c for c, good in zip(columns, sound, strict=True) if not good]
    columns = [c for c in columns if c not in dead]
    if not columns:
        raise UserError("Every channel is flat, so there is nothing to calibrate on.")
    notes += [f"Left out because flat: {', '.join(ch_names[c] for c in dead)}."] if dead else []

    room = sum(trial.stop - trial.start - size for _, trial in found)
    hop = max(round(HOP_S * sfreq), room // MOST_WINDOWS)
    measures, rows = [], []
    for number, (r, trial) in enumerate(found):
        for start in window_starts(trial, size, hop):
            # Beyond the recording, a flash's lead-in and tail repeat the nearest sample.
            rows_at = np.arange(start, start + size).clip(0, len(runs[r].data) - 1)
            window = interpolate_nans(runs[r].data[rows_at][:, columns])
            if is_live_channel(window).all():
                measures.append(measure(window, sfreq, settings))
                rows.append((names.index(trial.label), number, r, start))
    classes, trials, run_numbers, starts = np.array(rows, int).reshape(-1, 4).T
    for k, label in enumerate(names):
        if len(set(trials[classes == k])) < 2:
            raise UserError(
                f"Too little signal is marked {label!r}: it needs two trials, or one that holds two windows, "
                "with no channel flat or missing. Choose the classes with --classes."
            )
    if lost := len(found) - len(set(trials)):
        notes.append(f"Left out {lost} of {len(found)} trials, in which a channel is flat or missing.")
    used = tuple(ch_names[c] for c in columns)
    return Dataset(
        settings,
        sfreq,
        used,
        names,
        np.stack(measures),
        classes,
        trials,
        run_numbers,
        starts,
        tuple(flashes[number] for number in trials) if flashes else (),
        tuple(labels or ()) if flashes else (),
        bool(single),
        tuple(notes),
    )


def flash_trial(at: int, sfreq: float, settings: PipelineSettings, label: str = "") -> LabelledSpan:
    """The window of a flash at sample `at`, with its lead-in and tail."""
    start = at + round(settings.start * sfreq) - round(LEAD_S * sfreq)
    return LabelledSpan(start, start + settings.size(sfreq), label)


def _flashes(
    runs: Sequence[Run], sfreq: float, settings: PipelineSettings, classes: Mapping[str, str]
) -> tuple[list[tuple[int, LabelledSpan]], list[Flash]]:
    """Each flash whose response is whole: as a trial with the number of its run, and as it was marked."""
    found, flashes = [], []
    for r, run in enumerate(runs):
        for flash in find_flashes(run.markers, classes, Grid(settings.grid)):
            trial = flash_trial(flash.at, sfreq, settings, flash.label)
            if trial.stop - round(TAIL_S * sfreq) <= len(run.data):
                found.append((r, trial))
                flashes.append(flash)
    for label in LABELS:
        if (count := sum(flash.label == label for flash in flashes)) < LEAST_FLASHES:
            hint = f" A speller's flash counts only after `{SYMBOL} K` names a symbol." * (not classes)
            raise UserError(f"p300 needs {LEAST_FLASHES} flashes of {label!r} or more, not {count}.{hint}")
    return found, flashes


def _trials(
    runs: Sequence[Run],
    sfreq: float,
    settings: PipelineSettings,
    labels: Mapping[str, str] | None,
    to_rest: bool,
) -> list[tuple[int, LabelledSpan]]:
    """The trials that hold a window, each with the number of its run."""
    markers = [marker for run in runs for marker in run.markers]
    seen = f"Markers found: {describe_markers(markers)}."
    if not labels and settings.kind == "ssvep":
        labels = frequency_labels(markers, settings.freqs)
    chosen = labels if labels or settings.kind == "ssvep" else default_classes(markers)
    found = [
        (r, trial)
        for r, run in enumerate(runs)
        for trial in find_trials(
            run.markers, len(run.data), sfreq, settings.start, settings.end, chosen, to_rest
        )
        if trial.stop - trial.start >= settings.size(sfreq)
    ]
    classes = {trial.label for _, trial in found}
    long_enough = f"{settings.start + settings.window:g} s or more"
    if not 2 <= len(classes) <= MOST_CLASSES:
        raise UserError(
            f"A decoder needs 2 to {MOST_CLASSES} classes whose trials last {long_enough}, "
            f"and there are {len(classes)}. {seen} Choose or rename them with --classes."
        )
    expected = {
        *(labels or {}).values(),
        *(f"{freq:g}" for freq in settings.freqs if settings.kind == "ssvep"),
    }
    for label in sorted(expected - classes):
        raise UserError(f"No trial of {label!r} lasts {long_enough}. {seen}")
    if UNSURE in classes:
        raise UserError(
            f"{UNSURE!r} is what a decoder says when unsure. Rename it: --classes {UNSURE}=rest,..."
        )
    return found


def _pieces(trial: LabelledSpan, size: int) -> list[LabelledSpan]:
    count = min(PIECES, (trial.stop - trial.start) // size)
    edges = np.linspace(trial.start, trial.stop, count + 1).astype(int)
    return [LabelledSpan(int(edges[i]), int(edges[i + 1]), trial.label) for i in range(count)]


def _sound(data: np.ndarray, columns: Sequence[int]) -> np.ndarray:
    """Which of `columns` are alive in most parts of a recording. A dead one would spoil every window."""
    parts = np.array_split(data, max(1, min(20, len(data) // 100)))
    return (
        np.mean([is_live_channel(interpolate_nans(part[:, columns])) for part in parts if len(part)], axis=0)
        > 0.5
    )
