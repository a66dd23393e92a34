"""`rtclean check`: judges each electrode before a session."""

import math
import time
from contextlib import closing, nullcontext
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.live import Live

from rtclean.cli.options import SOURCE, Switch, with_settings
from rtclean.cli.outputs import check_outputs, inputs_of
from rtclean.errors import UserError
from rtclean.output import write_json
from rtclean.provenance import Provenance
from rtclean.service import check as checking
from rtclean.service.monitoring.electrodes import WINDOW_S, ElectrodeCheck, cap_advice
from rtclean.service.monitoring.terminal import plain
from rtclean.service.process import StopSignals
from rtclean.settings import Settings
from rtclean.sources.settings import is_plain_path, parse_source
from rtclean.sources.stream import InputStream

REPORT_VERSION = 1


@with_settings(SOURCE)
def command(
    source: str | None = None,
    /,
    *,
    watch: Switch = False,
    duration: float | None = None,
    report: Path | None = None,
    overwrite: Switch = False,
    settings: Settings,
) -> int:
    """Judge each electrode by its raw signal. Exits with 1 if any is faulty, and otherwise with 0.

    Args:
        source: A live source as for `run`, or a recording.
        watch: Keep judging the last seconds while the cap is adjusted, until Ctrl-C.
        duration: Seconds of signal to read. By default, 7 of a live source and all of a file.
        report: Write the verdicts and figures to this JSON file.
        overwrite: Replace the report if it exists.
    """
    if duration is not None and not duration >= checking.MIN_DURATION_S:
        raise UserError(f"--duration must be at least {checking.MIN_DURATION_S} s, not {duration:g}.")
    source = source or settings.source or ""
    parsed = parse_source(source, plain_path=is_plain_path(source))
    is_file = parsed.kind == "file" and parsed.name != ""
    if is_file:
        source = str(parsed)
    check_outputs([report], overwrite, inputs_of(settings, source=source, cleans=False))
    console = Console(highlight=False)
    if is_file and not watch:
        recording, layout = settings.recording(parsed.name)
        _log(console, *recording.notes, *layout.notes, *layout.warnings)
        _refuse_cleaned(parsed.name, Provenance.stated_in(recording.description))
        check = ElectrodeCheck(recording.sfreq, layout.ch_names, layout.refs)
        chunks = map(layout.microvolts, recording.chunks())
        verdicts = checking.check_recording(chunks, check, duration or math.inf)
    else:
        with closing(settings.feed(source)) as stream:
            check = _listen(stream, console, duration or (math.inf if watch else WINDOW_S), watch)
        verdicts = checking.latest(check)
    all_ok = not any(found.fault for found in verdicts.values())
    if report:
        document = {"version": REPORT_VERSION, "source": source, "seconds": check.seconds, "ok": all_ok}
        channels = {name: found.as_json() for name, found in verdicts.items()}
        write_json(report, document | {"advice": cap_advice(verdicts), "channels": channels})
    picture = checking.picture(verdicts, with_head=console.is_terminal)
    console.print(picture, soft_wrap=not console.is_terminal)
    return 0 if all_ok else 1


def _listen(stream: InputStream, console: Console, seconds: float, watch: bool) -> ElectrodeCheck:
    """A terminal shows the verdicts as they come. Elsewhere, `watch` logs a line for each change."""
    log = partial(_log, console)
    live = Live(console=console, auto_refresh=False, transient=True)
    with StopSignals() as signals:
        info = stream.open(log)
        signals.defer()
        _refuse_cleaned(info.name, info.provenance)
        log(f"Reading {info.name}: {len(info.ch_names)} channels at {info.sfreq:g} Hz.", *info.notes)
        log("Ask the person to sit still and relaxed." + (" Ctrl-C stops." if watch else ""))
        check = ElectrodeCheck(info.sfreq, info.ch_names, info.refs)
        shown = (0, "")
        logged = ""
        with live if console.is_terminal else nullcontext():
            for lost in checking.listen(stream, check, seconds, lambda: signals.received, log):
                if (check.seconds, lost) == shown:
                    continue
                shown = (check.seconds, lost)
                verdicts = {} if lost else check.verdicts
                line = checking.summary(verdicts) if verdicts else lost
                if console.is_terminal and verdicts:
                    live.update(checking.fitted_picture(verdicts, console.height - 1), refresh=True)
                elif console.is_terminal:
                    live.update(plain(lost or f"Listening: {check.seconds} of {WINDOW_S} s"), refresh=True)
                elif watch and line and line != logged:
                    log(time.strftime("%H:%M:%S ") + line)
                    logged = line
    if signals.received and check.seconds < checking.MIN_DURATION_S:
        raise KeyboardInterrupt
    return check


def _refuse_cleaned(name: str, provenance: Provenance | None) -> None:
    if provenance and (provenance.method, provenance.prefilter) != ("none", "false"):
        reason = f"{name} has been through rtclean ({provenance}), which hides hum and noise."
        raise UserError(f"{reason} Check the raw source.")


def _log(console: Console, *lines: str) -> None:
    for line in lines:
        console.print(plain(line), soft_wrap=True)
