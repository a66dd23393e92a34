"""The bench's rows as a table and as a plot."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from rich import box
from rich.table import Table
from rich.text import Text

from rtclean.cli.bench.measure import RELAY, Row
from rtclean.output import written_whole

AGES = ("p50", "p95", "p99", "max", "jitter")
PARTS = {"chunk": "#b9bec7", "delay": "#4c78a8", "compute": "#e8803a", "transport": "#54a24b"}
VERDICTS = {"yes": "green", "late": "yellow", "no": "bold red"}
PLOT_TYPES = (".png", ".svg", ".pdf")


def tables(rows: Sequence[Row]) -> list[Table]:
    """Two, so that each fits 80 columns."""
    ages = _table("Sample age at the consumer, ms", *AGES, "keeps up")
    costs = _table("Parts of the mean age, ms, and the cost", *PARTS, "drops", "CPU", "MB")
    for row in rows:
        if row["method"] == RELAY:
            ages.add_section()
            costs.add_section()
        case = Text(row["method"]), f"{row['channels']}/{row['sfreq']:g}/{row['chunk']}"
        style = "dim" if row["method"] == RELAY else ""
        verdict = Text(row["keeps_up"], VERDICTS[row["keeps_up"]])
        ages.add_row(*case, *(_ms(row["age_ms"], name) for name in AGES), verdict, style=style)
        usage = (f"{row['cpu']:.0%}", str(row["memory_mb"])) if row["memory_mb"] else ("-", "-")
        parts = (_ms(row["mean_ms"], name) for name in PARTS)
        costs.add_row(*case, *parts, str(row["dropped"]), *usage, style=style)
    return [ages, costs]


def conclusion(rows: Sequence[Row]) -> list[str]:
    lines = []
    for row in rows:
        if row["method"] != RELAY and row["keeps_up"] != "yes":
            trouble = "is sometimes late" if row["keeps_up"] == "late" else "does not keep up"
            lines.append(f"{row['method']} {trouble} with {_shape(row)}.")
    if any(row["method"] == RELAY and row["keeps_up"] != "yes" for row in rows):
        lines.append("The bare relay was late too, so other programs are keeping this computer busy.")
    return lines or ["This computer keeps up in every case."]


def plot(rows: Sequence[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    rows = [row for row in rows if row["age_ms"]]
    figure = Figure(figsize=(12, 1.8 + 0.28 * len(rows)), layout="constrained")
    whole, overhead, cpu = figure.subplots(1, 3, sharey=True, width_ratios=(3, 2, 1.5))
    places = np.arange(len(rows))
    for axes, parts in ((whole, list(PARTS)), (overhead, ["compute", "transport"])):
        left = np.zeros(len(rows))
        for part in parts:
            widths = [row["mean_ms"][part] for row in rows]
            axes.barh(places, widths, left=left, color=PARTS[part], label=part)
            left += widths
    whole.plot([row["age_ms"]["p99"] for row in rows], places, "k|", markersize=10, label="p99")
    cpu.barh(places, [100 * (row["cpu"] or 0) for row in rows], color="#7a6fac")
    whole.set_yticks(places, [f"{row['method']}: {_shape(row)}" for row in rows])
    whole.invert_yaxis()
    labels = ("Mean sample age, ms", "Compute and transport alone, ms", "CPU, % of a core")
    for axes, label in zip((whole, overhead, cpu), labels, strict=True):
        axes.set_xlabel(label)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*whole.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    with written_whole(path) as scratch:
        figure.savefig(scratch, dpi=130)


def _table(title: str, *columns: str) -> Table:
    table = Table(
        title=title, title_justify="left", box=box.HORIZONTALS, padding=(0, 0, 0, 1), pad_edge=False
    )
    table.add_column("method", overflow="fold")
    for column in ("ch/Hz/chunk", *columns):
        table.add_column(column, justify="right", no_wrap=True)
    return table


def _ms(figures: Mapping[str, float] | None, name: str) -> str:
    if not figures:
        return "-"
    return f"{figures[name]:.2f}" if figures[name] < 10 else f"{figures[name]:.1f}"


def _shape(row: Row) -> str:
    return f"{row['channels']} channels, {row['sfreq']:g} Hz, chunks of {row['chunk']}"
