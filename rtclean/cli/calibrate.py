"""`rtclean calibrate`: fits a decoder, or the ica method, to a recording."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from cyclopts import Parameter

from rtclean.channels.names import listing, name_key
from rtclean.cli.options import CLEANING, FILE, with_settings
from rtclean.cli.outputs import check_outputs, inputs_of, write_text
from rtclean.config.settings import Settings
from rtclean.core.errors import UserError
from rtclean.decoding.settings import (
    Classifier,
    Features,
    Selector,
    given,
    marker_classes,
    pipeline_settings,
    split,
)
from rtclean.files import Eeg, load_eeg

if TYPE_CHECKING:
    from rtclean.decoding.dataset import Run

say = partial(print, flush=True)


@with_settings(FILE, CLEANING)
def command(
    kind: Literal["ssvep", "imagery", "state", "ica"],
    files: list[Path],
    /,
    *,
    output: Annotated[Path, Parameter(alias="-o")],
    classes: str | None = None,
    start: float | None = None,
    end: float | None = None,
    window: float | None = None,
    channels: str | None = None,
    freqs: str | None = None,
    band: str | None = None,
    features: Features | None = None,
    selector: Selector | None = None,
    keep: int | None = None,
    project: Annotated[bool | None, Parameter(negative=())] = None,
    classifier: Classifier | None = None,
    neighbours: int | None = None,
    overwrite: Annotated[bool, Parameter(negative=())] = False,
    settings: Settings,
) -> None:
    """Fit a decoder to marked recordings, or the ica method to one recording.

    Args:
        kind: What to fit.
        files: Recordings of one person with one montage. They are cleaned first only if --method is given.
        output: The calibration file to write, such as left-right.json.
        classes: The markers that start a trial, each perhaps renamed: T1=left,T2=right. All unless told.
        start: Seconds from a marker to the start of its trial (default: 0.5 for imagery, else 1).
        end: Seconds to its end (default: 4 for imagery, 5 for ssvep, the next marker for state).
        window: Seconds of signal behind each decision (default: 2).
        channels: The channels to use; all unless told, or the occipital ones for ssvep.
        freqs: For ssvep: the flicker frequencies; those that the markers name unless told.
        band: Hz (default: 8,30 for imagery, 4,40 for state).
        features: What is measured (default: csp for imagery, moments for state, snr for ssvep).
        selector: How to choose among the features (default: none).
        keep: How many features the selector keeps (default: 10).
        project: Project onto the LDA axes before classifying.
        classifier: (default: svm for ssvep, else lda).
        neighbours: k of knn (default: 10).
        overwrite: Replace the output if it exists.
    """
    choices = given(start=start, end=end, window=window, freqs=freqs, band=band, features=features)
    choices |= given(
        selector=selector, keep=keep, project=project, classifier=classifier, neighbours=neighbours
    )
    check_outputs([output], overwrite, inputs_of(settings, files))
    if kind == "ica":
        for flag in choices | given(classes=classes, channels=channels):
            raise UserError(f"--{flag} is for the decoders. ica takes its settings as --set ica.NAME=VALUE.")
        text, use = _fit_ica(files, settings), f"rtclean run SOURCE --method ica --model {output}"
    else:
        text = _fit_decoder(kind, files, choices, marker_classes(classes), split(channels or ""), settings)
        use = f"rtclean decode {kind} SOURCE --calibration {output}"
    write_text(output, text)
    say(f"Wrote {output}. Use it with: {use}")


def _fit_ica(files: Sequence[Path], settings: Settings) -> str:
    from rtclean.stages.ica.calibration import calibrate

    if len(files) > 1:
        raise UserError(f"ica is fitted to one recording, not {len(files)}.")
    eeg, chosen = _load(files[0], settings), settings.cleaning
    fitted = calibrate(
        eeg.data,
        eeg.sfreq,
        eeg.ch_names,
        eeg.refs,
        prefilter=chosen.prefilter,
        mains=chosen.mains,
        options=settings.stages,
    )
    say(*fitted.summary(), sep="\n")
    return fitted.to_json()


def _fit_decoder(
    kind: str,
    files: Sequence[Path],
    choices: dict[str, Any],
    classes: dict[str, str],
    channels: Sequence[str],
    settings: Settings,
) -> str:
    from rtclean.decoding.calibration import Calibration
    from rtclean.decoding.dataset import collect
    from rtclean.decoding.trials import cues, describe_markers, marked_frequencies
    from rtclean.decoding.validation import cross_validate

    runs, sfreq, ch_names = _load_runs(files, settings)
    if kind == "state" and not any(cues(run.markers) for run in runs):
        say("There are no markers, so each file is one state, named after the file.")
        runs = [run._replace(markers=[(0, path.stem)]) for run, path in zip(runs, files, strict=True)]
    if kind == "ssvep" and "freqs" not in choices:
        markers = [marker for run in runs for marker in run.markers]
        choices["freqs"] = marked_frequencies([(0, label) for label in classes.values()] or markers)
        if not choices["freqs"]:
            raise UserError(
                f"No marker names a flicker frequency. Markers found: {describe_markers(markers)}. "
                "Say what each stands for, such as --classes left=13,right=17."
            )
    data = collect(runs, sfreq, ch_names, pipeline_settings(kind, **choices), classes, channels)
    counts = [f"{label} ({len(set(data.trials[data.classes == k]))})" for k, label in enumerate(data.labels)]
    say(*data.notes, f"Classes and their trials: {', '.join(counts)}.", sep="\n")
    say(
        f"Fitting on {len(data.classes)} windows of {data.settings.window:g} s from {listing(data.channels)}."
    )
    accuracy = cross_validate(data)
    say(f"Accuracy of {accuracy.decoder}: {accuracy}.")
    if accuracy.percent <= accuracy.chance_threshold:
        say(f"Warning: with so few trials, guessing can score up to {accuracy.chance_threshold:.0f}%.")
    calibration = Calibration.fit(data)
    if ranked := calibration.ranked_channels():
        say(f"Electrodes, best first: {', '.join(ranked)}.")
    return calibration.to_json()


def _load(path: Path, settings: Settings) -> Eeg:
    eeg = load_eeg(path, settings.input, settings.input.sfreq)
    say(f"{path}: {len(eeg.data) / eeg.sfreq:.0f} s at {eeg.sfreq:g} Hz. {' '.join(eeg.notes)}")
    return eeg


def _load_runs(files: Sequence[Path], settings: Settings) -> tuple[list[Run], float, list[str]]:
    """Each file's EEG without its references, in the first file's order of channels."""
    from rtclean.decoding.base import columns_of
    from rtclean.decoding.dataset import Run

    if len({path.resolve() for path in files}) < len(files):
        raise UserError("A recording is named twice, so it would be tested against itself.")
    runs: list[Run] = []
    for path in files:
        eeg = _load(path, settings)
        names = [name for name in eeg.ch_names if name not in eeg.refs]
        if not runs:
            sfreq, ch_names = eeg.sfreq, names
        if abs(eeg.sfreq / sfreq - 1) > 0.01 or {*map(name_key, names)} != {*map(name_key, ch_names)}:
            raise UserError(
                f"{path} ({eeg.sfreq:g} Hz; {listing(names)}) does not match {files[0]} ({sfreq:g} Hz; "
                f"{listing(ch_names)}). Choose channels that they share with --eeg."
            )
        if settings.cleaning.method or settings.cleaning.model:
            cleaner = settings.cleaner(eeg.sfreq, eeg.ch_names, eeg.refs)
            say(f"Cleaning it with {cleaner.method}.")
            chunks = np.array_split(eeg.data, len(eeg.data) // 4096 + 1)
            data = np.vstack([*map(cleaner.process, chunks), cleaner.flush()])[:, columns_of(ch_names, names)]
        else:
            data = eeg.data[:, [eeg.ch_names.index(names[c]) for c in columns_of(ch_names, names)]]
        runs.append(Run(data, eeg.markers))
    return runs, sfreq, ch_names
