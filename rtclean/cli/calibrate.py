"""`rtclean calibrate`: fits a decoder, or the ica method, to a recording."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Group, Parameter

from rtclean.cli.calibrate_ica import calibrate_ica
from rtclean.cli.options import CLEANING, RECORDING, Flags, Switch, with_settings
from rtclean.cli.outputs import check_outputs, inputs_of
from rtclean.decoding.settings import KIND_DEFAULTS, PipelineSettings, marker_classes
from rtclean.errors import UserError, refuse_flags
from rtclean.hints import command_line
from rtclean.output import write_json, write_text
from rtclean.provenance import Provenance
from rtclean.settings import Settings
from rtclean.text import split_list

# `kind` is an argument, --keep serves ica too, and `detrend` is off only in stored calibrations.
DECODER_FIELDS = {
    name: field
    for name, field in PipelineSettings.model_fields.items()
    if name not in ("kind", "keep", "detrend")
}

say = partial(print, flush=True)


@with_settings(Flags(Group("Decoder", sort_key=0), DECODER_FIELDS, KIND_DEFAULTS), RECORDING, CLEANING)
def command(
    kind: Literal["ssvep", "imagery", "state", "p300", "ica"],
    files: list[Path],
    /,
    *,
    output: Annotated[Path, Parameter(alias="-o")],
    report: Path | None = None,
    classes: str | None = None,
    channels: str | None = None,
    keep: str | None = None,
    remove: str | None = None,
    electrodes: bool = True,
    overwrite: Switch = False,
    settings: Settings,
) -> None:
    """Fit a decoder to marked recordings, or the ica method to one recording.

    Args:
        kind: What to fit.
        files: Recordings of one person with one montage. They are cleaned first only if --method is given.
        output: The calibration file to write, such as left-right.json.
        report: Write a decoder's held-out scores to this JSON file.
        classes: The markers that start a trial, with optional new names: T1=left,T2=right. By default, all.
        channels: The channels to use. By default all, or the occipital ones for ssvep.
        keep: How many features --selector keeps (default: 10). For ica: components to keep, such as 2,7.
        remove: For ica: components to remove. Give its calibration among the files, and nothing is refitted.
        electrodes: Score the best 1, 2, 4, 8 and 16 electrodes too, which takes longer.
        overwrite: Replace the outputs if they exist.
    """
    given = settings.given
    if kind == "ica":
        for_decoders = [*DECODER_FIELDS, "report", "classes", "channels", "electrodes"]
        refuse_flags(
            given, for_decoders, "is for the decoders. ica takes its settings as --set ica.NAME=VALUE."
        )
        calibrate_ica(files, output, remove or "", keep or "", overwrite, settings)
        return
    refuse_flags(given, ["remove"], "is for the components of ica.")
    check_outputs([output, report], overwrite, inputs_of(settings, files))
    if not (settings.cleaning.method or settings.cleaning.model):
        reason = "needs --method, without which nothing is cleaned. --method none only prefilters."
        refuse_flags(given, ["mains", "prefilter", *(name for name in given if "." in name)], reason)
    if unused := settings.unused_flags():
        raise UserError(unused[0])

    from rtclean.decoding.fitting import calibrate
    from rtclean.decoding.recordings import load_recordings

    choices = {name: value for name, value in given.items() if name in PipelineSettings.model_fields}
    labels = marker_classes(classes)
    signals, bads, warnings = load_recordings(files, settings, say)
    calibration, scores = calibrate(
        kind,
        signals,
        choices,
        labels,
        channels=split_list(channels or ""),
        electrodes=electrodes,
        warnings=warnings,
        say=say,
    )
    write_text(output, calibration.to_json())
    if report:
        write_json(report, scores)
    say(f"Wrote {output}. Use it with:{_usage(kind, output, calibration.provenance, settings, bads)}")


def _usage(
    kind: str, output: Path, provenance: Provenance | None, settings: Settings, bads: Sequence[str]
) -> str:
    """The commands that give the decoder the signal that it was calibrated on."""
    if provenance is None:
        decode = command_line("decode", kind, "SOURCE", "--calibration", output, *settings.input_flags())
        return f" {decode}, where SOURCE is the raw signal"
    if not (settings.cleaning.method or settings.cleaning.model):
        settings = settings.changed(eeg=())  # it chose among channels that had been cleaned together
    ignored = tuple(dict.fromkeys([*settings.input.ignore, *bads]))  # a live stream marks no channel as bad
    run = settings.following(provenance).changed(ignore=ignored).run_command("--name", "cleaned")
    return f"\n  {run}\n  {command_line('decode', kind, 'lsl:cleaned', '--calibration', output)}"
