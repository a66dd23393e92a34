"""The page on which an operator reviews the components of an ICA calibration."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from scipy import ndimage, signal

from rtclean.evaluation.drawing import COLOURS, INK, ORANGE, draw_head, placed, short_name
from rtclean.evaluation.markup import templates
from rtclean.evaluation.paragraph import Run, methods_paragraph
from rtclean.methods.ica.calibration import IcaCalibration, StoredComponent

KICKER = "rtclean ICA review"
SHOWN_S = 20.0


def render(calibration: IcaCalibration, x: np.ndarray, file: str, command: str, run: Run) -> str:
    """`x` is the recording as the fit saw it: (samples, channels) in µV, with the references last.

    `run` is the calibration's own pass over that recording.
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
        command=command,
        draw=_draw,
        shown_s=SHOWN_S,
        paragraph=methods_paragraph([[run]], closing),
    )


def _draw(figure: Figure, component: StoredComponent, calibration: IcaCalibration, x: np.ndarray) -> None:
    sfreq = calibration.sfreq
    mixing = np.array(component.mixing)
    channel = int(np.abs(mixing).argmax())
    # ICA leaves the sign and the size open. These make the component look as it does in that channel.
    course = (x @ component.unmixing) * mixing[channel]
    course -= np.median(course)
    weights = mixing / (mixing[channel] or 1)

    # The axes are placed by hand, because a layout engine is slow and a page may have 64 of these figures.
    figure.set_layout_engine("none")
    figure.set_figheight(2.3)
    if placed(calibration.eeg):
        scale = ScalarMappable(Normalize(-1, 1), "RdBu_r")
        draw_head(figure.add_axes((0, 0.08, 0.17, 0.84)), calibration.eeg, weights, scale, named=False)
    else:
        bars = figure.add_axes((0.095, 0.12, 0.085, 0.78))
        largest = np.sort(np.argsort(-np.abs(weights))[:8])
        bars.barh(range(len(largest)), weights[largest], color=COLOURS[0])
        bars.set_yticks(range(len(largest)), [short_name(calibration.eeg[i])[-14:] for i in largest], size=8)
        bars.set(xlim=(-1, 1), xticks=[-1, 0, 1], ylim=(len(largest) - 0.5, -0.5))

    size = min(len(course), round(SHOWN_S * sfreq))
    settled = min(round(2 * sfreq), len(course) - size)  # the prefilter rings at first
    peak = settled + ndimage.uniform_filter1d(course[settled:] ** 2, round(sfreq)).argmax()
    shown = np.arange(size) + np.clip(peak - size // 2, settled, len(course) - size)
    time = shown / sfreq
    name = short_name(calibration.eeg[channel])
    upper = _add_axes(figure, (0.235, 0.62, 0.53, 0.28), f"The component at {name}, µV")
    upper.plot(time, course[shown], color=INK, lw=0.5)
    upper.set(xlim=(time[0], time[-1]), xticks=[])

    trace = x[shown, channel] - np.median(x[:, channel])
    lower = _add_axes(figure, (0.235, 0.12, 0.53, 0.38), f"{name} with it (orange) and without it (blue), µV")
    lower.plot(time, trace, color=ORANGE, lw=0.5)
    lower.plot(time, trace - course[shown], color=COLOURS[0], lw=0.5)
    lower.set(xlim=(time[0], time[-1]))
    lower.xaxis.set_major_formatter("{x:g} s")

    freqs, density = signal.welch(course, sfreq, nperseg=round(2 * sfreq))
    band = (freqs >= 1) & (freqs <= min(100, 0.45 * sfreq))
    spectrum = _add_axes(figure, (0.825, 0.2, 0.165, 0.7), "Spectrum, dB")
    spectrum.semilogx(freqs[band], 10 * np.log10(density[band] + 1e-30), color=INK, lw=1)
    spectrum.set_xticks([tick for tick in (1, 3, 10, 30, 100) if tick <= freqs[band][-1]])
    spectrum.xaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())
    spectrum.set_xlabel("Hz", labelpad=0)


def _add_axes(figure: Figure, box: tuple[float, float, float, float], title: str) -> Axes:
    ax = figure.add_axes(box)
    ax.set_title(title, size=9.5, weight="normal", y=1, pad=3)
    ax.tick_params(labelsize=8.5)
    return ax
