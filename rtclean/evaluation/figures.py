"""The figures of a comparison's scores. Each function that takes only a Comparison yields its panels."""

from collections.abc import Iterator
from itertools import cycle
from math import ceil
from textwrap import fill
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import NullLocator, PercentFormatter

from rtclean.evaluation import measures
from rtclean.evaluation.advice import MAX_HARM, UNCLEANED
from rtclean.evaluation.comparison import Comparison
from rtclean.evaluation.drawing import COLOURS, GREY, INK, ORANGE, draw_head, new_axes, new_figure
from rtclean.evaluation.names import short_names

DASHED = (0, (3, 2))
MIN_RATIO = 0.01  # smaller ratios are drawn as this one


class Chart(NamedTuple):
    """One bar chart, with a dashed line to compare the bars with."""

    key: str  # of `Scores`
    title: str
    template: str  # of the number beside a bar
    line: float
    line_label: str


def colours(c: Comparison) -> dict[str, str]:
    """By method, in the order of the results."""
    return {UNCLEANED: ORANGE} | dict(zip(list(c.results)[1:], cycle(COLOURS)))


def charts(c: Comparison) -> list[Chart]:
    """The bar charts that this recording can fill."""
    every = [Chart("power_ratio", "Power ratio in artifacts", "{:,.2f}", 1, "ideal")]
    if c.truth:
        every.append(Chart("error", "Error in artifacts", "{:,.2f}", 1, "a flat output"))
    else:
        every.append(Chart("estimated_error", "Estimated error", "{:,.2f}", 1, "a flat output"))
    every.append(Chart("harm", "Change to clean signal", "{:.1%}", MAX_HARM, "limit"))
    if c.task and c.task["decoder"]:
        luck = c.task["luck_percent"]
        every.append(Chart("accuracy_percent", "Decoder accuracy", "{:.1f}%", luck, "beats guessing"))
        every.append(Chart("auc", "P300 AUC", "{:.3f}", luck / 100, "beats guessing"))
    return [chart for chart in every if getattr(c.raw.scores, chart.key) is not None]


def axis_label(c: Comparison, method: str) -> str:
    """With each stage of a chain on a line of its own."""
    return c.label(method).replace(",", ",\n")


def bars(c: Comparison) -> Iterator[Axes]:
    names = [axis_label(c, method) for method in c.results]
    row_inches = 0.17 * (1 + max(len(name.splitlines()) for name in names))
    per_row = 2 if len(charts(c)) in (2, 4) else 3
    for chart in charts(c):
        ax = new_axes(chart.title, 1.0 + row_inches * len(names), per_row, names)
        values = np.array([getattr(result.scores, chart.key) for result in c.results.values()])
        if chart.key in ("power_ratio", "error", "estimated_error"):
            start = 1
            ends = np.maximum(values, MIN_RATIO)
            _ratio_axis(ax, ends)
        else:
            start = 0
            ends = values
            _share_axis(ax, chart, values)
        ax.barh(names, ends - start, height=0.66, left=start, color=list(colours(c).values()))
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
        for row, value in enumerate(values):
            text = chart.template.format(value)
            ax.annotate(
                text, (max(value, start), row), (4, 0), textcoords="offset points", va="center", bbox=box
            )
        ax.plot([chart.line, chart.line], [-0.55, len(names)], color=INK, lw=0.9, ls=DASHED, zorder=1.5)
        ax.annotate(chart.line_label, (chart.line, -0.6), ha="center", va="bottom", color=GREY, size=10)
        ax.set_ylim(len(names) - 0.45, -1.2)
        ax.spines["left"].set_visible(False)
        ax.tick_params(axis="y", length=0, labelcolor=INK)
        yield ax


def _ratio_axis(ax: Axes, ratios: np.ndarray) -> None:
    """A log axis around 1, with room on the right for the numbers."""
    low = min(0.3, ratios.min() / 1.5)
    high = max(3, ratios.max())
    ax.set(xscale="log", xlim=(low, high * (high / low) ** 0.25))
    ticks = [0.3, 1, 3, 10] if high / low < 30 else 10.0 ** np.arange(-4, 9, 1 if high / low < 1000 else 2)
    ax.set_xticks([tick for tick in ticks if low <= tick <= 1.5 * high])
    ax.xaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())


