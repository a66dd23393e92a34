"""What the demo shows: one channel before and after, and what that means in plain words."""

from itertools import groupby

import numpy as np
from rich.console import Console, Group, RenderableType
from rich.text import Text

from rtclean.cli.demo.consumer import Consumer, in_artifact
from rtclean.hints import runnable
from rtclean.service.monitoring.display import DisplayBuffer
from rtclean.service.monitoring.terminal import Snapshot, Status, plain

NEXT = "Next: `rtclean list` finds your amplifier, and `rtclean run lsl:NAME` cleans it."
SHOWN_S = 6.0
RANGE_UV = 120.0
DOTS = np.array([[1, 8], [2, 16], [4, 32], [64, 128]])  # a Braille character's bits, by row and column
SHADES = np.array(list(" ..::::##"))  # by the number of dots, for a terminal without Unicode


def trace(values: np.ndarray, width: int, height: int, unicode: bool = True) -> list[str]:
    """Lines of text that draw `values` from -RANGE_UV to RANGE_UV; NaN leaves a blank."""
    edges = np.arange(2 * width) * len(values) // (2 * width)
    levels = np.clip((1 - values / RANGE_UV) / 2, 0, 1) * (4 * height - 1)
    # Each column reaches back to the last, so the line is unbroken.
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

    def __init__(self) -> None:
        self._watched: tuple[DisplayBuffer, Consumer, str] | None = None

    def watch(self, view: DisplayBuffer, consumer: Consumer, url: str) -> None:
        self._watched = view, consumer, url

    def lines(self, now: Snapshot) -> list[str]:
        lines = [*super().lines(now), *(f"{label}: {text}" for label, text in self._findings(now).items())]
        if now["state"] == "stopped":
            lines.append(runnable(NEXT))
        return lines

    def body(self, now: Snapshot, console: Console) -> RenderableType:
        if not self._watched:
            return Text()
        view, _, url = self._watched
        findings = {**self._findings(now), "Browser": url}
        words = [Text.assemble((f"{label:9}", "bold"), plain(text)) for label, text in findings.items()]
        return Group(*self._traces(view, console), Text(), *words)

    def _traces(self, view: DisplayBuffer, console: Console) -> list[Text]:
        width, height = max(10, console.width - 4), min(8, max(2, (console.height - 12) // 2))
        # Whole samples to a column, and whole columns to a step, or the picture would shimmer as it moves.
        each = 2 * max(1, round(SHOWN_S * view.sfreq / width / 2))
        recent, length = view.recent(), each * width
        shown = slice(0, len(recent.timestamps) - recent.end % each)

        def last(x: np.ndarray, blank: float) -> np.ndarray:
            return np.concatenate((np.full(length, blank), x[shown]))[-length:]

        marked = last(in_artifact(recent), 0).reshape(width, each).max(axis=1)
        runs = [(during, len(list(run))) for during, run in groupby(marked.tolist())]
        name, scale = view.ch_names[0], f"±{RANGE_UV:g} µV, last {length / view.sfreq:.0f} s"
        lines = []
        for title, x, colour in (
            (f"{name} as recorded, with clenches and blinks", recent.filtered, "red"),
            (f"{name} cleaned by {view.method}", recent.cleaned, "green"),
        ):
            lines.append(Text.assemble((title, f"bold {colour}"), (f"  {scale}", "dim")))
            for row in trace(last(x[:, 0], np.nan), width, height, not console.options.ascii_only):
                line, at = Text(no_wrap=True), 0
                for during, size in runs:
                    line.append(row[at : at + size], colour if during else None)
                    at += size
                lines.append(line)
        return lines

    def _findings(self, now: Snapshot) -> dict[str, str]:
        if not self._watched:
            return {}
        consumer = self._watched[1]
        score, ages = consumer.score, consumer.ages.summary()
        accuracy, (before, after) = score.accuracy(), score.sizes()
        findings = {"Removed": "nothing yet; clean signal is left alone", "Late by": "connecting"}
        if score.artifacts:
            count = f"{score.artifacts} artifact{'s' * (score.artifacts > 1)}"
            findings["Removed"] = f"{count}: {before:.0f} µV before, {after:.0f} µV after (RMS)"
        if ages["p50"] is not None:
            findings["Late by"] = (
                f"{ages['p50']:.1f} ms at an LSL consumer (median; p99 {ages['p99']:.1f} ms)"
            )
        findings["Decoder"] = "listening for the flicker that the person is looking at"
        if accuracy["decisions"]:
            findings["Decoder"] = (
                f"SSVEP {accuracy['raw']:.0%} right on raw, {accuracy['cleaned']:.0%} on cleaned "
                f"({accuracy['decisions']} tries, chance {accuracy['chance']:.0%})"
            )
        return findings
