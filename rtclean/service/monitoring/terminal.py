"""Shows the service's state: a live panel in a terminal, plain log lines anywhere else."""

import threading
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from time import localtime, monotonic, strftime
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from rtclean.channels.names import listing
from rtclean.service.monitoring.monitor import STATES, Monitor

Snapshot = Mapping[str, Any]

LOG_EVERY_S = 5.0
ERRORS = {"lost", "mismatch", "bypass", "overflow", "recording", "stalled", "fault"}
WARNINGS = {"warning", "gap", "faulty", "over_budget", "degraded", "electrode"}
COLOURS = {"good": "green", "idle": "yellow", "warn": "yellow", "bad": "red"}
NOTED_COUNTS = {
    "samples_bypassed": "not cleaned",
    "samples_warming": "in warm-up",
    "samples_degraded": "degraded",
    "samples_unrecorded": "not recorded",
}


def plain(text: str, style: str = "") -> Text:
    """Text from outside, such as a stream's name, with no markup or escape code taking effect."""
    return Text("".join(c if c.isprintable() else " " for c in text), style)


def percentiles(figures: Mapping[str, float | None]) -> str:
    if figures["p50"] is None:
        return "none yet"
    return ", ".join(f"{name} {value:.1f}" for name, value in figures.items()) + " ms"


def samples(now: Snapshot) -> str:
    text = f"{now['samples_in']} samples in, {now['samples_out']} out, {now['samples_dropped']} dropped"
    return text + "".join(f", {now[key]} {words}" for key, words in NOTED_COUNTS.items() if now[key])


def electrodes(verdicts: Mapping[str, str]) -> str:
    """Such as "14 ok; hum: C3; flat: O1"."""
    kinds = {kind: [name for name in verdicts if verdicts[name] == kind] for kind in verdicts.values()}
    n_ok = len(kinds.pop("ok", ()))
    return "; ".join([f"{n_ok} ok", *(f"{kind}: {listing(names, 8)}" for kind, names in kinds.items())])


class Status:
    """Turns the monitor's snapshot into log lines or a panel. The demo has a subclass."""

    refresh_s = 0.5

    def lines(self, now: Snapshot) -> list[str]:
        """For the log, and for the summary at the end."""
        latency = now["latency_ms" if now["state"] == "stopped" else "recent_latency_ms"]
        return [
            f"{now['state']}: {samples(now)}; {now['gaps']} gaps, {now['reconnects']} reconnects; "
            f"load {now['load']:.0%}; latency {percentiles(latency)}"
        ]

    def body(self, now: Snapshot, console: Console) -> RenderableType:
        compute = (f"{name} {times['p50']:.2f}" for name, times in now["compute_ms"].items())
        budget = f"; budget {now['latency_budget_ms']:g} ms" if now["latency_budget_ms"] else ""
        verdicts = {name: found["verdict"] for name, found in now["channels"].items()}
        rows = {
            "Samples": samples(now).replace(" samples", ""),
            "Latency": percentiles(now["recent_latency_ms"]),
            "Delay": f"{now['method']} holds a sample for up to {now['delay_ms']:.1f} ms{budget}",
            "Compute": f"{now['load']:.0%} of real time; ms a chunk: {', '.join(compute)}",
            "Buffer": f"{now['buffer_fill']:.0%} full; at most {now['buffer_fill_max']:.0%} so far",
            "Source": f"{now['gaps']:,} gaps ({now['samples_missed']:,} samples), "
            f"{now['reconnects']:,} reconnects, {now['markers']:,} markers",
            "Faulty": ", ".join(now["faulty_channels"]) or "no channel",
            "Contact": electrodes(verdicts) if verdicts else "listening",
        }
        if recording := now["recording"]:
            counts = (f"{stream['name']} {stream['samples']:,}" for stream in recording["streams"])
            rows["Recording"] = f"{recording['path']}: {', '.join(counts)}"
        table = Table.grid(padding=(0, 2))
        table.add_column(style="dim", no_wrap=True)
        for label, value in rows.items():
            table.add_row(label, plain(value))
        return table

    def panel(self, now: Snapshot, console: Console) -> RenderableType:
        colour = COLOURS[STATES[now["state"]]]
        style = "bold white on red" if colour == "red" else "bold black on yellow"
        banner = [plain(now["message"], style)] if now["message"] else []
        minutes, seconds = divmod(int(now["uptime_s"]), 60)
        return Panel(
            Group(*banner, self.body(now, console)),
            title=plain(f"{now['name']}: {now['state']}", "bold"),
            title_align="left",
            subtitle=f"{minutes}:{seconds:02}  Ctrl-C stops",
            subtitle_align="right",
            border_style=colour,
        )


class Terminal:
    """Does all of the service's printing on a thread of its own, which alone waits if output blocks."""

    def __init__(self, monitor: Monitor, status: Status) -> None:
        self._monitor, self._status = monitor, status
        self._console = Console(highlight=False)
        self._interactive = self._console.file.isatty() and self._console.is_interactive
        self._last_printed = 0  # the number of that event
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="terminal", daemon=True)
        self._thread.start()

    def close(self, timeout: float) -> bool:
        """Print the last events and a summary. False if the output is blocked."""
        self._closing.set()
        self._thread.join(timeout)
        return not self._thread.is_alive()

    def _run(self) -> None:
        interval = self._status.refresh_s if self._interactive else LOG_EVERY_S
        live = Live(console=self._console, auto_refresh=False, transient=True)
        with suppress(OSError):  # nobody reads any more; the stream goes on
            with live if self._interactive else nullcontext():
                shown_at = monotonic()
                while not self._closing.wait(0.1):
                    self._print_events()
                    if self._monitor.phase != "running":
                        shown_at = monotonic()
                    elif monotonic() >= shown_at + interval:
                        shown_at = monotonic()
                        if self._interactive:
                            self._monitor.contain("The terminal", self._draw, live)
                        else:
                            self._print_summary()
            self._print_events()
            if self._monitor.phase == "stopped":
                self._print_summary()

    def _draw(self, live: Live) -> None:
        live.update(self._status.panel(self._monitor.snapshot(), self._console), refresh=True)

    def _print_summary(self) -> None:
        lines = self._monitor.contain("The terminal", lambda: self._status.lines(self._monitor.snapshot()))
        for line in lines or ():
            self._print(None, plain(line))

    def _print_events(self) -> None:
        for entry in self._monitor.entries():
            if entry.number <= self._last_printed:
                continue
            self._last_printed = entry.number
            if entry.kind in ERRORS:
                self._print(entry.time, plain(f"ERROR {entry.message}", "bold red"))
            elif entry.kind in WARNINGS:
                self._print(entry.time, plain(f"WARNING {entry.message}", "yellow"))
            else:
                self._print(entry.time, plain(entry.message))

    def _print(self, time: float | None, text: Text) -> None:
        clock = strftime("%H:%M:%S ", localtime(time))
        if self._interactive:
            self._console.print(Text.assemble((clock, "dim"), text))
        else:  # not through rich, which exits the program on a broken pipe
            print(clock + text.plain, flush=True)