def _share_axis(ax: Axes, chart: Chart, values: np.ndarray) -> None:
    """A linear axis from 0, with room on the right for the numbers."""
    full = 100 if chart.key == "accuracy_percent" else 1
    top = max(*values, chart.line) if chart.key == "harm" else full
    ax.set_xlim(0, 1.25 * top)
    ax.locator_params(axis="x", nbins=3, steps=[1, 2, 5, 10])  # whole percentages
    ax.set_xticks([tick for tick in ax.get_xticks() if tick <= 1.1 * top])
    ax.xaxis.set_major_formatter("{x:g}" if chart.key == "auc" else PercentFormatter(full, decimals=0))


def responses(c: Comparison) -> Iterator[Axes]:
    """The P300, at the three channels where it is largest after the featured method."""
    powers = np.square(np.asarray(c.featured.response)).mean(axis=0)
    channels = np.sort(np.argsort(-powers)[:3])
    waves = {method: np.asarray(result.response) for method, result in c.results.items()}
    top = 1.05 * max(np.abs(wave[:, channels]).max() for wave in waves.values()) + measures.TINY
    time = 1000 * np.arange(len(waves[UNCLEANED])) / c.scene.sfreq
    for channel in channels:
        ax = new_axes(short_names(c.scene.channels)[c.scene.channels[channel]], 2.6, per_row=3)
        for method, colour in colours(c).items():
            ax.plot(time, waves[method][:, channel], color=colour, lw=3 if method == UNCLEANED else 1.3)
        ax.axhline(0, color=GREY, lw=0.6, zorder=1)
        ax.set(xlabel="ms after the flash", ylabel="µV", xlim=(0, time[-1]), ylim=(-top, top))
        yield ax


def scalp_maps(c: Comparison) -> Iterator[Axes]:
    """A head for each method, all on one scale."""
    excess = np.array([list((r.scores.channel_excess_db or {}).values()) for r in c.results.values()])
    top = max(3, ceil(np.abs(excess[0]).max()))
    scale = ScalarMappable(Normalize(-top, top), "RdBu_r")
    for method, values in zip(c.results, excess, strict=True):
        figure = new_figure(3.0, per_row=3)
        ax = figure.add_axes((0, 0, 0.8, 0.88))
        draw_head(ax, c.scene.channels, values, scale)
        ax.set_title(fill(c.label(method), 30), x=0.5, ha="center")
        bar = figure.colorbar(scale, figure.add_axes((0.82, 0.15, 0.03, 0.55)), ticks=[-top, 0, top])
        bar.ax.set_title("dB", weight="normal", color=GREY)
        yield ax


def spectra(c: Comparison) -> Iterator[Axes]:
    freqs = measures.frequencies(c.scene.sfreq)
    every = 10 * np.log10([spectrum for result in c.results.values() for spectrum in result.spectra.values()])
    for when in c.raw.spectra:
        ax = new_axes("In artifacts" if when == "during" else "Between artifacts", 3.2)
        for method, colour in colours(c).items():
            (line,) = ax.plot(freqs, 10 * np.log10(c.results[method].spectra[when]), color=colour, lw=1.1)
            if method == c.advice.method:
                line.set(linewidth=1.8, zorder=3)
            if method == UNCLEANED:
                line.set(linewidth=3)
        ideal = c.truth.spectra.get("during") if c.truth else c.raw.spectra.get("between")
        if when == "during" and ideal is not None:
            name = "true EEG" if c.truth else f"{c.label(UNCLEANED)}, between artifacts"
            dashed = ax.plot(freqs, 10 * np.log10(ideal), color=INK, lw=1.2, ls=DASHED)
            ax.legend(dashed, [name], loc="lower left")
        ax.set(xscale="log", xlabel="Hz", ylabel="dB over 1 µV²/Hz", xlim=(freqs[0], freqs[-1]))
        ax.set_ylim(every.min() - 3, every.max() + 3)  # the same in both panels
        ax.set_xticks([tick for tick in (1, 2, 5, 10, 20, 50, 100) if tick <= freqs[-1]])
        ax.xaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())
        ax.grid(color="#e8ebef", lw=0.7)
        yield ax
