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
from rtclean.io.reading import locate
from rtclean.output import write_json
from rtclean.provenance import Provenance
from rtclean.service import check as checking
from rtclean.service.monitoring.electrodes import WINDOW_S, ElectrodeCheck, Verdicts
from rtclean.service.monitoring.head import picture, summary
from rtclean.service.monitoring.terminal import plain
from rtclean.service.process import StopSignals
from rtclean.settings import Settings
from rtclean.sources.stream import InputStream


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
    """Judge each electrode by its raw signal. Exits with 0 if all are ok, and otherwise with 1.

    Args:
        source: A live source as for `run`, or a recording.
        watch: Keep judging the last seconds while the cap is adjusted, until Ctrl-C.
        duration: Seconds of signal to read; unless told, 7 of a live source and all of a file.
        report: Write the verdicts and figures to this JSON file.
        overwrite: Replace the report if it exists.
    """
    if duration is not None and not duration >= checking.SHORTEST_S:
        raise UserError(f"--duration must be at least {checking.SHORTEST_S} s, not {duration:g}.")
    source = source or settings.source or ""
    kind, colon, rest = source.partition(":")
    if source != "sim" and (locate(source)[0].suffix and (not colon or len(kind) == 1)):
        kind, rest, source = "file", source, f"file:{source}"  # a bare path, perhaps with a drive letter
    check_outputs([report], overwrite, inputs_of(settings, source=source, cleans=False))
    console = Console(highlight=False)
    if kind.strip().lower() == "file" and rest and not watch:
        recording, layout = settings.recording(rest)
        _log(console, *recording.notes, *layout.notes, *layout.warnings)
        _refuse_cleaned(rest, Provenance.stated_in(recording.description))
        check = ElectrodeCheck(recording.sfreq, layout.ch_names, layout.refs)
        chunks = map(layout.microvolts, recording.chunks())
        verdicts = checking.check_recording(chunks, check, duration or math.inf)
    else:
        with closing(settings.feed(source)) as stream:
            check, verdicts = _listen(stream, console, duration or (math.inf if watch else WINDOW_S), watch)
    document = checking.report(source, check, verdicts)
    if report:
        write_json(report, document)
    console.print(picture(verdicts, with_head=console.is_terminal), soft_wrap=not console.is_terminal)
    return int(not document["ok"])


def _listen(
    stream: InputStream, console: Console, seconds: float, watch: bool
) -> tuple[ElectrodeCheck, Verdicts]:
    shown, logged = (0, ""), ""

    def show(lost: str) -> None:
        nonlocal shown, logged
        if (check.seconds, lost) == shown:
            return
        shown, verdicts = (check.seconds, lost), {} if lost else check.verdicts
        if console.is_terminal:
            waiting = plain(lost or f"Listening: {check.seconds} of {WINDOW_S} s")
            live.update(picture(verdicts, console.height - 1) if verdicts else waiting, refresh=True)
        elif watch and (line := summary(verdicts) if verdicts else lost) not in ("", logged):
            _log(console, time.strftime("%H:%M:%S ") + (logged := line))

    with StopSignals() as signals:
        info = stream.open(partial(_log, console))
        signals.defer()
        _refuse_cleaned(info.name, info.provenance)
        _log(
            console, f"Reading {info.name}: {len(info.ch_names)} channels at {info.sfreq:g} Hz.", *info.notes
        )
        _log(console, "Ask the person to sit still and relaxed." + " Ctrl-C stops." * watch)
        check = ElectrodeCheck(info.sfreq, info.ch_names, info.refs)
        live = Live(console=console, auto_refresh=False, transient=True)
        with live if console.is_terminal else nullcontext():
            checking.listen(stream, check, seconds, lambda: signals.received, show, partial(_log, console))
    if signals.received and check.seconds < checking.SHORTEST_S:
        raise KeyboardInterrupt
    return check, checking.latest(check)


def _refuse_cleaned(name: str, provenance: Provenance | None) -> None:
    if provenance and (provenance.method, provenance.prefilter) != ("none", "false"):
        raise UserError(
            f"{name} has been through rtclean ({provenance}), which hides hum and noise. "
            "Check the raw source."
        )


def _log(console: Console, *lines: str) -> None:
    for line in lines:
        console.print(plain(line), soft_wrap=True)
