"""The bars, spectra, spectrograms and scalp maps of the page."""

from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter, NullLocator, PercentFormatter

from rtclean.evaluation import measures
from rtclean.evaluation.advice import MOST_HARM, UNCLEANED
from rtclean.evaluation.comparison import Comparison
from rtclean.evaluation.drawing import COLOURS, DASHED, INK, PLAIN, QUIET, RAW, short_name
from rtclean.evaluation.scalp import head, placed
from rtclean.evaluation.tables import label

HEADS_PER_ROW = 4
LEAST_RATIO = 0.01  # smaller ones are drawn as this
RANGE_DB = 40.0, 70.0  # of the spectrograms' colours


class Panel(NamedTuple):
    key: str  # of `Scores`
    title: str
    form: str
    meaning: str  # of the line that the bars are to be compared with
    line: float
    ratio: bool = False  # on a log axis, with the bars starting from 1


def colours(c: Comparison) -> dict[str, str]:
    return dict(zip(list(c.results)[1:], cycle(COLOURS))) | {UNCLEANED: RAW}


def panels(c: Comparison) -> list[Panel]:
    """Those that this recording can fill."""
    error = ("error", "Error in artifacts") if c.truth else ("estimated_error", "Estimated error")
    found = [
        Panel("power_ratio", "Power ratio in artifacts", "{:,.2f}", "ideal", 1, ratio=True),
        Panel(*error, "{:,.2f}", "writing zeros", 1, ratio=True),
        Panel("harm", "Change to clean signal", "{:.1%}", "limit", MOST_HARM),
    ]
    if c.task and c.task["decoder"]:
        luck = c.task["luck_percent"]
        found.append(Panel("accuracy_percent", "Decoder accuracy", "{:.1f}%", "beats guessing", luck))
        found.append(Panel("auc", "P300 AUC", "{:.3f}", "beats guessing", luck / 100))
    return [panel for panel in found if getattr(c.results[UNCLEANED].scores, panel.key) is not None]


def bars(figure: Figure, c: Comparison) -> None:
    names, colour, shown = [*map(label, c.results)], [*map(colours(c).get, c.results)], panels(c)
    figure.set_figheight(1.1 + 0.36 * len(names))
    axes = figure.subplots(1, len(shown), sharey=True, squeeze=False, gridspec_kw={"wspace": 0.08})[0]
    for ax, panel in zip(axes, shown, strict=True):
        values = np.array([getattr(result.scores, panel.key) for result in c.results.values()])
        line = panel.line
        if panel.ratio:
            ends = np.maximum(values, LEAST_RATIO)
            ax.barh(names, ends - 1, 0.66, left=1, color=colour)
            low, high = min(0.3, ends.min() / 1.5), max(3, ends.max())
            ax.set(xscale="log", xlim=(low, high * (high / low) ** 0.3))
            steps = (1, 3) if high / low < 100 else (1,)
            ticks = [m * 10.0**e for e in range(-2, 9) for m in steps if low <= m * 10.0**e <= high * 1.5]
            ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            ax.xaxis.set_minor_locator(NullLocator())
            ends = np.maximum(ends, 1)
        else:
            ends, full = values, 100 if panel.key == "accuracy_percent" else 1
            ax.barh(names, values, 0.66, color=colour)
            top = max(*values, line) if panel.key == "harm" else full
            ax.set_xlim(0, 1.3 * top)
            ax.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])  # whole percentages
            ax.set_xticks([tick for tick in ax.get_xticks() if tick <= 1.1 * top])
            ax.xaxis.set_major_formatter(PLAIN if panel.key == "auc" else PercentFormatter(full, 0))
        for row, (value, end) in enumerate(zip(values, ends, strict=True)):
            box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
            words = panel.form.format(value)
            ax.annotate(words, (end, row), (4, 0), textcoords="offset points", va="center", bbox=box)
        ax.plot([line, line], [-0.55, len(names)], color=INK, lw=0.9, ls=DASHED, zorder=1.5)
        ax.annotate(panel.meaning, (line, -0.6), ha="center", va="bottom", color=QUIET, size=9)
        ax.set(title=panel.title, ylim=(len(names) - 0.45, -1.2))
        ax.spines["left"].set_visible(False)
        ax.tick_params(axis="y", length=0, labelcolor=INK)


