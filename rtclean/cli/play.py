"""`rtclean play`: a recording as an LSL stream."""

from contextlib import closing
from functools import partial

from rtclean.cli.options import FILE, Switch, with_settings
from rtclean.errors import UserError, validated
from rtclean.service.process import StopSignals
from rtclean.settings import Settings
from rtclean.sources.player import Player
from rtclean.sources.settings import REPLAYED, SourceSettings, parse_source
from rtclean.sources.stream import InputStream


@with_settings(FILE)
def command(
    file: str,
    /,
    *,
    name: str | None = None,
    loop: Switch = False,
    duration: float | None = None,
    chunk: int | None = None,
    wait_for_reader: Switch = False,
    settings: Settings,
) -> None:
    """Publish a recording as an LSL stream at its real pace, with its markers on NAME-markers.

    Args:
        file: A recording, or `sim` for the simulated person.
        name: The stream's name. By default, the file's.
        loop: Start again at the end.
        duration: Stop after this many seconds.
        chunk: Samples to send at a time; by default 4 ms of them.
        wait_for_reader: Hold the first sample until a program reads the stream.
    """
    if duration is not None and not 0 < duration < float("inf"):
        raise UserError(f"--duration must be a positive number of seconds, not {duration:g}.")
    values = settings.input.model_dump() | {"decimate": 1}
    if loop:
        values["loop"] = True
    if chunk is not None:
        values["chunk"] = chunk
    source = file if parse_source(file).kind in REPLAYED else f"file:{file}"
    say = partial(print, flush=True)
    with StopSignals() as signals, closing(InputStream(source, validated(SourceSettings, values))) as feed:
        info = feed.open()
        name = info.name if name is None else name
        signals.defer()
        player = Player(feed, info, name)
        say(*info.notes, sep="\n")
        say(f"Playing as lsl:{name} ({len(info.ch_names)} channels, {info.sfreq:g} Hz). Ctrl-C stops.")
        if wait_for_reader:
            player.wait_for_reader(lambda: signals.received)
        player.play(duration, lambda: signals.received, say)
        say(f"Played {player.sent} samples ({player.sent / info.sfreq:.1f} s).")
