"""`rtclean calibrate`: fits a decoder, or the ica method, to a recording."""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from rtclean.cli.calibrate_ica import calibrate_ica
from rtclean.cli.options import CLEANING, RECORDING, with_settings
from rtclean.cli.outputs import check_outputs, inputs_of
from rtclean.decoding.settings import (
    Classifier,
    Features,
    Kernel,
    Selector,
    given,
    marker_classes,
)
from rtclean.errors import UserError
from rtclean.hints import command_line
from rtclean.output import write_json, write_text
from rtclean.provenance import Provenance
from rtclean.settings import STAGES, Settings, stage_settings
from rtclean.text import split_list

say = partial(print, flush=True)


@with_settings(RECORDING, CLEANING)
def command(
    kind: Literal["ssvep", "imagery", "state", "p300", "ica"],
    files: list[Path],
    /,
    *,
    output: Annotated[Path, Parameter(alias="-o")],
    report: Path | None = None,
    classes: str | None = None,
    start: float | None = None,
    end: float | None = None,
    window: float | None = None,
    channels: str | None = None,
    freqs: str | None = None,
    band: str | None = None,
    features: Features | None = None,
    selector: Selector | None = None,
    keep: str | None = None,
    remove: str | None = None,
    population: int | None = None,
    generations: int | None = None,
    project: Annotated[bool | None, Parameter(negative=())] = None,
    classifier: Classifier | None = None,
    kernel: Kernel | None = None,
    neighbours: int | None = None,
    grid: str | None = None,
    electrodes: bool | None = None,
    overwrite: Annotated[bool, Parameter(negative=())] = False,
    settings: Settings,
) -> None:
    """Fit a decoder to marked recordings, or the ica method to one recording.

    Args:
        kind: What to fit.
        files: Recordings of one person with one montage. They are cleaned first only if --method is given.
        output: The calibration file to write, such as left-right.json.
        report: Write a decoder's held-out scores to this JSON file.
        classes: The markers that start a trial, each perhaps renamed: T1=left,T2=right. All unless told.
        start: Seconds from a marker to the start of its trial (default: 0.5 for imagery, 0 for p300, else 1).
        end: Seconds to its end (default: 4 for imagery, 5 for ssvep, the next marker for state).
        window: Seconds of signal behind each decision (default: 0.8 for p300, else 2).
        channels: The channels to use; all unless told, or the occipital ones for ssvep.
        freqs: For ssvep: the flicker frequencies; those that the markers name unless told.
        band: Hz (default: 8,30 for imagery, 4,40 for state, 1,20 for p300).
        features: (default: csp for imagery, moments for state, snr for ssvep, xdawn for p300).
        selector: How to choose among the features (default: none).
        keep: How many features the selector keeps (default: 10). For ica: components to keep, such as 2,7.
        remove: For ica: components to remove. Give its calibration among the files, and nothing is refitted.
        population: Individuals in the genetic search (default: 100).
        generations: Its generations (default: 30).
        project: Project onto the LDA axes before classifying.
        classifier: (default: svm for ssvep, else lda).
        kernel: That of svm (default: rbf).
        neighbours: k of knn (default: 10).
        grid: For p300: the speller's rows (default: ABCDEF,GHIJKL,MNOPQR,STUVWX,YZ1234,56789_).
        electrodes: Score the best 1, 2, 4, 8 and 16 electrodes too (the default), which takes longer.
        overwrite: Replace the outputs if they exist.
    """
    choices = given(start=start, end=end, window=window, freqs=freqs, band=band, features=features)
    choices |= given(
        selector=selector, keep=keep, project=project, classifier=classifier, neighbours=neighbours
    )
    choices |= given(population=population, generations=generations, kernel=kernel, grid=grid)
    if kind == "ica":
        others = given(classes=classes, channels=channels, report=report, electrodes=electrodes)
        for flag in sorted((choices | others).keys() - {"keep"}):
            raise UserError(f"--{flag} is for the decoders. ica takes its settings as --set ica.NAME=VALUE.")
        calibrate_ica(files, output, remove or "", keep or "", overwrite, settings)
        return
    if remove is not None:
        raise UserError("--remove is for the components of ica.")
    check_outputs([output, report], overwrite, inputs_of(settings, files))

    from rtclean.decoding.fitting import calibrate
    from rtclean.decoding.recordings import load_recordings

    chosen, recordings = marker_classes(classes), load_recordings(files, settings, say)
    fitted, scores = calibrate(
        kind, recordings, choices, chosen, split_list(channels or ""), electrodes is not False, say
    )
    write_text(output, fitted.to_json())
    if report:
        write_json(report, scores)
    say(f"Wrote {output}. Use it with:{_usage(kind, output, fitted.provenance, settings, recordings.bads)}")


def _usage(
    kind: str, output: Path, provenance: Provenance | None, settings: Settings, bads: Sequence[str]
) -> str:
    """The commands that give the decoder the signal that it was calibrated on."""
    rate = ["--decimate", settings.input.decimate] * bool(settings.input.decimate)
    if provenance is None:
        decode = command_line("decode", kind, "SOURCE", "--calibration", output, *rate)
        return f" {decode}, where SOURCE is the raw signal"
    flags: list[object] = [
        "--method",
        provenance.method,
        *["--no-prefilter"] * (provenance.prefilter == "false"),
    ]
    flags += ["--refs", provenance.refs] * bool(provenance.refs)
    if ignored := dict.fromkeys([*settings.input.ignore, *bads]):  # a live stream has no marks of bad
        flags += ["--ignore", ",".join(ignored)]
    flags += ["--model", str(settings.cleaning.model)] * bool(settings.cleaning.model)
    for name, value in provenance.values.items():
        stage, _, key = name.partition(".")
        if stage in STAGES and stage_settings(stage)().model_dump(mode="json").get(key, value) != value:
            flags += ["--set", f"{name}={json.dumps(value)}"]
    run = command_line("run", "SOURCE", *flags, *rate, "--name", "cleaned")
    return f"\n  {run}\n  {command_line('decode', kind, 'lsl:cleaned', '--calibration', output)}"
