"""The command line. Each command is the function `command` in the module of its name, loaded on use."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import PackageNotFoundError, version

from cyclopts import App, CycloptsError, Parameter, UnusedCliTokensError

from rtclean.core.errors import UserError, unknown

COMMANDS = {
    "demo": "Watch a simulated person's EEG being cleaned. Needs no hardware.",
    "run": "Clean a live source and publish the result on LSL.",
    "list": "List LSL streams, BrainFlow boards and serial ports.",
    "play": "Publish a recording as an LSL stream.",
    "clean": "Clean files.",
    "evaluate": "Compare the methods on your own recording.",
    "train": "Train and export a network.",
    "calibrate": "Fit a decoder to a marked recording.",
    "decode": "Run a decoder on a live source.",
    "bench": "Measure latency and throughput on this computer.",
}
MISTAKE, INTERRUPTED = 2, 130


def _version() -> str:
    try:
        return version("rtclean")
    except PackageNotFoundError:
        return "unknown (not installed)"


def build_app() -> App:
    app = App(
        name="rtclean",
        help="Removes muscle and eye artifacts from live EEG. Start with `rtclean demo`.",
        version=_version,
        default_parameter=Parameter(negative_iterable=(), negative_none=()),
        result_action="return_value",
    )
    for place, (name, summary) in enumerate(COMMANDS.items()):
        app.command(f"{__name__}.{name}:command", name=name, help=summary, sort_key=place)
    return app


def run_command(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit status."""
    try:
        if arguments and not arguments[0].startswith("-") and arguments[0] not in COMMANDS:
            raise unknown("command", arguments[0], COMMANDS)  # cyclopts would import every one to say so
        # Not list(): once it is imported, the command of that name hides the built-in here.
        return build_app()([*arguments], exit_on_error=False, print_error=False) or 0
    except UnusedCliTokensError as error:
        spare = ", ".join(map(repr, error.unused_tokens or ()))
        hint = "Join a list with commas, as in --refs A,B, and quote a name that has spaces."
        print(f"rtclean: {spare} belongs to no flag. {hint}", file=sys.stderr)
        return MISTAKE
    except (UserError, CycloptsError) as error:
        print(f"rtclean: {error}", file=sys.stderr)
        return MISTAKE
    except KeyboardInterrupt:
        return INTERRUPTED


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a Windows pipe cannot hold every channel name
    try:
        status = run_command(sys.argv[1:])
    except BrokenPipeError:  # as in `rtclean list | head -1`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    sys.exit(status)
