"""The command line. Each command is the function `command` in the module of its name, loaded on use."""

from __future__ import annotations

import gc
import io
import os
import signal
import sys

TYPE_CHECKING = False  # all else is imported where it is used, once `main` has taken over Ctrl-C
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from cyclopts import App

COMMANDS = {
    "demo": "Watch a simulated person's EEG being cleaned. Needs no hardware.",
    "check": "Judge each electrode before a session.",
    "run": "Clean a live source and publish the result on LSL.",
    "experiment": "Run a whole session, with stimuli in the browser.",
    "report": "Rebuild sessions' results, compare them, or write them as BIDS.",
    "list": "List LSL streams, BrainFlow boards and serial ports.",
    "play": "Publish a recording as an LSL stream.",
    "clean": "Clean files.",
    "evaluate": "Compare the methods on your own recordings.",
    "train": "Train and export a network.",
    "calibrate": "Fit a decoder to a marked recording.",
    "decode": "Turn a live source or a recording into commands.",
    "bench": "Measure latency and throughput on this computer.",
}
MISTAKE, INTERRUPTED = 2, 130
NO_LIBLSL = (
    "LSL's library, liblsl, is missing or does not load on this computer. Install it "
    "(https://github.com/sccn/liblsl), and set PYLSL_LIB to the path of its .so, .dll or .dylib file."
)


def module_of(command: str) -> str:
    if command in ("bench", "demo"):  # these have parts of their own, in a folder
        return f"{__name__}.{command}.command"
    return f"{__name__}.{command}"


def build_app() -> App:
    from cyclopts import App, Parameter

    from rtclean import __version__
    from rtclean.hints import runnable

    app = App(
        name="rtclean",
        help=runnable("Removes muscle and eye artifacts from live EEG. Start with `rtclean demo`."),
        version=__version__,
        default_parameter=Parameter(negative_iterable=(), negative_none=()),
        result_action="return_value",
    )
    for place, (name, summary) in enumerate(COMMANDS.items()):
        app.command(f"{module_of(name)}:command", name=name, help=summary, sort_key=place)
    return app


def run_command(arguments: Sequence[str], loaded: Callable[[], object] = lambda: None) -> int:
    """Run one command line and return its exit status. `loaded` is called before the command begins."""
    from cyclopts import CycloptsError, UnusedCliTokensError

    from rtclean.errors import UserError, unknown

    try:
        if arguments and not arguments[0].startswith("-") and arguments[0] not in COMMANDS:
            raise unknown("command", arguments[0], COMMANDS)  # cyclopts would import every one to say so
        if arguments and arguments[0] in COMMANDS:
            __import__(module_of(arguments[0]))
            loaded()
        # Not list(): once it is imported, the command of that name hides the built-in here.
        return build_app()([*arguments], exit_on_error=False, print_error=False) or 0
    except UnusedCliTokensError as error:
        spare = ", ".join(map(repr, error.unused_tokens or ()))
        hint = "Join a list with commas, as in --refs A,B, and quote a name that has spaces."
        mistake = f"{spare} belongs to no flag. {hint}"
    except (UserError, CycloptsError) as error:
        mistake = str(error)
    except RuntimeError as error:
        if not str(error).startswith(("LSL binary library", "liblsl library")):  # from any import of pylsl
            raise
        mistake = NO_LIBLSL
    print(f"rtclean: {mistake}", file=sys.stderr)
    return MISTAKE


def main() -> None:
    previous = signal.getsignal(signal.SIGINT)  # a background job ignores it, and must go on doing so
    # Before and after the command there is nothing to undo, and an exception would only make a traceback.
    status = INTERRUPTED

    def exit_at_once(*_: object) -> None:
        os._exit(status)

    at_once = exit_at_once if callable(previous) else previous
    signal.signal(signal.SIGINT, at_once)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a Windows pipe cannot hold every channel name
    try:
        status = run_command(sys.argv[1:], lambda: signal.signal(signal.SIGINT, previous))
    except BrokenPipeError:  # as in `rtclean list | head -1`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    except (KeyboardInterrupt, Exception) as error:
        # A compiled module that is interrupted while it loads raises an error of its own.
        if not any(isinstance(e, KeyboardInterrupt) for e in (error, error.__cause__, error.__context__)):
            raise
    signal.signal(signal.SIGINT, at_once)
    gc.freeze()  # or Python spends a third of a second on collecting the libraries' objects as it exits
    sys.exit(status)
