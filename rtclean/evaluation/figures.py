"""The figures of a comparison. Each public function draws on an empty figure, and sets its height."""

from collections.abc import Sequence
from itertools import cycle
from math import ceil
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import NullFormatter, NullLocator, PercentFormatter

from rtclean.evaluation import measures
from rtclean.evaluation.advice import MAX_HARM, UNCLEANED
from rtclean.evaluation.comparison import Comparison
from rtclean.evaluation.drawing import COLOURS, GREY, INK, ORANGE, draw_head, placed, short_name
from rtclean.evaluation.spans import spans_of

PALE_ORANGE = "#efc9ab"
SHADE = "#fdf3d7"  # behind artifacts
DASHED = (0, (3, 2))
HEADS_PER_ROW = 4
MIN_RATIO = 0.01  # smaller ratios are drawn as this one
LANE_RMS = 10.0  # the height of a trace's lane, in units of the EEG's RMS


class Panel(NamedTuple):
    """One bar chart, with a dashed line to compare the bars with."""

    key: str  # of `Scores`
    title: str
    template: str  # of the number beside a bar
    line: float
    line_label: str


def label(method: str) -> str:
    return "uncleaned" if method == UNCLEANED else method


def colours(c: Comparison) -> dict[str, str]:
    """By method, in the order of the results."""
    return {UNCLEANED: ORANGE} | dict(zip(list(c.results)[1:], cycle(COLOURS)))


def panels(c: Comparison) -> list[Panel]:
    """The bar charts that this recording can fill."""
    every = [Panel("power_ratio", "Power ratio in artifacts", "{:,.2f}", 1, "ideal")]
    if c.truth:
        every.append(Panel("error", "Error in artifacts", "{:,.2f}", 1, "a flat output"))
    else:
        every.append(Panel("estimated_error", "Estimated error", "{:,.2f}", 1, "a flat output"))
    every.append(Panel("harm", "Change to clean signal", "{:.1%}", MAX_HARM, "limit"))
    if c.task and c.task["decoder"]:
        luck = c.task["luck_percent"]
        every.append(Panel("accuracy_percent", "Decoder accuracy", "{:.1f}%", luck, "beats guessing"))
        every.append(Panel("auc", "P300 AUC", "{:.3f}", luck / 100, "beats guessing"))
    return [panel for panel in every if getattr(c.raw.scores, panel.key) is not None]


def bars(figure: Figure, c: Comparison) -> None:
    names = [label(method) for method in c.results]
    figure.set_figheight(1.1 + 0.36 * len(names))
    axes = figure.subplots(1, len(panels(c)), sharey=True, squeeze=False, gridspec_kw={"wspace": 0.08})[0]
    for ax, panel in zip(axes, panels(c), strict=True):
        values = np.array([getattr(result.scores, panel.key) for result in c.results.values()])
        if panel.key in ("power_ratio", "error", "estimated_error"):
            start = 1
            ends = np.maximum(values, MIN_RATIO)
            _ratio_axis(ax, ends)
        else:
            start = 0
            ends = values
            _share_axis(ax, panel, values)
        ax.barh(names, ends - start, height=0.66, left=start, color=list(colours(c).values()))
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
        for row, value in enumerate(values):
            text = panel.template.format(value)
            ax.annotate(
                text, (max(value, start), row), (4, 0), textcoords="offset points", va="center", bbox=box
            )
        ax.plot([panel.line, panel.line], [-0.55, len(names)], color=INK, lw=0.9, ls=DASHED, zorder=1.5)
        ax.annotate(panel.line_label, (panel.line, -0.6), ha="center", va="bottom", color=GREY, size=9)
        ax.set(title=panel.title, ylim=(len(names) - 0.45, -1.2))
        ax.spines["left"].set_visible(False)
        ax.tick_params(axis="y", length=0, labelcolor=INK)


def _ratio_axis(ax: Axes, ratios: np.ndarray) -> None:
    """A log axis around 1, with room on the right for the numbers."""
    low = min(0.3, ratios.min() / 1.5)
    high = max(3, ratios.max())
    ax.set(xscale="log", xlim=(low, high * (high / low) ** 0.3))
    steps = (1, 3) if high / low < 100 else (1,)
    ticks = np.outer(10.0 ** np.arange(-2, 9), steps).ravel()
    ax.set_xticks([tick for tick in ticks if low <= tick <= 1.5 * high])
    ax.xaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())


