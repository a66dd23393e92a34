"""`rtclean demo`: a simulated person, the service and a consumer, over real LSL on this computer only."""

from __future__ import annotations

import shutil
import textwrap
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING

from rtclean.cli.options import CLEANING, FILE, SERVICE, with_settings
from rtclean.cli.run import open_browser, serve
from rtclean.settings import Settings
from rtclean.sources import lsl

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
    chosen = settings.service
    defaults = {"name": chosen.name or "demo-clean", "dashboard": chosen.dashboard or 0}
    settings = replace(settings, service=chosen.model_copy(update=defaults))
    print(textwrap.fill(WELCOME, shutil.get_terminal_size().columns - 1), flush=True)
    from rtclean.cli.demo.amplifier import Amplifier  # slow to import, so only after the welcome
    from rtclean.cli.demo.consumer import Consumer
    from rtclean.cli.demo.picture import DemoStatus

    status = DemoStatus()
    with ExitStack() as stack:

        def find_feed() -> InputStream:
            amplifier = Amplifier(settings.input.sfreq)
            stack.callback(amplifier.close)
            return settings.feed(f"lsl:{amplifier.name}")

        def consume(service: Service, dashboard: Dashboard | None) -> closing[Consumer]:
            assert dashboard is not None
            consumer = Consumer(service.view, service.outlets.source_id)
            status.watch(service.view, consumer, dashboard.url)
            dashboard.serve(service.view, consumer.score.accuracy)
            if browser:
                open_browser(dashboard.url)
            return closing(consumer)

        return serve(settings, status, find_feed, consume)
