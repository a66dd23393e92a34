"""`rtclean decode`: a decoder on a live source."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cyclopts import Group

from rtclean.channels.names import listing
from rtclean.cli.options import SOURCE, Flags, with_settings
from rtclean.decoding.settings import THRESHOLD, Kind, SsvepSettings, grid_rows
from rtclean.errors import UserError, refuse_flags, validated
from rtclean.provenance import cleaned_how
from rtclean.service.process import StopSignals, low_latency
from rtclean.settings import Settings

if TYPE_CHECKING:
    from rtclean.decoding.calibration import Calibration

LINGER_S = 0.5  # for consumers to take the last decisions

say = partial(print, flush=True)


@with_settings(Flags(Group("SSVEP with no calibration", sort_key=0), SsvepSettings.model_fields), SOURCE)
def command(
    kind: Kind,
    source: str | None = None,
    /,
    *,
    name: str | None = None,
    calibration: Path | None = None,
    discount: bool = False,
    rounds: int | None = None,
    grid: str | None = None,
    threshold: float = THRESHOLD,
    serial: str | None = None,
    serial_baud: int = 115200,
    serial_max_age: float = 0.5,
    duration: float | None = None,
    settings: Settings,
) -> None:
    """Run a decoder on a live source, and publish its decisions on LSL.

    Args:
        kind: The decoder.
        source: lsl:NAME, brainflow:BOARD, serial:PORT, file:PATH or sim. Usually the output of `rtclean run`.
        name: The label stream's name, by default the source's with -KIND. Scores go to NAME-scores.
        calibration: A file from `rtclean calibrate`. All kinds but ssvep need one.
        discount: For ssvep with no calibration: give less weight to the moments that SOURCE-quality flags.
        rounds: For p300: decide a symbol after this many rounds of flashes, and not at a pause.
        grid: For p300: the speller's rows, such as ABC,DEF. By default, those of the calibration.
        threshold: The label is `none` while no score reaches this; 0 always decides.
        serial: A serial port that gets a byte for each decision: 0 for none, 1 for the first label and so on.
        serial_baud: Its baud rate.
        serial_max_age: Seconds. An older decision is not sent to it, and at twice this age it gets a 0.
        duration: Stop after this many seconds.
    """
    if not 0 <= threshold <= 1:
        raise UserError(f"--threshold must be from 0 to 1, not {threshold:g}.")
    if duration is not None and not duration > 0:
        raise UserError(f"--duration must be above 0, not {duration:g}.")
    if not 0 < serial_max_age < math.inf:
        raise UserError(f"--serial-max-age must be a number of seconds above 0, not {serial_max_age:g}.")
    if rounds is not None and rounds < 1:
        raise UserError(f"--rounds must be 1 or more, not {rounds}.")
    given = settings.given
    if kind != "p300":  # no other decoder reads markers
        refuse_flags(given, ["rounds", "grid", "markers", "trigger_port"], f"is for p300, not {kind}.")
    if not serial:
        refuse_flags(given, ["serial_baud", "serial_max_age"], "needs --serial.")
    rows = None if grid is None else grid_rows(grid)
    calibrated = _load(calibration, kind, given) if calibration else None
    fitted = calibrated or _ssvep_settings(kind, given)

    from rtclean.decoding import live
    from rtclean.decoding.serial_out import SerialOut

    with StopSignals() as signals, ExitStack() as stack, suppress(KeyboardInterrupt):
        feed = stack.enter_context(closing(settings.feed(source)))
        port = SerialOut(serial, serial_baud, serial_max_age, say) if serial else None
        if port:
            stack.callback(port.close)
            stack.callback(signals.defer)  # a second Ctrl-C must not cut the halt short
        info = feed.open(say)
        facts = f"{len(info.ch_names)} channels at {info.sfreq:g} Hz, {cleaned_how(info.provenance)}"
        say(f"Reading {info.name}: {facts}.", *info.notes, sep="\n")
        reader = live.make_reader(info, fitted, threshold, discount=discount, rounds=rounds, grid=rows)
        if calibrated and not calibrated.states_provenance:
            say(f"{calibration} is from an earlier release, and does not say how its signal was cleaned.")
        for warning in live.source_warnings(info, calibrated):
            say(f"Warning: {warning}")
        name = f"{info.name}-{kind}" if name is None else name
        outlets = live.DecisionOutlets(name, info.source_id, reader, threshold)
        stack.callback(time.sleep, LINGER_S)
        if port:
            stack.callback(port.halt)
            say("Bytes: 0 = none, " + ", ".join(f"{i} = {label}" for i, label in enumerate(reader.labels, 1)))
        say(f"Ready: publishing {name} and {name}-scores, from {listing(reader.decoder.channels)}.")
        signals.defer()
        end = time.monotonic() + (duration or math.inf)

        def should_stop() -> bool:
            return signals.received or time.monotonic() > end

        with low_latency():
            live.run_decoder(
                feed, info, reader, publish=outlets.publish, say=say, should_stop=should_stop, port=port
            )
        say(f"Decisions: {', '.join(f'{label} × {n}' for label, n in outlets.counts.items()) or 0}.")


def _load(path: Path, kind: Kind, given: Mapping[str, Any]) -> Calibration:
    from rtclean.decoding.calibration import Calibration

    calibration = Calibration.load(path)
    if calibration.settings.kind != kind:
        raise UserError(f"{path} is a calibration for {calibration.settings.kind}, not {kind}.")
    reason = f"is for ssvep with no calibration. {path} fixes its own settings."
    refuse_flags(given, [*SsvepSettings.model_fields, "discount"], reason)
    return calibration


def _ssvep_settings(kind: Kind, given: Mapping[str, Any]) -> SsvepSettings:
    if kind != "ssvep":
        raise UserError(f"{kind} needs --calibration FILE. `rtclean calibrate {kind}` makes one.")
    if "freqs" not in given:
        raise UserError("ssvep needs the flicker frequencies, such as --freqs 7,9,11,13, or a --calibration.")
    return validated(
        SsvepSettings, {name: given[name] for name in SsvepSettings.model_fields if name in given}
    )
