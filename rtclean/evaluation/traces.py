"""The figures of signal against time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from rtclean.evaluation.advice import UNCLEANED
from rtclean.evaluation.comparison import Comparison
from rtclean.evaluation.drawing import INK, PALE, QUIET, RAW, SHADE, short_name
from rtclean.evaluation.figures import colours
from rtclean.evaluation.measures import channel_power
from rtclean.evaluation.spans import spans_of
from rtclean.evaluation.tables import label

LANE_RMS = 10.0  # a lane's height in units of the EEG's RMS


def overview(figure: Figure, c: Comparison) -> None:
    """The whole stretch: when the artifacts are, and which part the traces show."""
    scene = c.scene
    figure.set_figheight(1.7)
    ax, size = figure.subplots(), max(round(scene.sfreq / 8), len(scene.before) // 1500)
    count = len(scene.before) // size
    level = np.sqrt(np.mean(scene.before[: count * size].reshape(count, -1) ** 2, axis=1))
    ax.plot(scene.start + (np.arange(count) + 0.5) * size / scene.sfreq, level, color=RAW, lw=0.7)
    _shade(ax, c, slice(0, len(scene.before)))
    span = c.excerpt.span
    ax.axvspan(
        scene.start, scene.start + scene.warm_up / scene.sfreq, color="white", alpha=0.6, lw=0, zorder=3
    )
    ax.axvspan(
        *(scene.start + at / scene.sfreq for at in (span.start, span.stop)), fill=False, ec=INK, zorder=4
    )
    ax.set(ylabel="RMS, µV", ylim=(0, 1.3 * np.quantile(level, 0.99) + 1e-9))


def channel_traces(figure: Figure, c: Comparison) -> None:
    shown, order = c.featured, np.argsort(c.excerpt.channels)
    before = c.results[UNCLEANED].traces[:, order]
    figure.set_figheight(1.3 + 0.55 * len(order))
    left, right = figure.subplots(1, 2)
    names = [short_name(c.scene.channels[c.excerpt.channels[i]]) for i in order]
    fine = _eeg_height(c, len(order))
    # The largest artifacts may reach into the next lane.
    coarse = max(fine, 1.5 * float(np.quantile(np.abs(before), 0.997, axis=0).max()))
    left.plot(_time(c), before - coarse * np.arange(len(names)), color=RAW, lw=0.7)
    _frame(left, c, names, coarse, "Before")
    _lanes(right, c, before, fine, [PALE] * len(names))
    _lanes(right, c, shown.traces[:, order], fine, [colours(c)[shown.method]] * len(names))
    enlarged = f", enlarged {coarse / fine:.{int(coarse < 10 * fine)}f} times" * (coarse > 1.05 * fine)
    _frame(right, c, [""] * len(names), fine, f"After {shown.method}{enlarged}")


def method_traces(figure: Figure, c: Comparison) -> None:
    traces = np.column_stack([result.traces[:, 0] for result in c.results.values()])
    figure.set_figheight(1.1 + 0.85 * len(c.results))
    ax, step, colour = figure.subplots(), 1.5 * _eeg_height(c, 1), colours(c)
    _lanes(ax, c, traces, step, [colour[name] for name in c.results])
    if c.truth:
        _lanes(ax, c, c.truth.traces[:, [0] * len(c.results)], step, [INK] * len(c.results), 0.45)
    title = f"Every method at {short_name(c.scene.channels[c.excerpt.channels[0]])}"
    _frame(ax, c, [*map(label, c.results)], step, title)


def _time(c: Comparison) -> np.ndarray:
    return c.scene.start + np.arange(c.excerpt.span.start, c.excerpt.span.stop) / c.scene.sfreq


def _eeg_height(c: Comparison, count: int) -> float:
    """µV: a lane for the EEG of the excerpt's first channels, and for most of what is left after cleaning."""
    pieces = c.scene.baseline.quiet or [c.excerpt.span]
    power = channel_power(c.scene.before[:, c.excerpt.channels[:count]], pieces)
    left = np.quantile(np.abs(c.featured.traces[:, :count]), 0.85)
    return float(max(LANE_RMS * np.sqrt(np.quantile(power, 0.75)), 2 * left))


def _lanes(
    ax: Axes, c: Comparison, traces: np.ndarray, step: float, colour: Sequence[str], width: float = 0.7
) -> None:
    """Each trace is cut off at the edges of its lane."""
    for k, trace in enumerate(traces.T):
        (line,) = ax.plot(_time(c), trace - k * step, color=colour[k], lw=width)
        line.set_clip_path(
            Rectangle((0, -(k + 0.49) * step), 1, 0.98 * step, transform=ax.get_yaxis_transform())
        )


def _frame(ax: Axes, c: Comparison, names: Sequence[str], step: float, title: str) -> None:
    """Names the lanes, marks the artifacts and draws the scale bar."""
    levels = -step * np.arange(len(names))
    ax.set_yticks(levels, names)
    ax.set(title=title, ylim=(levels[-1] - 0.7 * step, 0.7 * step))
    ax.tick_params(axis="y", length=0, labelcolor=INK)
    ax.spines["left"].set_visible(False)
    _shade(ax, c, c.excerpt.span)
    decade = 10 ** np.floor(np.log10(step))
    size = max(m * decade for m in (0.5, 1, 2, 5) if m * decade <= step)
    beside = ax.get_yaxis_transform()
    ax.plot([1.015, 1.015], [-size / 2, size / 2], color=INK, lw=1.6, transform=beside, clip_on=False)
    ax.text(1.025, 0, f"{size:g} µV", color=QUIET, va="center", transform=beside)


def _shade(ax: Axes, c: Comparison, span: slice) -> None:
    """Mark the artifacts within `span`, and make it the time axis."""
    sfreq, start = c.scene.sfreq, c.scene.start + span.start / c.scene.sfreq
    found = [(start + s.start / sfreq, (s.stop - s.start) / sfreq) for s in spans_of(c.scene.artifacts[span])]
    ax.broken_barh(found, (0, 1), transform=ax.get_xaxis_transform(), color=SHADE, lw=0, zorder=0)
    ax.set(xlabel="Seconds", xlim=(start, start + (span.stop - span.start) / sfreq))
