"""The page on which an operator reviews the components of an ICA calibration."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from scipy import ndimage, signal

from rtclean.evaluation.drawing import COLOURS, INK, ORANGE, draw_head, new_figure, placed
from rtclean.evaluation.markup import templates
from rtclean.evaluation.names import short_names
from rtclean.evaluation.paragraph import Run, methods_paragraph
from rtclean.methods.ica.calibration import IcaCalibration, StoredComponent

KICKER = "rtclean ICA review"
SHOWN_S = 20.0
HEIGHT = 2.5  # inches


def render(calibration: IcaCalibration, x: np.ndarray, file: str, review: str, command: str, run: Run) -> str:
    """`x` is the recording as the fit saw it: (samples, channels) in µV, with the references last.

    `review` says what `command` does. `run` is the calibration's own pass over that recording.
    """
    components = calibration.components()
    closing = (
        f"The model is an independent component analysis by {calibration.algorithm}, and removes "
        f"{len(calibration.artifacts)} of its {len(components)} components."
    )
    if n_reviewed := sum(component.decided_by == "operator" for component in components):
        closing += f" An operator decided on {n_reviewed} of them, and rtclean's rule on any others."
    return templates.get_template("components.html").render(
        kicker=KICKER,
        calibration=calibration,
        x=x,
        file=file,
        review=review,
        command=command,
        draw=_draw,
        shown_s=SHOWN_S,
        paragraph=methods_paragraph([[run]], closing),
    )


def _draw(component: StoredComponent, calibration: IcaCalibration, x: np.ndarray) -> Iterator[Axes]:
    sfreq = calibration.sfreq
    mixing = np.array(component.mixing)
    channel = int(np.abs(mixing).argmax())
    # ICA leaves the sign and the size open. These make the component look as it does in that channel.
    course = (x @ component.unmixing) * mixing[channel]
    course -= np.median(course)
    weights = mixing / (mixing[channel] or 1)
    names = list(short_names(calibration.eeg).values())
    yield _weights(calibration.eeg, names, weights)
    yield _spectrum(course, sfreq)

    size = min(len(course), round(SHOWN_S * sfreq))
    settled = min(round(2 * sfreq), len(course) - size)  # the prefilter rings at first
    peak = settled + ndimage.uniform_filter1d(course[settled:] ** 2, round(sfreq)).argmax()
    shown = np.arange(size) + np.clip(peak - size // 2, settled, len(course) - size)
    time = shown / sfreq
    figure = new_figure(HEIGHT, per_row=2)
    upper = _add_axes(figure, (0.14, 0.62, 0.82, 0.28), f"The component at {names[channel]}, µV")
    upper.plot(time, course[shown], color=INK, lw=0.5)
    upper.set(xlim=(time[0], time[-1]), xticks=[])

    trace = x[shown, channel] - np.median(x[:, channel])
    lower = _add_axes(figure, (0.14, 0.12, 0.82, 0.38), "That channel with it (orange) and without it (blue)")
    lower.plot(time, trace, color=ORANGE, lw=0.5)
    lower.plot(time, trace - course[shown], color=COLOURS[0], lw=0.5)
    lower.set(xlim=(time[0], time[-1]))
    lower.xaxis.set_major_formatter("{x:g} s")
    yield upper


def _weights(ch_names: list[str], names: list[str], weights: np.ndarray) -> Axes:
    """On a head or, where the channels' names give no positions, as bars."""
    figure = new_figure(HEIGHT, per_row=4)
    if placed(ch_names):
        ax = _add_axes(figure, (0.05, 0.05, 0.9, 0.85), "Map")
        draw_head(ax, ch_names, weights, ScalarMappable(Normalize(-1, 1), "RdBu_r"), named=False)
        return ax
    ax = _add_axes(figure, (0.66, 0.12, 0.3, 0.78), "Weights")
    largest = np.sort(np.argsort(-np.abs(weights))[:8])
    ax.barh(range(len(largest)), weights[largest], color=COLOURS[0])
    ax.set_yticks(range(len(largest)), [names[i] for i in largest])
    ax.set(xlim=(-1, 1), xticks=[-1, 0, 1], ylim=(len(largest) - 0.5, -0.5))
    return ax


def _spectrum(course: np.ndarray, sfreq: float) -> Axes:
    freqs, density = signal.welch(course, sfreq, nperseg=round(2 * sfreq))
    band = (freqs >= 1) & (freqs <= min(100, 0.45 * sfreq))
    ax = _add_axes(new_figure(HEIGHT, per_row=4), (0.24, 0.2, 0.7, 0.7), "Spectrum, dB")
    ax.semilogx(freqs[band], 10 * np.log10(density[band] + 1e-30), color=INK, lw=1)
    ax.set_xticks([tick for tick in (1, 3, 10, 30, 100) if tick <= freqs[band][-1]])
    ax.xaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())
    ax.set_xlabel("Hz", labelpad=0)
    return ax


def _add_axes(figure: Figure, box: tuple[float, float, float, float], title: str) -> Axes:
    """Placed by hand, because a layout engine is slow and a page may have 64 components."""
    ax = figure.add_axes(box)
    ax.set_title(title, size=10.5, weight="normal", pad=3)
    ax.tick_params(labelsize=10)
    ax.locator_params(nbins=4)
    return ax
