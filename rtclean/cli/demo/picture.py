"""What the demo shows: one channel before and after, and what that means in plain words."""

import numpy as np
from rich.console import Console, Group, RenderableType
from rich.text import Span, Text

from rtclean.cli.demo.consumer import Consumer, in_artifact
from rtclean.hints import runnable
from rtclean.service.monitoring.stats import DisplayBuffer
from rtclean.service.monitoring.terminal import Snapshot, Status, plain
from rtclean.text import counted

NEXT = "Next: `rtclean list` finds your amplifier, and `rtclean run lsl:NAME` cleans it."
SHOWN_S = 6.0
RANGE_UV = 120.0
DOTS = np.array([[1, 8], [2, 16], [4, 32], [64, 128]])  # a Braille character's bits, by row and column
SHADES = np.array(list(" ..::::##"))  # by the number of dots, for a terminal without Unicode


def trace(values: np.ndarray, width: int, height: int, unicode: bool = True) -> list[str]:
    """Lines of text that draw `values` from -RANGE_UV to RANGE_UV; NaN leaves a blank."""
    edges = np.arange(2 * width) * len(values) // (2 * width)
    levels = np.clip((1 - values / RANGE_UV) / 2, 0, 1) * (4 * height - 1)
    # Each column starts where the one before it ended, so the line is unbroken.
    joined = np.append(levels[0], levels[:-1])
    top = np.fmin.reduceat(np.fmin(levels, joined), edges).round()
    bottom = np.fmax.reduceat(np.fmax(levels, joined), edges).round()
    rows = np.arange(4 * height)[:, None]
    cells = ((rows >= top) & (rows <= bottom)).reshape(height, 4, width, 2)
    if not unicode:
        return ["".join(row) for row in SHADES[cells.sum(axis=(1, 3))]]
    codes = 0x2800 + (cells * DOTS[:, None]).sum(axis=(1, 3))
    return ["".join(map(chr, row)) for row in codes.tolist()]


class DemoStatus(Status):
    refresh_s = 0.2
    consumer: Consumer | None = None  # set with `url`, once the service runs
    url = ""

    def lines(self, now: Snapshot) -> list[str]:
        lines = super().lines(now)
        if self.consumer:
            lines += [f"{label}: {text}" for label, text in _findings(self.consumer).items()]
        if now["state"] == "stopped":
            lines.append(runnable(NEXT))
        return lines

    def body(self, now: Snapshot, console: Console) -> RenderableType:
        if not self.consumer:
            return Text()
        findings = _findings(self.consumer) | {"Browser": self.url}
        words = [Text.assemble((f"{label:9}", "bold"), plain(text)) for label, text in findings.items()]
        return Group(*_traces(self.consumer.view, now["method"], console), Text(), *words)


def _traces(view: DisplayBuffer, method: str, console: Console) -> list[Text]:
    """The first channel before and after cleaning, in colour during artifacts."""
    width, height = max(10, console.width - 4), min(8, max(2, (console.height - 12) // 2))
    # Each character holds whole samples and the picture moves by whole characters, or it would shimmer.
    per_character = 2 * max(1, round(SHOWN_S * view.sfreq / width / 2))
    n_shown = per_character * width
    recent = view.recent()
    end = len(recent.timestamps) - recent.end % per_character

    def shown(x: np.ndarray, padding: float) -> np.ndarray:
        return np.concatenate((np.full(n_shown, padding), x[:end]))[-n_shown:]

    marked = shown(in_artifact(recent), 0).reshape(width, per_character).max(axis=1)
    spans = np.flatnonzero(np.diff(marked, prepend=0, append=0)).reshape(-1, 2).tolist()
    scale = f"  ±{RANGE_UV:g} µV, last {n_shown / view.sfreq:.0f} s"
    lines = []
    for title, x, colour in (
        ("as recorded, with clenches and blinks", recent.filtered, "red"),
        (f"cleaned by {method}", recent.cleaned, "green"),
    ):
        lines.append(Text.assemble((f"{view.ch_names[0]} {title}", f"bold {colour}"), (scale, "dim")))
        for row in trace(shown(x[:, 0], np.nan), width, height, not console.options.ascii_only):
            lines.append(Text(row, no_wrap=True, spans=[Span(start, stop, colour) for start, stop in spans]))
    return lines


def _findings(consumer: Consumer) -> dict[str, str]:
    removed = "nothing yet; clean signal is left alone"
    if consumer.n_artifacts:
        before, after = consumer.artifact_rms()
        artifacts = counted(consumer.n_artifacts, "artifact")
        removed = f"{artifacts}: {before:.0f} µV before, {after:.0f} µV after (RMS)"
    late = "connecting"
    ages = consumer.ages.summary()
    if ages["p50"] is not None:
        late = f"{ages['p50']:.1f} ms at an LSL consumer (median; p99 {ages['p99']:.1f} ms)"
    decoder = "listening for the flicker that the person is looking at"
    accuracy = consumer.accuracy()
    if accuracy["decisions"]:
        decoder = f"SSVEP {accuracy['raw']:.0%} right on raw, {accuracy['cleaned']:.0%} on cleaned "
        decoder += f"({accuracy['decisions']} tries, chance {accuracy['chance']:.0%})"
    return {"Removed": removed, "Late by": late, "Decoder": decoder}
