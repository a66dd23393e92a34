"""`rtclean decode`: a decoder on a live source."""

from __future__ import annotations

import math
import time
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtclean.channels.names import listing
from rtclean.cli.options import SOURCE, with_settings
from rtclean.decoding.settings import THRESHOLD, Algorithm, Kind, SsvepSettings, given, grid_rows
from rtclean.errors import UserError, validated
from rtclean.provenance import cleaned_how
from rtclean.service.process import StopSignals, low_latency
from rtclean.settings import Settings

if TYPE_CHECKING:
    from rtclean.decoding.calibration import Calibration

LINGER_S = 0.5  # for consumers to take the last decisions
say = partial(print, flush=True)


@with_settings(SOURCE)
def command(
    kind: Kind,
    source: str | None = None,
    /,
    *,
    name: str | None = None,
    calibration: Path | None = None,
    freqs: str | None = None,
    window: float | None = None,
    algorithm: Algorithm | None = None,
    harmonics: int | None = None,
    channels: str | None = None,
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
        name: Name of the label stream; the source's name and -KIND unless told. Scores go to NAME-scores.
        calibration: A file from `rtclean calibrate`. All kinds but ssvep need one.
        freqs: For ssvep with no calibration: the flicker frequencies, such as 7,9,11,13.
        window: For the same: seconds of signal behind each decision (default: 2).
        algorithm: For the same: each harmonic against its local noise (the default), or filter-bank or
            plain CCA.
        harmonics: For the same: how many multiples of each frequency to look for (default: 2).
        channels: For the same: the channels to use; the occipital ones unless told.
        discount: For the same: give less weight to the moments that the cleaner flags in SOURCE-quality.
        rounds: For p300: decide a symbol after this many rounds of flashes, and not at a pause.
        grid: For p300: the speller's rows, such as ABC,DEF; those of the calibration unless told.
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
    choices = given(freqs=freqs, window=window, algorithm=algorithm, harmonics=harmonics, channels=channels)
    for flag in given(rounds=rounds, grid=grid) if kind != "p300" else ():
        raise UserError(f"--{flag} is for p300, not {kind}.")
    if rounds is not None and rounds < 1:
        raise UserError(f"--rounds must be 1 or more, not {rounds}.")
    rows = None if grid is None else grid_rows(grid)
    fitted = _fitted(kind, calibration, choices, discount)
    from rtclean.decoding.live import Decisions, make_reader, run_decoder
    from rtclean.decoding.serial_out import SerialOut
    from rtclean.decoding.signal_check import source_warnings

    with StopSignals() as signals, ExitStack() as stack, suppress(KeyboardInterrupt):
        feed = stack.enter_context(closing(settings.feed(source)))
        port = SerialOut(serial, serial_baud, serial_max_age, say) if serial else None
        if port:
            stack.callback(port.close)
            stack.callback(signals.defer)  # a second Ctrl-C must not cut the halt short
        info = feed.open(say)
        signal = f"{len(info.ch_names)} channels at {info.sfreq:g} Hz, {cleaned_how(info.provenance)}"
        say(f"Reading {info.name}: {signal}.", *info.notes, sep="\n")
        reader, decoder = make_reader(info, fitted, threshold, discount, rounds, rows)
        calibrated = None if isinstance(fitted, SsvepSettings) else fitted
        if calibrated and not calibrated.states_provenance:
            say(f"{calibration} is from an earlier release, and does not say how its signal was cleaned.")
        for warning in source_warnings(info, calibrated):
            say(f"Warning: {warning}")
        name = f"{info.name}-{kind}" if name is None else name
        decisions = Decisions(name, info.source_id, reader, threshold)
        stack.callback(time.sleep, LINGER_S)
        if port:
            stack.callback(port.halt)
            say("Bytes: 0 = none, " + ", ".join(f"{i} = {label}" for i, label in enumerate(reader.labels, 1)))
        say(f"Ready: publishing {name} and {name}-scores, from {listing(decoder.channels)}.")
        signals.defer()
        end = time.monotonic() + (duration or math.inf)
        with low_latency():
            run_decoder(
                feed,
                info,
                reader,
                decisions.publish,
                port,
                say,
                lambda: signals.received or time.monotonic() > end,
            )
        say(f"Decisions: {', '.join(f'{label} × {n}' for label, n in decisions.counts.items()) or 0}.")


def _fitted(
    kind: Kind, path: Path | None, choices: dict[str, Any], discount: bool
) -> Calibration | SsvepSettings:
    """Checks all that can be checked before the source is there."""
    from rtclean.decoding.calibration import Calibration

    if path is None:
        if kind != "ssvep":
            raise UserError(f"{kind} needs --calibration FILE. `rtclean calibrate {kind}` makes one.")
        if "freqs" not in choices:
            raise UserError(
                "ssvep needs the flicker frequencies, such as --freqs 7,9,11,13, or a --calibration."
            )
        return validated(SsvepSettings, choices)
    calibration = Calibration.load(path)
    fitted = calibration.pipeline.settings
    if fitted.kind != kind:
        raise UserError(f"{path} is a calibration for {fitted.kind}, not {kind}.")
    for flag in [*choices, *["discount"] * discount]:
        raise UserError(f"--{flag} is for ssvep with no calibration. {path} fixes its own settings.")
    return calibration
