"""`rtclean experiment`: a whole session, from the electrode check to the report."""

from __future__ import annotations

import io
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from rtclean.cli.options import CLEANING, SERVICE, SOURCE, Switch, with_settings
from rtclean.cli.outputs import Input, check_outputs, inputs_of
from rtclean.cli.report import conclude
from rtclean.cli.run import open_browser, serve
from rtclean.errors import UserError
from rtclean.experiments.folder import CALIBRATION, PROTOCOL, RECORDING, REPORT, RESULT
from rtclean.output import write_text, written_whole
from rtclean.service.monitoring.terminal import Status
from rtclean.settings import Settings
from rtclean.sources.settings import parse_source
from rtclean.text import split_list

if TYPE_CHECKING:
    from rtclean.experiments.session import Session
    from rtclean.service.service import Service
    from rtclean.service.web import Dashboard
    from rtclean.sources.stream import InputStream

FILES = (RECORDING, PROTOCOL, CALIBRATION, RESULT, REPORT)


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
    with _folder(output, settings.service.overwrite, session):
        outputs: list[Path | None] = [output / name for name in FILES]
        if settings.service.record != output / RECORDING:
            outputs.append(settings.service.record)
        check_outputs([*outputs, settings.service.report], settings.service.overwrite, inputs)
        return _run(session, stream, output, settings, browser)


def _run(session: Session, stream: InputStream, folder: Path, settings: Settings, browser: bool) -> int:
    """Run the service with the session beside it. Returns the exit status."""
    from rtclean.experiments.dialogue import Dialogue
    from rtclean.experiments.dry_run import discarding, dry_run
    from rtclean.experiments.journal import Journal
    from rtclean.experiments.lobby import SEIZURES, riskiest_flicker
    from rtclean.experiments.page import PATH, Page

    protocol, recording = session.protocol, folder / RECORDING

    def check(service: Service) -> None:
        if protocol.kind:
            service.monitor.log("note", "Trying the protocol's decoder with this source's rate and channels.")
        with discarding(stream, service.monitor) if protocol.kind else nullcontext():
            dry_run(protocol, service.info.sfreq, service.cleaner.out_names)

    @contextmanager
    def conduct(service: Service, dashboard: Dashboard | None) -> Iterator[None]:
        assert dashboard is not None
        log = service.monitor.log
        for name in (CALIBRATION, RESULT, REPORT):  # those of an earlier session would pass for this one's
            (folder / name).unlink(missing_ok=True)
        write_text(folder / PROTOCOL, protocol.to_toml())
        dashboard.serve(service.view)
        session.start(service, Journal(service, settings))
        if protocol.flashes:
            log("warning", f"{SEIZURES} {riskiest_flicker(protocol)}".strip())
        if protocol.needs_sound:
            log("note", "This session needs sound. The page has a button to test it.")
        url = dashboard.url + PATH.lstrip("/")
        log("note", f"Open {url} on the participant's screen.")
        if browser:
            open_browser(url)
        with closing(session):
            yield

    def failed_to_start() -> bool:
        return session.failed and not session.progress.shown

    def finish() -> Path | None:
        if not session.started or failed_to_start():
            return None
        if settings.service.record and settings.service.record != recording:
            with written_whole(settings.service.record) as scratch:
                shutil.copyfile(recording, scratch)
        conclude(folder)
        return folder / REPORT

    own = settings.service.model_copy(
        update={"record": recording, "dashboard": settings.service.dashboard or 0}
    )
    hung = serve(
        replace(settings, service=own),
        Status(),
        find_feed=lambda: stream,
        beside=conduct,
        routes=Page(protocol, Dialogue(session).answer),
        done=lambda: bool(session.ended),
        session=session,
        conclude=finish,
        check=check,
    )
    if failed_to_start():
        raise UserError(f"{session.ended} No trial had begun.")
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
def _folder(folder: Path, overwrite: bool, session: Session) -> Iterator[None]:
    """A start that fails before any trial takes its files away, so that the same command can be run again."""
    new = not os.path.lexists(folder)
    try:
        if new or not folder.is_dir():  # on a file, mkdir gives the error to report
            folder.mkdir(parents=True)
        elif any(folder.iterdir()) and not overwrite:
            raise UserError(f"{folder} exists and is not empty. Choose another name or pass --overwrite.")
    except OSError as error:
        raise UserError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    new_files = [folder / name for name in FILES if not os.path.lexists(folder / name)]
    try:
        yield
    except Exception:
        if not session.progress.shown:
            for path in new_files:
                with suppress(OSError):
                    path.unlink()
        raise
    finally:
        if new:
            with suppress(OSError):
                folder.rmdir()
