"""`rtclean decode`: a decoder on a live source, or on recordings at full speed."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Group, Parameter

from rtclean.channels.names import listing
from rtclean.cli.options import CLEANING, RECORDING, SOURCE, Flags, Switch, with_settings
from rtclean.cli.outputs import check_outputs, inputs_of
from rtclean.decoding.settings import CommandSettings, Kind, SsvepSettings, grid_rows, marker_classes
from rtclean.errors import UserError, refuse_flags, validated
from rtclean.provenance import cleaned_how
from rtclean.service.process import StopSignals, low_latency
from rtclean.settings import Settings
from rtclean.sources.settings import is_plain_path
from rtclean.text import split_list

if TYPE_CHECKING:
    from rtclean.decoding.readers import Fitted

LINGER_S = 0.5  # for consumers to take the last decisions
LIVE_FLAGS = (
    "name",
    "serial",
    "osc",
    "duration",
    *(key for key in SOURCE.fields if key not in RECORDING.fields),
)
FILE_FLAGS = ("output", "report", "end", "overwrite")

say = partial(print, flush=True)


@with_settings(
    Flags(Group("SSVEP with no calibration", sort_key=0), SsvepSettings.model_fields),
    Flags(Group("Commands", sort_key=0), CommandSettings.model_fields),
    SOURCE,
    CLEANING,
)
def command(
    kind: Kind,
    sources: list[str] | None = None,
    /,
    *,
    calibration: Path | None = None,
    classifier: Path | None = None,
    discount: bool = False,
    rounds: int | None = None,
    grid: str | None = None,
    name: str | None = None,
    osc: str | None = None,
    serial: str | None = None,
    serial_baud: int = 115200,
    serial_max_age: float = 0.5,
    duration: float | None = None,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    report: Path | None = None,
    classes: str | None = None,
    end: float | None = None,
    overwrite: Switch = False,
    settings: Settings,
) -> None:
    """Turn a live source into commands on LSL, or decode recordings and score them.

    Args:
        kind: The decoder.
        sources: A live source, such as the lsl:NAME that `rtclean run` publishes. Or the paths of recordings.
        calibration: A file from `rtclean calibrate`. All kinds but ssvep need this or --classifier.
        classifier: Your own network, as an ONNX file. It takes --window, --channels and --classes.
        discount: For ssvep with no calibration: give less weight to the moments that a cleaner changed.
        rounds: For p300: decide a symbol after this many rounds of flashes, and not at a pause.
        grid: For p300: the speller's rows, such as ABC,DEF. By default, those of the calibration.
        name: The label stream's name, by default the source's with -KIND. Commands go to NAME-commands.
        osc: HOST:PORT, to which each command is sent as an OSC message.
        serial: A serial port that gets a byte for each decision: 0 for none, 1 for the first label and so on.
        serial_baud: Its baud rate.
        serial_max_age: Seconds. An older decision is not sent to it, and at twice this age it gets a 0.
        duration: Stop after this many seconds.
        output: For recordings: write every decision to this CSV file.
        report: For recordings: write the scores to this JSON file.
        classes: The markers of a recording's trials, such as T1=left,T2=right. Also a --classifier's outputs.
        end: For recordings: the seconds that a trial lasts, unless a marker ends it.
        overwrite: Replace the outputs if they exist.
    """
    given = settings.given
    sources = sources or ([settings.source] if settings.source else [])
    are_files = bool(sources) and all(map(is_plain_path, sources))
    _refuse_unused(kind, are_files, given)
    if len(sources) > 1 and not are_files:
        raise UserError(f"Give one live source, or the paths of recordings, not {listing(sources)}.")
    for flag, seconds in (("duration", duration), ("end", end)):
        if seconds is not None and not seconds > 0:
            raise UserError(f"--{flag} must be above 0, not {seconds:g}.")
    if not 0 < serial_max_age < math.inf:
        raise UserError(f"--serial-max-age must be a number of seconds above 0, not {serial_max_age:g}.")
    if rounds is not None and rounds < 1:
        raise UserError(f"--rounds must be 1 or more, not {rounds}.")
    rule = validated(
        CommandSettings, {key: given[key] for key in CommandSettings.model_fields if key in given}
    )
    options = {"discount": discount, "rounds": rounds, "grid": None if grid is None else grid_rows(grid)}
    markers = marker_classes(classes)
    fitted = _fitted(kind, calibration, classifier, list(dict.fromkeys(markers.values())), given)

    from rtclean.decoding.calibration import Calibration

    if isinstance(fitted, Calibration):
        settings = settings.fitted_to(fitted.channels, fitted.sfreq)
    if are_files:
        from rtclean.cli.decode_files import decode_files

        if output and output.suffix.lower() != ".csv":
            raise UserError(f"The decisions are a table, so -o must end in .csv, and {output} does not.")
        models = [("the calibration", calibration), ("the classifier", classifier)]
        check_outputs([output, report], overwrite, [*inputs_of(settings, sources), *models])
        decode_files(kind, sources, fitted, rule, options, markers, end, output, report, settings)
        return

    from rtclean.decoding import live
    from rtclean.decoding.osc_out import OscOut
    from rtclean.decoding.serial_out import SerialOut

    with StopSignals() as signals, ExitStack() as stack, suppress(KeyboardInterrupt):
        feed = stack.enter_context(closing(settings.feed(*sources)))
        game = stack.enter_context(closing(OscOut(osc, say))) if osc is not None else None
        port = SerialOut(serial, serial_baud, serial_max_age, say) if serial else None
        if port:
            stack.callback(port.close)
            stack.callback(signals.defer)  # a second Ctrl-C must not cut the halt short
        info = feed.open(say)
        facts = f"{len(info.ch_names)} channels at {info.sfreq:g} Hz, {cleaned_how(info.provenance)}"
        say(f"Reading {info.name}: {facts}.", *info.notes, sep="\n")
        reader = live.reader_for(info, fitted, rule, say, **options)
        for warning in live.source_warnings(info, fitted if isinstance(fitted, Calibration) else None):
            say(f"Warning: {warning}")
        name = f"{info.name}-{kind}" if name is None else name
        outlets = live.DecisionOutlets(name, info.source_id, reader)
        stack.callback(time.sleep, LINGER_S)
        if port:
            stack.callback(port.halt)
            say("Bytes: 0 = none, " + ", ".join(f"{i} = {label}" for i, label in enumerate(reader.labels, 1)))
        streams = f"{name}, {name}-commands, {name}-scores and {name}-artifact"
        say(f"Ready: publishing {streams}, from {listing(reader.decoder.channels)}.")
        signals.defer()
        stop_at = time.monotonic() + (duration or math.inf)

        def should_stop() -> bool:
            return signals.received or time.monotonic() > stop_at

        last_label = None
        with low_latency():
            for decision in live.with_warnings(
                live.decisions(feed, info, reader, say, should_stop, port), say
            ):
                outlets.publish(decision)
                if game and decision.command is not None:
                    game.send(decision.command, reader.labels)
                if decision.label is not None:
                    is_symbol = decision.scores is None  # a word may have the same symbol twice
                    if decision.label != last_label or is_symbol:
                        say(f"-> {decision.label}")
                    last_label = decision.label
        say(f"Decisions: {', '.join(f'{label} × {n}' for label, n in outlets.counts.items()) or 0}.")


def _refuse_unused(kind: Kind, are_files: bool, given: Mapping[str, Any]) -> None:
    if kind == "p300":
        refuse_flags(given, ["dwell", "classifier", "end"], "is not for p300, which decides flash by flash.")
    else:  # no other decoder reads markers
        refuse_flags(given, ["rounds", "grid", "markers", "trigger_port"], f"is for p300, not {kind}.")
    if "serial" not in given:
        refuse_flags(given, ["serial_baud", "serial_max_age"], "needs --serial.")
    of_stages = ["mains", "prefilter", *(name for name in given if "." in name)]
    if are_files:
        refuse_flags(given, LIVE_FLAGS, "is for a live source. Write file:PATH to play a file in real time.")
        if "method" not in given and ("model" not in given or "calibration" in given):
            refuse_flags(given, of_stages, "needs --method. --method none only prefilters.")
    else:
        refuse_flags(given, FILE_FLAGS, "is for recordings, which are named by their path alone.")
        refuse_flags(given, ["method", "model", *of_stages], "is for recordings. `rtclean run` cleans live.")
        if "classifier" not in given:
            refuse_flags(given, ["classes"], "is for recordings, or for a --classifier.")


def _fitted(
    kind: Kind,
    calibration: Path | None,
    classifier: Path | None,
    labels: Sequence[str],
    given: Mapping[str, Any],
) -> Fitted:
    if classifier:
        from rtclean.decoding.own import load_onnx

        others = ["calibration", "discount", "freqs", "algorithm", "harmonics"]
        refuse_flags(given, others, "does not go with --classifier.")
        return load_onnx(classifier, labels, split_list(given.get("channels", "")), given.get("window"))
    if calibration:
        from rtclean.decoding.calibration import Calibration

        fitted = Calibration.load(calibration)
        if fitted.settings.kind != kind:
            raise UserError(f"{calibration} is a calibration for {fitted.settings.kind}, not {kind}.")
        reason = f"is for ssvep with no calibration. {calibration} fixes its own settings."
        refuse_flags(given, [*SsvepSettings.model_fields, "discount"], reason)
        if not fitted.states_provenance:
            say(f"{calibration} is from an earlier release, and does not say how its signal was cleaned.")
        return fitted
    if kind != "ssvep":
        raise UserError(f"{kind} needs --calibration FILE. `rtclean calibrate {kind}` makes one.")
    if "freqs" not in given:
        raise UserError("ssvep needs the flicker frequencies, such as --freqs 7,9,11,13, or a --calibration.")
    return validated(SsvepSettings, {key: given[key] for key in SsvepSettings.model_fields if key in given})
