"""`rtclean list`: what can be read."""

import shutil
import textwrap

from rtclean.errors import UserError
from rtclean.sources import lsl
from rtclean.sources.drivers.brainflow import board_names
from rtclean.sources.drivers.serial import find_ports

MAX_WAIT_S = 60


def command(*, wait: float = 1.0) -> None:
    """List LSL streams, serial ports and BrainFlow boards, each as `rtclean run` takes it.

    Args:
        wait: Seconds to look for LSL streams.
    """
    if not 0 < wait <= MAX_WAIT_S:
        raise UserError(f"--wait must be above 0 and at most {MAX_WAIT_S} seconds, not {wait:g}.")
    streams = lsl.find_streams(wait)
    names = [stream.name for stream in streams]
    lines = []
    for stream in streams:
        hint = " [shares its name: use lsl:SOURCE_ID]" if names.count(stream.name) > 1 else ""
        lines.append(f"lsl:{stream}{hint}")
    _section("LSL streams", lines)
    _section("Serial ports", [f"serial:{name} ({about})" for name, about in find_ports().items()])
    boards = ", ".join(f"{name}({number})" for name, number in board_names().items())
    width = shutil.get_terminal_size().columns - 2
    _section(
        "BrainFlow boards, as brainflow:NAME or brainflow:ID (supported, not detected)",
        textwrap.wrap(boards, max(width, 40), break_on_hyphens=False),
    )
    _section(
        "Also",
        [
            "cortex: (an Emotiv headset, through EMOTIV Launcher)",
            "sim (a simulated person)",
            "file:PATH (a recording, at its real pace)",
        ],
    )
    print("g.USBamp and Emotiv have no BrainFlow driver: start the maker's LSL program, or use cortex:.")


def _section(title: str, lines: list[str]) -> None:
    print(f"{title}:")
    for line in lines or ["none found"]:
        # Anyone on the network can name a stream, and a terminal obeys control characters.
        print("  " + "".join(c if c.isprintable() else "?" for c in line))
    print()
