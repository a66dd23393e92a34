"""What the user says of the input: which source it is, and its settings."""

from pathlib import Path
from typing import NamedTuple

from pydantic import Field

from rtclean.channels.roles import ChannelSettings, Names

LIVE = ("lsl", "brainflow", "serial", "cortex")
REPLAYED = ("file", "sim")
KINDS = (*LIVE, *REPLAYED)
# The settings that only some kinds of source use.
USED_BY = {
    "wait": LIVE,
    "stall": LIVE,
    "baud": ("serial",),
    "board": ("brainflow",),
    "cortex_port": ("cortex",),
    "cortex_ca": ("cortex",),
    "loop": ("file",),
    "chunk": REPLAYED,
}


class Source(NamedTuple):
    """Such as `lsl:NAME`. The kind is in small letters, and may be one that does not exist."""

    kind: str
    name: str

    def __str__(self) -> str:
        return f"{self.kind}:{self.name}" if self.name else self.kind


def parse_source(text: str, plain_path: bool = False) -> Source:
    """With `plain_path`, text that begins with no known kind is taken as the path of a file."""
    kind, _, name = text.partition(":")
    kind = kind.strip().lower()
    if plain_path and text and kind not in KINDS:
        return Source("file", text)
    return Source(kind, name)


def is_plain_path(text: str) -> bool:
    """Without a suffix, text is more likely a mistyped kind of source than a file."""
    return parse_source(text).kind not in KINDS and bool(Path(text).suffix)


class SourceSettings(ChannelSettings):
    sfreq: float | None = Field(
        default=None, gt=0, description="Sampling rate in Hz, where the source states none or a wrong one"
    )
    labels: Names = Field(
        default=(), description="Names in place of the source's own: for its electrodes, or for every column"
    )
    wait: float = Field(
        default=10.0,
        ge=0,
        allow_inf_nan=True,
        description="Seconds to wait for the source; inf waits for ever. cortex: waits 60 by default",
    )
    stall: float = Field(
        default=1.25, gt=0, description="Seconds without a sample before the source counts as lost"
    )
    decimate: int | None = Field(
        default=None,
        ge=1,
        le=1000,
        description="Divide the rate by this. By default a rate above 2400 Hz is brought to 1200 or less, "
        "but offline cleaning keeps any rate that its method can take",
    )
    keep_stamps: bool = Field(default=False, description="Warn of wrong timestamps, but do not correct them")
    markers: str | None = Field(
        default=None, description="An LSL marker stream to pass on; by default the source's own, or 'none'"
    )
    trigger_port: str | None = Field(
        default=None, description="Serial port of a trigger box; its bytes become markers"
    )
    trigger_baud: int = Field(default=115200, gt=0, description="Baud rate of the trigger box")
    baud: int = Field(default=115200, gt=0, description="Baud rate of a serial: source")
    board: dict[str, str | int] = Field(
        default_factory=dict, description="BrainFlow's connection settings, such as serial_port"
    )
    cortex_port: int = Field(
        default=6868, ge=1, le=65535, description="Emotiv Cortex's port on this computer"
    )
    cortex_ca: Path | None = Field(
        default=None, description="A PEM file of the only roots to trust for Cortex's certificate"
    )
    loop: bool = Field(default=False, description="Start a file: source again when it ends")
    chunk: int | None = Field(
        default=None,
        ge=1,
        description="Samples that sim and file: deliver at a time; by default 4 ms of them",
    )


def unused_settings(source: Source, settings: SourceSettings) -> list[str]:
    """A note for each setting that was changed to no effect. One settings file may serve several sources."""
    notes = []
    for key in settings.model_dump(exclude_defaults=True):
        flag = "--" + key.replace("_", "-")
        if key in USED_BY and source.kind not in USED_BY[key]:
            notes.append(
                f"{flag} has no effect on {source.kind} sources, only on: {', '.join(USED_BY[key])}."
            )
        elif key == "trigger_baud" and not settings.trigger_port:
            notes.append(f"{flag} has no effect without --trigger-port.")
    return notes