def _share_axis(ax: Axes, panel: Panel, values: np.ndarray) -> None:
    """A linear axis from 0, with room on the right for the numbers."""
    full = 100 if panel.key == "accuracy_percent" else 1
    top = max(*values, panel.line) if panel.key == "harm" else full
    ax.set_xlim(0, 1.3 * top)
    ax.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])  # whole percentages
    ax.set_xticks([tick for tick in ax.get_xticks() if tick <= 1.1 * top])
    ax.xaxis.set_major_formatter("{x:g}" if panel.key == "auc" else PercentFormatter(full, decimals=0))


def spectrograms(figure: Figure, c: Comparison) -> None:
    sfreq = c.scene.sfreq
    signals = {
        f"Before, at {short_name(c.scene.channels[c.excerpt.long_channel])}": c.raw.long_trace,
        f"After {c.featured.method}": c.featured.long_trace,
        "Removed": c.raw.long_trace - c.featured.long_trace,
    }
    levels = [measures.spectrogram(x, sfreq) for x in signals.values()]
    bottom, top = np.quantile(levels[0], (0.1, 0.998))
    scale = Normalize(top - np.clip(top - bottom, 40, 70), top)  # dB
    start, stop = _limits(c, c.excerpt.long_span)
    freqs = measures.frequencies(sfreq)
    extent = (start + 0.5, stop - 0.5, freqs[0] - 0.5, freqs[-1] + 0.5)
    figure.set_figheight(6.2)
    axes = figure.subplots(3, sharex=True)
    for ax, title, level in zip(axes, signals, levels, strict=True):
        image = ax.imshow(level, "magma", scale, aspect="auto", origin="lower", extent=extent)
        ax.set(title=title, ylabel="Hz")
    axes[-1].set_xlabel("Seconds")
    figure.colorbar(image, ax=axes, label="dB over 1 µV²/Hz", aspect=35, pad=0.015)


def responses(figure: Figure, c: Comparison) -> None:
    """The P300, at the three channels where it is largest after the featured method."""
    figure.set_figheight(2.9)
    powers = np.square(np.asarray(c.featured.response)).mean(axis=0)
    channels = np.sort(np.argsort(-powers)[:3])
    axes = figure.subplots(1, len(channels), sharey=True, squeeze=False)[0]
    for ax, channel in zip(axes, channels, strict=True):
        for method, colour in colours(c).items():
            wave = np.asarray(c.results[method].response)[:, channel]
            time = 1000 * np.arange(len(wave)) / c.scene.sfreq
            ax.plot(time, wave, color=colour, lw=3 if method == UNCLEANED else 1.3, label=label(method))
        ax.axhline(0, color=GREY, lw=0.6, zorder=1)
        ax.set(title=short_name(c.scene.channels[channel]), xlabel="ms after the flash", xlim=(0, time[-1]))
    axes[0].set_ylabel("µV")
    figure.legend(handles=axes[0].lines[:-1], loc="outside right center")


def scalp_maps(figure: Figure, c: Comparison) -> None:
    """A head for each method or, where the channels' names give no positions, a row of colours."""
    channels = c.scene.channels
    excess = np.array([list((r.scores.channel_excess_db or {}).values()) for r in c.results.values()])
    top = max(3, ceil(np.abs(excess[0]).max()))
    scale = ScalarMappable(Normalize(-top, top), "RdBu_r")
    if placed(channels):
        n_rows = ceil(len(excess) / HEADS_PER_ROW)
        figure.set_figheight(2.8 * n_rows)
        axes = list(figure.subplots(n_rows, ceil(len(excess) / n_rows), squeeze=False).flat)
        for ax, method, values in zip(axes, c.results, excess, strict=False):
            draw_head(ax, channels, values, scale)
            ax.set_title(label(method), loc="center")
        for ax in axes[len(excess) :]:
            ax.set_axis_off()
    else:
        figure.set_figheight(1.9 + 0.35 * len(excess))
        axes = [figure.subplots()]
        axes[0].imshow(scale.to_rgba(excess), aspect="auto", interpolation="none")
        names = [short_name(name) for name in channels]
        step = ceil(len(names) / 48)
        rotation = 90 if len("".join(names)) > 80 else 0
        axes[0].set_xticks(range(0, len(names), step), names[::step], rotation=rotation)
        axes[0].set_yticks(range(len(excess)), [label(method) for method in c.results])
    figure.colorbar(scale, ax=axes, label="Power ratio, dB", shrink=0.85, aspect=25)


