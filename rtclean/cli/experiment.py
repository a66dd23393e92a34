"""`rtclean experiment`: a whole session, from the electrode check to the report."""

from __future__ import annotations

import io
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from rtclean.cli.options import CLEANING, SERVICE, SOURCE, Switch, with_settings
from rtclean.cli.outputs import Input, check_outputs, inputs_of
from rtclean.cli.run import open_browser, serve
from rtclean.errors import UserError
from rtclean.output import write_json, write_text
from rtclean.service.monitoring.terminal import Status
from rtclean.settings import Settings
from rtclean.sources.settings import parse_source
from rtclean.text import split_list

if TYPE_CHECKING:
    from rtclean.experiments.session import Session
    from rtclean.service.service import Service
    from rtclean.service.web import Dashboard
    from rtclean.sources.stream import InputStream

RECORDING = "recording.xdf"
PROTOCOL = "protocol.toml"
CALIBRATION = "calibration.json"
RESULT = "result.json"
REPORT = "report.html"


@with_settings(SOURCE, CLEANING, SERVICE)
def command(
    protocol: str,
    source: str | None = None,
    /,
    *,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    trials: int | None = None,
    freqs: str | None = None,
    photodiode: Switch = False,
    show: Switch = False,
    browser: bool = True,
    settings: Settings,
) -> int:
    """Run a whole session: check the electrodes, show the stimuli in a browser, record, decode and report.

    Args:
        protocol: ssvep, clench, artifacts, imagery, imagery-words, cursor, speller, speller-free, sounds,
            or a TOML file.
        source: As for `run`. With sim, a simulated person follows the cues.
        output: A new folder for the recording, the results and the report.
        trials: The number of trials in each block that has several.
        freqs: The flicker frequencies, such as 7,9,11,13.
        photodiode: Whiten a corner of the screen at each marker, for a sensor on a trigger input.
        show: Only print the protocol's file, to be copied and changed.
        browser: Open the page, when run from a terminal.
    """
    from rtclean.experiments.protocol import SOUNDS, find_protocol, load_protocol

    path = find_protocol(protocol)
    changes: dict[str, Any] = {}
    if freqs is not None:
        changes["freqs"] = _numbers(freqs)
    if photodiode:
        changes["photodiode"] = True
    loaded = load_protocol(path, trials, **changes)
    if show:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # TOML's; Windows would save it in its code page
        print(loaded.to_toml() if changes or trials else path.read_text("utf-8", "replace"), end="")
        return 0
    settings = replace(settings, source=source or settings.source)
    stream = _input(settings)
    if output is None:
        raise UserError("Name a new folder for the session with -o, such as -o subject-01.")
    sounds = [("a sound", cue.sound) for cue in loaded.cues() if cue.sound not in SOUNDS]
    inputs: list[Input] = [("the protocol", path), *sounds, *inputs_of(settings, source=settings.source)]
    from rtclean.experiments.session import Session  # slow to import, so only after the quick refusals

    session = Session(loaded, output / RECORDING)
    with _folder(output, settings.service.overwrite):
        outputs: list[Path | None] = [
            output / name for name in (RECORDING, PROTOCOL, CALIBRATION, RESULT, REPORT)
        ]
        if settings.service.record != output / RECORDING:
            outputs.append(settings.service.record)
        check_outputs([*outputs, settings.service.report], settings.service.overwrite, inputs)
        return _run(session, stream, output, settings, browser)