def spectrograms(figure: Figure, c: Comparison) -> None:
    before, after, sfreq = c.results[UNCLEANED].long_trace, c.featured.long_trace, c.scene.sfreq
    name, freqs = short_name(c.scene.channels[c.excerpt.long_channel]), measures.frequencies(sfreq)
    signals = {f"Before, at {name}": before, f"After {c.featured.method}": after, "Removed": before - after}
    levels = [measures.spectrogram(x, sfreq) for x in signals.values()]
    top = float(np.quantile(levels[0], 0.998))
    scale = Normalize(top - np.clip(top - np.quantile(levels[0], 0.1), *RANGE_DB), top)
    start = c.scene.start + c.excerpt.long_span.start / sfreq
    extent = start + 0.5, start + len(before) / sfreq - 0.5, freqs[0] - 0.5, freqs[-1] + 0.5
    figure.set_figheight(6.2)
    axes = figure.subplots(3, sharex=True)
    for ax, title, level in zip(axes, signals, levels, strict=True):
        image = ax.imshow(level, "magma", scale, aspect="auto", origin="lower", extent=extent)
        ax.set(title=title, ylabel="Hz")
    axes[-1].set_xlabel("Seconds")
    figure.colorbar(image, ax=axes, label="dB over 1 µV²/Hz", aspect=35, pad=0.015)


def responses(figure: Figure, c: Comparison) -> None:
    """At the channels where the featured method's P300 is largest."""
    figure.set_figheight(2.9)
    sizes = np.square(np.asarray(c.featured.response)).mean(axis=0)
    channels, colour = np.sort(np.argsort(-sizes)[:3]), colours(c)
    axes = figure.subplots(1, len(channels), sharey=True, squeeze=False)[0]
    for ax, channel in zip(axes, channels, strict=True):
        for name, result in c.results.items():
            wave = np.asarray(result.response)[:, channel]
            time, width = 1000 * np.arange(len(wave)) / c.scene.sfreq, 3 if name == UNCLEANED else 1.3
            ax.plot(time, wave, color=colour[name], lw=width, label=label(name))
        ax.axhline(0, color=QUIET, lw=0.6, zorder=1)
        ax.set(title=short_name(c.scene.channels[channel]), xlabel="ms after the flash", xlim=(0, time[-1]))
    axes[0].set_ylabel("µV")
    figure.legend(handles=axes[0].lines[:-1], loc="outside right center")


def scalp_maps(figure: Figure, c: Comparison) -> None:
    channels = c.scene.channels
    excess = np.array([list((r.scores.channel_excess_db or {}).values()) for r in c.results.values()])
    top = max(3.0, float(np.ceil(np.abs(excess[0]).max())))
    scale = ScalarMappable(Normalize(-top, top), "RdBu_r")
    if placed(channels).any():
        rows = -(-len(excess) // HEADS_PER_ROW)
        figure.set_figheight(rows * 2.8)
        axes = list(figure.subplots(rows, -(-len(excess) // rows), squeeze=False).flat)
        for ax in axes:
            ax.set_axis_off()
        for ax, method, values in zip(axes, c.results, excess, strict=False):
            head(ax, channels, values, scale)
            ax.set_title(label(method), loc="center")
    else:
        figure.set_figheight(1.9 + 0.35 * len(excess))
        axes, names = [figure.subplots()], [short_name(name) for name in channels]
        axes[0].imshow(scale.to_rgba(excess), aspect="auto", interpolation="none")
        every = -(-len(names) // 48)
        axes[0].set_xticks(
            range(0, len(names), every), names[::every], rotation=90 * (len("".join(names)) > 80)
        )
        axes[0].set_yticks(range(len(excess)), [*map(label, c.results)])
    figure.colorbar(scale, ax=axes, label="Power ratio, dB", shrink=0.85, aspect=25)


def spectra(figure: Figure, c: Comparison) -> None:
    figure.set_figheight(3.7)
    freqs, colour, raw = measures.frequencies(c.scene.sfreq), colours(c), c.results[UNCLEANED]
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
            handles += ax.plot(freqs, ideal, color=INK, lw=1.2, ls=DASHED, label=name)
        ax.set(title=title, xscale="log", yscale="log", xlabel="Hz", xlim=(freqs[0], freqs[-1]))
        ax.set_xticks([tick for tick in (1, 2, 5, 10, 20, 50, 100) if tick <= freqs[-1]])
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(PLAIN)
            axis.set_minor_formatter(NullFormatter())
        ax.grid(color="#e8ebef", lw=0.7)
    axes[0].set_ylabel("µV²/Hz")
    figure.legend(handles=handles, loc="outside right center")