def spectra(figure: Figure, c: Comparison) -> None:
    figure.set_figheight(3.7)
    freqs = measures.frequencies(c.scene.sfreq)
    axes = figure.subplots(1, len(c.raw.spectra), sharey=True, squeeze=False)[0]
    handles = [Line2D([], [], color=colour, lw=2, label=label(name)) for name, colour in colours(c).items()]
    for ax, when in zip(axes, c.raw.spectra, strict=True):
        for method, colour in colours(c).items():
            (line,) = ax.loglog(freqs, c.results[method].spectra[when], color=colour, lw=1.1)
            if method == c.advice.method:
                line.set(linewidth=1.8, zorder=3)
            if method == UNCLEANED:
                line.set(linewidth=3)
        if when == "during" and c.truth:
            handles += ax.plot(freqs, c.truth.spectra[when], color=INK, lw=1.2, ls=DASHED, label="true EEG")
        elif when == "during" and "between" in c.raw.spectra:
            name = "uncleaned,\nbetween artifacts"
            handles += ax.plot(freqs, c.raw.spectra["between"], color=INK, lw=1.2, ls=DASHED, label=name)
        title = "In artifacts" if when == "during" else "Between artifacts"
        ax.set(title=title, xlabel="Hz", xlim=(freqs[0], freqs[-1]))
        ax.set_xticks([tick for tick in (1, 2, 5, 10, 20, 50, 100) if tick <= freqs[-1]])
        for axis in (ax.xaxis, ax.yaxis):
            axis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        ax.grid(color="#e8ebef", lw=0.7)
    axes[0].set_ylabel("µV²/Hz")
    figure.legend(handles=handles, loc="outside right center")


