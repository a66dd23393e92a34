"""`rtclean run`: the service."""

from __future__ import annotations

import math
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rtclean.cli.options import CLEANING, SERVICE, SOURCE, with_settings
from rtclean.cli.outputs import check_outputs, inputs_of
from rtclean.errors import UserError
from rtclean.output import write_json
from rtclean.service.monitoring.monitor import Monitor
from rtclean.service.monitoring.terminal import Status, Terminal
from rtclean.service.process import StopSignals, low_latency
from rtclean.settings import Settings

if TYPE_CHECKING:
    from rtclean.service.service import Service
    from rtclean.service.web import Dashboard
    from rtclean.service.web.site import Experiment, Routes
    from rtclean.sources.stream import InputStream

CHECK_EVERY_S = 0.1
TERMINAL_WAIT_S = 5.0  # how long a blocked terminal may hold up the exit
PAST_DEADLINE_S = 1.7  # how far it may do so past the deadline that a signal sets


@with_settings(SOURCE, CLEANING, SERVICE)
def command(source: str | None = None, /, *, settings: Settings) -> int:
    """Clean a live source and publish the result on LSL.

    Args:
        source: lsl:NAME, brainflow:BOARD, serial:PORT, cortex:, file:PATH or sim. See `rtclean list`.
    """
    feed = settings.feed(source)
    return serve(replace(settings, source=source or settings.source), Status(), lambda: feed)


def serve(
    settings: Settings,
    status: Status,
    find_feed: Callable[[], InputStream],
    beside: Callable[[Service, Dashboard | None], AbstractContextManager[object]] | None = None,
    routes: Routes | None = None,
    done: Callable[[], bool] = lambda: False,
    session: Experiment | None = None,
    conclude: Callable[[], Path | None] = lambda: None,
    check: Callable[[Service], None] = lambda _: None,
) -> int:
    """Run the service until its source ends, its time is up, it is `done` or it is told to stop.

    `beside` is entered when the service is ready and left before it stops, and must feed the dashboard.
    `routes` are served beside the dashboard from the first moment, and a `session` gets its console.
    `check` may refuse the source, before anything is published or recorded.
    `conclude` is called once the service has stopped, however it did, and may return a report's path.
    Returns the exit status, which is 1 if part of the service hung.
    """
    options = settings.service
    if options.record and options.record.suffix.lower() != ".xdf":
        raise UserError(f"--record writes XDF, so {options.record} must end in .xdf.")
    inputs = inputs_of(settings, source=settings.source)
    check_outputs((options.record, options.report), options.overwrite, inputs)
    monitor = Monitor(options.latency_budget)
    ending = _Ending(monitor, conclude)
    with ending, StopSignals() as signals, ExitStack() as stack, suppress(KeyboardInterrupt):
        stack.callback(_close_terminal, Terminal(monitor, status), signals)
        dashboard = None
        if options.dashboard is not None:
            from rtclean.service.web import Dashboard

            dashboard = Dashboard(options.dashboard_host, options.dashboard, routes, monitor, session)
            ending.dashboard = dashboard
        monitor.log("note", "Starting.")
        for sentence in settings.unused_flags():
            monitor.log("warning", sentence)
        from rtclean.service.service import Service  # slow to import, so only after the first message

        service = Service(find_feed(), settings, monitor)
        stack.callback(_write_report, options.report, monitor)
        stack.callback(service.stop, lambda: signals.deadline)
        service.prepare()
        check(service)
        signals.defer()
        stack.enter_context(low_latency())
        service.start()
        end = time.monotonic() + (options.duration or math.inf)
        if dashboard:
            monitor.log("note", f"Dashboard: {dashboard.url}")
        if beside:
            stack.enter_context(beside(service, dashboard))
        elif dashboard:
            dashboard.serve(service.view)
        while service.running and not (signals.received or done()) and time.monotonic() < end:
            time.sleep(max(0.0, min(end - time.monotonic(), CHECK_EVERY_S)))
        if not signals.received:
            ending.reason = "Its time was up." if service.running else "The source has ended."
    return 1 if monitor.stalled else 0


class _Ending:
    """On leaving, it concludes the run, tells the dashboard's pages how that ended, and closes it."""

    def __init__(self, monitor: Monitor, conclude: Callable[[], Path | None]) -> None:
        self._monitor, self._conclude = monitor, conclude
        self.dashboard: Dashboard | None = None
        self.reason = "It was told to stop."

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, traceback: object) -> None:
        report = None
        try:
            report = self._conclude()
        except Exception as later_error:
            error = later_error
            raise
        finally:
            failure = self._monitor.stalled or self._monitor.recording_error
            if isinstance(error, Exception):
                failure = str(error) if isinstance(error, UserError) else f"It failed: {error!r}."
            if self.dashboard:
                self.dashboard.announce_end(self.reason, failure, report)
                self.dashboard.close()


def open_browser(url: str) -> None:
    """Only from a terminal on a desktop: without one, `webbrowser` would start a text browser."""
    import webbrowser

    has_desktop = any(os.environ.get(name) for name in ("BROWSER", "DISPLAY", "WAYLAND_DISPLAY"))
    if sys.stdout.isatty() and (has_desktop or sys.platform in ("win32", "darwin")):
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()


def _write_report(path: Path | None, monitor: Monitor) -> None:
    if path and monitor.phase == "stopped":
        write_json(path, monitor.snapshot())


def _close_terminal(terminal: Terminal, signals: StopSignals) -> None:
    if not terminal.close(min(TERMINAL_WAIT_S, signals.deadline + PAST_DEADLINE_S - time.monotonic())):
        # All else is closed, and a normal exit would wait to flush the blocked output.
        os._exit(1 if sys.exception() else 0)
