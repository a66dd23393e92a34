"""`rtclean demo`: a simulated person, the service and a consumer, over real LSL on this computer only."""

from __future__ import annotations

import os
import shutil
import textwrap
import threading
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING

from rtclean.cli.options import CLEANING, FILE, SERVICE, with_settings
from rtclean.cli.run import open_browser, serve
from rtclean.settings import Settings
from rtclean.sources import lsl
from rtclean.sources.settings import SourceSettings

if TYPE_CHECKING:
    from rtclean.service.service import Service
    from rtclean.service.web import Dashboard
    from rtclean.sources.stream import InputStream

WELCOME = (
    "A simulated person looks at flickering targets, and now and then clenches or blinks. "
    "Their EEG goes over LSL, on this computer only, through rtclean to a consumer. Ctrl-C stops."
)


@with_settings(FILE, CLEANING, SERVICE)
def command(*, browser: bool = True, settings: Settings) -> int:
    """Watch a simulated person's EEG being cleaned. Needs no hardware.

    Args:
        browser: Open the dashboard, when run from a terminal.
    """
    lsl.confine_to_this_computer()
    options = settings.service
    defaults = {"name": options.name or "demo-clean", "dashboard": options.dashboard or 0}
    settings = replace(settings, service=options.model_copy(update=defaults))
    print(textwrap.fill(WELCOME, shutil.get_terminal_size().columns - 1), flush=True)
    from rtclean.cli.demo.consumer import Consumer  # slow to import, so only after the welcome
    from rtclean.cli.demo.picture import DemoStatus

    status = DemoStatus()

    def start_consumer(service: Service, dashboard: Dashboard | None) -> closing[Consumer]:
        assert dashboard is not None
        consumer = Consumer(service.view, service.outlets.source_id)
        status.url, status.consumer = dashboard.url, consumer
        dashboard.serve(service.view, consumer.accuracy)
        if browser:
            open_browser(dashboard.url)
        return closing(consumer)

    with ExitStack() as stack:
        return serve(settings, status, lambda: _start_amplifier(settings, stack), start_consumer)


def _start_amplifier(settings: Settings, stack: ExitStack) -> InputStream:
    """Put the simulated person on LSL until `stack` closes, and return the service's input from there."""
    from rtclean.sources.player import Player
    from rtclean.sources.stream import InputStream

    name = f"person-{os.getpid()}"  # two demos may run at once
    person = stack.enter_context(closing(InputStream("sim", SourceSettings(sfreq=settings.input.sfreq))))
    player = Player(person, person.open(), name)
    stopping = threading.Event()

    def send() -> None:
        player.wait_for_reader(stopping.is_set)  # so that the service does not miss the first seconds
        player.play(None, stopping.is_set, lambda _: None)

    thread = threading.Thread(target=send, name="amplifier", daemon=True)
    thread.start()
    stack.callback(thread.join)
    stack.callback(stopping.set)
    return settings.feed(f"lsl:{name}")