def overview(figure: Figure, c: Comparison) -> None:
    """The whole stretch: when the artifacts are, and which part the traces show."""
    scene = c.scene
    figure.set_figheight(1.7)
    ax = figure.subplots()
    size = max(round(scene.sfreq / 8), len(scene.before) // 1500)  # samples for each point
    n_points = len(scene.before) // size
    rms = np.sqrt(np.mean(scene.before[: n_points * size].reshape(n_points, -1) ** 2, axis=1))
    ax.plot(scene.start + (np.arange(n_points) + 0.5) * size / scene.sfreq, rms, color=ORANGE, lw=0.7)
    _time_axis(ax, c, slice(0, len(scene.before)))
    ax.axvspan(*_limits(c, slice(0, scene.warm_up)), color="white", alpha=0.6, lw=0, zorder=3)
    ax.axvspan(*_limits(c, c.excerpt.span), fill=False, ec=INK, zorder=4)
    ax.set(ylabel="RMS, µV", ylim=(0, 1.3 * np.quantile(rms, 0.99) + 1e-9))


def channel_traces(figure: Figure, c: Comparison) -> None:
    """Several channels, before and after the featured method."""
    order = np.argsort(c.excerpt.channels)
    names = [short_name(c.scene.channels[channel]) for channel in sorted(c.excerpt.channels)]
    before = c.raw.traces[:, order]
    figure.set_figheight(1.3 + 0.55 * len(names))
    left, right = figure.subplots(1, 2)
    fine = _lane_height(c, len(names))
    # On the left, the largest artifacts may reach into the next lane.
    coarse = max(fine, 1.5 * float(np.quantile(np.abs(before), 0.997, axis=0).max()))
    left.plot(_times(c), before - coarse * np.arange(len(names)), color=ORANGE, lw=0.7)
    _label_lanes(left, c, names, coarse, "Before")

    for lane, channel in enumerate(order):
        _plot_in_lane(right, c, c.raw.traces[:, channel], lane, fine, color=PALE_ORANGE, lw=0.7)
        colour = colours(c)[c.featured.method]
        _plot_in_lane(right, c, c.featured.traces[:, channel], lane, fine, color=colour, lw=0.7)
    title = f"After {c.featured.method}"
    if coarse >= 10 * fine:
        title += f", enlarged {coarse / fine:.0f} times"
    elif coarse > 1.05 * fine:
        title += f", enlarged {coarse / fine:.1f} times"
    _label_lanes(right, c, [""] * len(names), fine, title)


def method_traces(figure: Figure, c: Comparison) -> None:
    """The most affected channel, after each method."""
    figure.set_figheight(1.1 + 0.85 * len(c.results))
    ax = figure.subplots()
    height = 1.5 * _lane_height(c, 1)
    for lane, (method, colour) in enumerate(colours(c).items()):
        _plot_in_lane(ax, c, c.results[method].traces[:, 0], lane, height, color=colour, lw=0.7)
        if c.truth:
            _plot_in_lane(ax, c, c.truth.traces[:, 0], lane, height, color=INK, lw=0.45)
    title = f"Every method at {short_name(c.scene.channels[c.excerpt.channels[0]])}"
    _label_lanes(ax, c, [label(method) for method in c.results], height, title)


def _limits(c: Comparison, span: slice) -> tuple[float, float]:
    """A span of samples, in seconds from the file's start."""
    return c.scene.start + span.start / c.scene.sfreq, c.scene.start + span.stop / c.scene.sfreq


def _times(c: Comparison) -> np.ndarray:
    return np.linspace(*_limits(c, c.excerpt.span), len(c.raw.traces), endpoint=False)


def _lane_height(c: Comparison, n_channels: int) -> float:
    """In µV. It fits the EEG of the excerpt's first channels, and most of what cleaning leaves there."""
    pieces = c.scene.baseline.quiet or [c.excerpt.span]
    power = measures.channel_power(c.scene.before[:, c.excerpt.channels[:n_channels]], pieces)
    remaining = np.quantile(np.abs(c.featured.traces[:, :n_channels]), 0.85)
    return float(max(LANE_RMS * np.sqrt(np.quantile(power, 0.75)), 2 * remaining))


def _plot_in_lane(
    ax: Axes, c: Comparison, trace: np.ndarray, lane: int, height: float, color: str, lw: float
) -> None:
    """The trace is cut off at the edges of its lane. Lane 0 is at the top."""
    (line,) = ax.plot(_times(c), trace - lane * height, color=color, lw=lw)
    bottom = -(lane + 0.49) * height
    line.set_clip_path(Rectangle((0, bottom), 1, 0.98 * height, transform=ax.get_yaxis_transform()))


def _label_lanes(ax: Axes, c: Comparison, names: Sequence[str], height: float, title: str) -> None:
    """Name the lanes, and add the time axis and a scale bar."""
    levels = -height * np.arange(len(names))
    ax.set_yticks(levels, names)
    ax.set(title=title, ylim=(levels[-1] - 0.7 * height, 0.7 * height))
    ax.tick_params(axis="y", length=0, labelcolor=INK)
    ax.spines["left"].set_visible(False)
    _time_axis(ax, c, c.excerpt.span)
    decade = 10 ** np.floor(np.log10(height))
    size = max(step * decade for step in (0.5, 1, 2, 5) if step * decade <= height)
    beside = ax.get_yaxis_transform()
    ax.plot([1.015, 1.015], [-size / 2, size / 2], color=INK, lw=1.6, transform=beside, clip_on=False)
    ax.text(1.025, 0, f"{size:g} µV", color=GREY, va="center", transform=beside)


def _time_axis(ax: Axes, c: Comparison, span: slice) -> None:
    """Make `span` the x axis, and shade the artifacts in it."""
    start, stop = _limits(c, span)
    sfreq = c.scene.sfreq
    found = [(start + s.start / sfreq, (s.stop - s.start) / sfreq) for s in spans_of(c.scene.artifacts[span])]
    ax.broken_barh(found, (0, 1), transform=ax.get_xaxis_transform(), color=SHADE, lw=0, zorder=0)
    ax.set(xlabel="Seconds", xlim=(start, stop))
