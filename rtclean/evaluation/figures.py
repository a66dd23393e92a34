"""The bars, traces and spectra of the page."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter

from rtclean.evaluation.comparison import Comparison
from rtclean.evaluation.drawing import INK, QUIET, RAW, SHADE, colours, featured, short_name
from rtclean.evaluation.measures import frequencies
from rtclean.evaluation.results import UNCLEANED
from rtclean.evaluation.spans import spans_of
from rtclean.evaluation.tables import label

PLAIN = FuncFormatter(lambda value, _: f"{value:g}")


def bars(figure: Figure, c: Comparison) -> None:
    scores, colour = [result.scores for result in c.results.values()], colours(c)
    chance = c.task["chance_percent"] if c.task else None
    # Each is a score, its title, its format, and a line to compare it with.
    panels = [
        ("error", "Error in artifacts", "{:.2f}", 1, "times the true EEG; dashed: writing zeros")
        if c.truth
        else ("power_ratio", "Power in artifacts", "{:.1f}", 1, "times that between them; dashed: ideal"),
        ("harm", "Change to clean signal", "{:.1%}", None, "share of its RMS; 0 is ideal"),
        ("accuracy_percent", "Decoder accuracy", "{:.1f}%", chance, "dashed: chance"),
    ]
    panels = [panel for panel in panels if getattr(scores[0], panel[0]) is not None]
    figure.set_figheight(0.9 + 0.33 * len(scores))
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, (key, title, form, line, note) in zip(axes, panels, strict=True):
        values = [getattr(s, key) for s in scores]
        drawn = ax.barh([*map(label, c.results)], values, 0.66, color=[colour[name] for name in c.results])
        for text in ax.bar_label(drawn, [form.format(value) for value in values], padding=4):
            text.set_bbox({"facecolor": "white", "edgecolor": "none", "pad": 0.6})
        if line:
            ax.axvline(line, color=INK, lw=0.9, ls=(0, (3, 2)), zorder=1.5)
        ax.set_xlabel(note, loc="left")
        ax.set(title=title, xticks=[], xlim=(0, 1.22 * max(*values, line or 0.1)))
        ax.spines["bottom"].set_visible(False)
        ax.tick_params(length=0, labelcolor=INK)
    axes[0].invert_yaxis()


def overview(figure: Figure, c: Comparison) -> None:
    """The whole stretch: when the artifacts are, and which part the traces show."""
    scene = c.scene
    figure.set_figheight(1.5)
    ax, size = figure.subplots(), max(round(scene.sfreq / 8), len(scene.before) // 1500)
    count = len(scene.before) // size
    level = np.sqrt(np.mean(scene.before[: count * size].reshape(count, -1) ** 2, axis=1))
    ax.plot(scene.start + (np.arange(count) + 0.5) * size / scene.sfreq, level, color=RAW, lw=0.7)
    _shade(ax, c, slice(0, len(scene.before)))
    span = c.excerpt.span
    ax.axvspan(*(scene.start + at / scene.sfreq for at in (span.start, span.stop)), fill=False, ec=INK)
    ax.set(ylabel="RMS, µV", ylim=(0, 1.3 * np.quantile(level, 0.99) + 1e-9))


def channel_traces(figure: Figure, c: Comparison) -> None:
    shown, before = featured(c), c.results[UNCLEANED].traces
    order = np.argsort(c.excerpt.channels)
    figure.set_figheight(1.3 + 0.48 * len(order))
    left, right = figure.subplots(1, 2, sharey=True)
    names = [short_name(c.scene.channels[c.excerpt.channels[i]]) for i in order]
    step = _lane_height(before)
    for ax, result, title in (
        (left, c.results[UNCLEANED], "Before"),
        (right, shown, f"After {shown.method}"),
    ):
        _lanes(ax, c, result.traces[:, order], names, step, [colours(c)[result.method]] * len(order))
        ax.set_title(title)
    _scale_bar(right, step)


def method_traces(figure: Figure, c: Comparison) -> None:
    traces = np.column_stack([result.traces[:, 0] for result in c.results.values()])
    figure.set_figheight(1.1 + 0.7 * len(c.results))
    ax, step, colour = figure.subplots(), _lane_height(traces[:, :1]), colours(c)
    _lanes(ax, c, traces, [*map(label, c.results)], step, [colour[name] for name in c.results])
    if c.truth:
        truth = c.truth.traces[:, :1] - step * np.arange(len(c.results))
        ax.plot(_time(c), truth, color=INK, lw=0.45, alpha=0.8)
    ax.set_title(f"Every method at {short_name(c.scene.channels[c.excerpt.channels[0]])}")
    _scale_bar(ax, step)


def spectra(figure: Figure, c: Comparison) -> None:
    figure.set_figheight(3.7)
    freqs, colour, raw = frequencies(c.scene.sfreq), colours(c), c.results[UNCLEANED]
    titles = enumerate(("In artifacts", "Between artifacts"))
    panels = [(which, title) for which, title in titles if raw.spectra[which] is not None]
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    handles = [Line2D([], [], color=colour[name], lw=2, label=label(name)) for name in c.results]
    for ax, (which, title) in zip(axes, panels, strict=True):
        for name, result in c.results.items():
            width = 3 if name == UNCLEANED else 1.8 if name == c.advice.method else 1.1
            ax.plot(
                freqs,
                np.asarray(result.spectra[which]),
                color=colour[name],
                lw=width,
                zorder=2 + (name == c.advice.method),
            )
        ideal = c.truth.spectra[0] if c.truth else raw.spectra[1]
        if which == 0 and ideal is not None:
            name = "true EEG" if c.truth else "uncleaned,\nbetween artifacts"
            handles += ax.plot(freqs, ideal, color=INK, lw=1.2, ls=(0, (3, 2)), label=name)
        ax.set(title=title, xscale="log", yscale="log", xlabel="Hz", xlim=(freqs[0], freqs[-1]))
        ax.set_xticks([tick for tick in (1, 2, 5, 10, 20, 50, 100) if tick <= freqs[-1]])
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(PLAIN)
            axis.set_minor_formatter(NullFormatter())
        ax.grid(color="#e8ebef", lw=0.7)
    axes[0].set_ylabel("µV²/Hz")
    figure.legend(handles=handles, loc="outside right center")


def _time(c: Comparison) -> np.ndarray:
    return c.scene.start + np.arange(c.excerpt.span.start, c.excerpt.span.stop) / c.scene.sfreq


def _lane_height(traces: np.ndarray) -> float:
    """µV. The largest artifacts may reach into the next lane, or the EEG would be a flat line."""
    return 1.5 * float(np.quantile(np.abs(traces), 0.997, axis=0).max()) or 1.0


def _lanes(
    ax: Axes, c: Comparison, traces: np.ndarray, names: Sequence[str], step: float, colour: Sequence[str]
) -> None:
    levels = -step * np.arange(len(names))
    ax.set_prop_cycle(color=colour)
    ax.plot(_time(c), traces + levels, lw=0.7)
    ax.set_yticks(levels, names)
    ax.set_ylim(levels[-1] - 0.9 * step, 0.9 * step)
    ax.tick_params(axis="y", length=0, labelcolor=INK)
    ax.spines["left"].set_visible(False)
    _shade(ax, c, c.excerpt.span)


def _shade(ax: Axes, c: Comparison, span: slice) -> None:
    """Mark the artifacts within `span`, and make it the time axis."""
    sfreq, start = c.scene.sfreq, c.scene.start + span.start / c.scene.sfreq
    found = [(start + s.start / sfreq, (s.stop - s.start) / sfreq) for s in spans_of(c.scene.artifacts[span])]
    ax.broken_barh(found, (0, 1), transform=ax.get_xaxis_transform(), color=SHADE, lw=0, zorder=0)
    ax.set(xlabel="Seconds", xlim=(start, start + (span.stop - span.start) / sfreq))


def _scale_bar(ax: Axes, step: float) -> None:
    decade = 10 ** np.floor(np.log10(step))
    size = max(m * decade for m in (0.5, 1, 2, 5) if m * decade <= step)
    beside = ax.get_yaxis_transform()
    ax.plot([1.015, 1.015], [-size / 2, size / 2], color=INK, lw=1.6, transform=beside, clip_on=False)
    ax.text(1.025, 0, f"{size:g} µV", color=QUIET, va="center", transform=beside)
