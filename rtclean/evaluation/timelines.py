"""The figures of a comparison that have a time axis. Each public function yields its panels."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.patches import Rectangle
from matplotlib.ticker import NullLocator

from rtclean.evaluation import measures
from rtclean.evaluation.advice import UNCLEANED
from rtclean.evaluation.comparison import Comparison
from rtclean.evaluation.drawing import GREY, INK, ORANGE, new_axes
from rtclean.evaluation.figures import DASHED, colours
from rtclean.evaluation.names import short_names
from rtclean.evaluation.spans import spans_of

PALE_ORANGE = "#efc9ab"
SHADE = "#fdf3d7"  # behind artifacts
LANE_RMS = 10.0  # the height of a trace's lane, in units of the EEG's RMS


def overview(c: Comparison) -> Iterator[Axes]:
    """The whole stretch: when the artifacts are, and how each method does in every one of them."""
    scene = c.scene
    ax = new_axes(f"The {c.label(UNCLEANED)} signal", 2.5)
    size = max(round(scene.sfreq / 8), len(scene.before) // 1500)  # samples for each point
    n_points = len(scene.before) // size
    rms = np.sqrt(np.mean(scene.before[: n_points * size].reshape(n_points, -1) ** 2, axis=1))
    ax.plot(scene.start + (np.arange(n_points) + 0.5) * size / scene.sfreq, rms, color=ORANGE, lw=0.7)
    ax.set(ylabel="RMS, µV", ylim=(0, 1.3 * np.quantile(rms, 0.99) + 1e-9))
    yield _whole_time_axis(ax, c)

    if scene.during:
        ax = new_axes(f"{'Error' if c.truth else 'Estimated error'} in each artifact", 2.5)
        times = [np.mean(_limits(c, piece)) for piece in scene.during]
        marker_size = 4.0 if len(times) < 60 else 2.2
        for method, colour in colours(c).items():
            errors = np.maximum(c.results[method].evidence.errors, 0.1)
            (dots,) = ax.semilogy(times, errors, "o", color=colour, ms=marker_size, mew=0)
            if method == UNCLEANED:  # rings, which still show around the dot of a method that did nothing
                dots.set(markersize=1.8 * marker_size, markerfacecolor="none", markeredgewidth=0.8)
        ax.axhline(1, color=INK, lw=0.9, ls=DASHED)
        ax.set_ylabel("× the EEG's RMS")
        low, high = ax.get_ylim()
        ax.set_yticks(np.outer(10.0 ** np.arange(-1, 9), (1, 3) if high < 100 else (1,)).ravel())
        ax.set_ylim(low, high)
        ax.yaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())
        yield _whole_time_axis(ax, c)


def channel_traces(c: Comparison) -> Iterator[Axes]:
    """Several channels, before and after the featured method."""
    order = np.argsort(c.excerpt.channels)
    names = [_name(c, channel) for channel in sorted(c.excerpt.channels)]
    before = c.raw.traces[:, order]
    fine = _lane_height(c, len(names))
    # Before cleaning, the largest artifacts may reach into the next lane.
    coarse = max(fine, 1.5 * float(np.quantile(np.abs(before), 0.997, axis=0).max()))
    inches = 1.2 + 0.45 * len(names)
    ax = new_axes("Before", inches, names=names)
    ax.plot(_times(c), before - coarse * np.arange(len(names)), color=ORANGE, lw=0.6)
    yield _label_lanes(ax, c, names, coarse)

    title = f"After {c.featured.method}"
    if coarse >= 10 * fine:
        title += f", enlarged {coarse / fine:.0f} times"
    elif coarse > 1.05 * fine:
        title += f", enlarged {coarse / fine:.1f} times"
    ax = new_axes(title, inches, names=names)
    for lane, channel in enumerate(order):
        _plot_in_lane(ax, c, c.raw.traces[:, channel], lane, fine, color=PALE_ORANGE, lw=0.6)
        colour = colours(c)[c.featured.method]
        _plot_in_lane(ax, c, c.featured.traces[:, channel], lane, fine, color=colour, lw=0.6)
    yield _label_lanes(ax, c, names, fine)


def method_traces(c: Comparison) -> Iterator[Axes]:
    """The most affected channel, after each method."""
    height = 1.5 * _lane_height(c, 1)
    for method, colour in colours(c).items():
        ax = new_axes(f"{_name(c, c.excerpt.channels[0])}, {c.label(method)}", 1.8, names=[" "])
        _plot_in_lane(ax, c, c.results[method].traces[:, 0], 0, height, color=colour, lw=0.6)
        if c.truth:
            _plot_in_lane(ax, c, c.truth.traces[:, 0], 0, height, color=INK, lw=0.4)
        yield _label_lanes(ax, c, [""], height)


def spectrograms(c: Comparison) -> Iterator[Axes]:
    sfreq = c.scene.sfreq
    signals = {
        f"Before, at {_name(c, c.excerpt.long_channel)}": c.raw.long_trace,
        f"After {c.featured.method}": c.featured.long_trace,
        "Removed": c.raw.long_trace - c.featured.long_trace,
    }
    levels = [measures.spectrogram(x, sfreq) for x in signals.values()]
    bottom, top = np.quantile(levels[0], (0.1, 0.998))
    scale = Normalize(top - np.clip(top - bottom, 40, 70), top)  # dB
    start, stop = _limits(c, c.excerpt.long_span)
    freqs = measures.frequencies(sfreq)
    extent = (start + 0.5, stop - 0.5, freqs[0] - 0.5, freqs[-1] + 0.5)
    for title, level in zip(signals, levels, strict=True):
        ax = new_axes(title, 2.4)
        image = ax.imshow(level, "magma", scale, aspect="auto", origin="lower", extent=extent)
        _hatch_unjudged(ax, c, c.excerpt.long_span)
        ax.set(xlabel="Seconds", ylabel="Hz", xlim=extent[:2])
        ax.figure.colorbar(image, ax=ax, label="dB over 1 µV²/Hz", fraction=0.1, pad=0.02)
        yield ax


def _name(c: Comparison, channel: int) -> str:
    return short_names(c.scene.channels)[c.scene.channels[channel]]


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


def _label_lanes(ax: Axes, c: Comparison, names: Sequence[str], height: float) -> Axes:
    """Name the lanes, and add the time axis and a scale bar."""
    levels = -height * np.arange(len(names))
    ax.set_yticks(levels, names)
    ax.set_ylim(levels[-1] - 0.6 * height, 0.6 * height)
    ax.tick_params(axis="y", length=0, labelcolor=INK)
    ax.spines["left"].set_visible(False)
    _time_axis(ax, c, c.excerpt.span)
    decade = 10 ** np.floor(np.log10(height))
    size = max(step * decade for step in (0.5, 1, 2, 5) if step * decade <= height)
    beside = ax.get_yaxis_transform()
    ax.plot([1.015, 1.015], [-size / 2, size / 2], color=INK, lw=1.6, transform=beside, clip_on=False)
    ax.text(1.03, 0, f"{size:g} µV", color=GREY, va="center", rotation=90, transform=beside)
    return ax


def _whole_time_axis(ax: Axes, c: Comparison) -> Axes:
    """With a box around the excerpt."""
    _time_axis(ax, c, slice(0, len(c.scene.before)))
    ax.axvspan(*_limits(c, c.excerpt.span), fill=False, ec=INK, zorder=4)
    return ax


def _time_axis(ax: Axes, c: Comparison, span: slice) -> None:
    """Make `span` the x axis, and mark its artifacts and what was not judged."""
    found = _stretches(c, c.scene.artifacts & c.scene.scored, span)
    ax.broken_barh(found, (0, 1), transform=ax.get_xaxis_transform(), color=SHADE, lw=0, zorder=0)
    _hatch_unjudged(ax, c, span)
    ax.set(xlabel="Seconds", xlim=_limits(c, span))


def _hatch_unjudged(ax: Axes, c: Comparison, span: slice) -> None:
    ax.broken_barh(
        _stretches(c, ~c.scene.scored, span),
        (0, 1),
        transform=ax.get_xaxis_transform(),
        facecolor="none",
        edgecolor="#9aa3b0",
        hatch="///",
        lw=0,
        zorder=3,
    )


def _stretches(c: Comparison, mask: np.ndarray, span: slice) -> list[tuple[float, float]]:
    """The start and the length, in seconds, of each true stretch of `mask` within `span`."""
    start, _ = _limits(c, span)
    sfreq = c.scene.sfreq
    return [(start + s.start / sfreq, (s.stop - s.start) / sfreq) for s in spans_of(mask[span])]