def _run(session: Session, stream: InputStream, folder: Path, settings: Settings, browser: bool) -> int:
    """Run the service with the session beside it. Returns the exit status."""
    from rtclean.experiments.journal import Journal
    from rtclean.experiments.page import PATH

    started: Service | None = None

    @contextmanager
    def conduct(service: Service, dashboard: Dashboard | None) -> Iterator[None]:
        nonlocal started
        assert dashboard is not None
        started = service
        for name in (CALIBRATION, RESULT, REPORT):  # those of an earlier session would pass for this one's
            (folder / name).unlink(missing_ok=True)
        write_text(folder / PROTOCOL, session.protocol.to_toml())
        dashboard.serve(service.view)
        session.start(service, Journal(service, settings))
        url = dashboard.url + PATH.lstrip("/")
        service.monitor.log("note", f"Open {url} on the participant's screen.")
        if browser:
            open_browser(url)
        with closing(session):
            yield

    recording = folder / RECORDING
    own = settings.service.model_copy(
        update={"record": recording, "dashboard": settings.service.dashboard or 0}
    )
    try:
        hung = serve(
            replace(settings, service=own),
            Status(),
            find_feed=lambda: stream,
            beside=conduct,
            routes=session.page,
            done=lambda: bool(session.ended),
        )
    finally:
        if started:
            _conclude(session, started, folder, settings)
            if settings.service.record and settings.service.record != recording:
                shutil.copyfile(recording, settings.service.record)
    return int(hung or session.failed)


def _numbers(text: str) -> list[float]:
    try:
        return [float(item) for item in split_list(text)]
    except ValueError:
        raise UserError(f"--freqs takes numbers with commas between, such as 7,9,11, not {text!r}.") from None


def _input(settings: Settings) -> InputStream:
    """A simulated person follows the session's own marker stream."""
    source = parse_source(settings.source or "")
    if source.kind != "sim":
        return settings.feed()
    from rtclean.sources.drivers.replay import SimDriver
    from rtclean.sources.stream import InputStream

    cues = f"{settings.service.name or 'sim-clean'}-markers"
    driver = SimDriver(source.name, settings.input.sfreq, settings.input.chunk, cues)
    return InputStream("sim", settings.input, driver)


@contextmanager
def _folder(folder: Path, overwrite: bool) -> Iterator[None]:
    """A folder that is made here is removed again if nothing is put in it."""
    new = not os.path.lexists(folder)
    try:
        if new or not folder.is_dir():  # on a file, mkdir gives the error to report
            folder.mkdir(parents=True)
        elif any(folder.iterdir()) and not overwrite:
            raise UserError(f"{folder} exists and is not empty. Choose another name or pass --overwrite.")
    except OSError as error:
        raise UserError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    try:
        yield
    finally:
        if new:
            with suppress(OSError):
                folder.rmdir()


def _conclude(session: Session, service: Service, folder: Path, settings: Settings) -> None:
    """A short report is written first, so that a second Ctrl-C or a failure still leaves one."""
    from rtclean.evaluation.paragraph import Run
    from rtclean.experiments import report, results

    settings = settings.with_mains(service.info.mains)  # as the service did
    run = Run.of(service.cleaner, service.info.sfreq, service.info.provenance, settings)
    simulated = service.outlets.source_id.endswith(":sim")
    result = results.summary(session, service.monitor.snapshot(), run, simulated)
    comparison = None

    def write() -> None:
        if session.fit:
            write_text(folder / CALIBRATION, session.fit[0].to_json())
        write_json(folder / RESULT, result)
        write_text(folder / REPORT, report.render(result, comparison))

    @contextmanager
    def attempt(what: str) -> Iterator[None]:
        try:
            yield
        except UserError as error:
            result["warnings"].append(f"{what}: {error}")

    write()
    if session.kept:
        print(f"{session.ended} Scoring it, raw and cleaned.", flush=True)
        with attempt("The recording cannot be scored"):
            analysis = results.SessionAnalysis(result, session, folder / RECORDING, settings)
            analysis.time_cleaned()
            with attempt("No calibration"):
                analysis.decoders()
            with attempt("The signals were not compared"):
                comparison = analysis.signals()
        write()
    for warning in result["warnings"]:
        print(f"Warning: {warning}")
    print(f"{session.ended} {report.headline(result)}.\nThe report is {folder / REPORT}.", flush=True)
