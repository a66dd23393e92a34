"""What the figures share: their style, the map of a head, and the way into a page.

A figure is a row of small panels, each an image of its own. They stand side by side on a screen or on paper,
and below each other on a phone, so that their text never has to shrink.
"""

import io
import warnings
from base64 import b64encode
from collections.abc import Callable, Iterable, Sequence
from textwrap import fill
from typing import Any, NamedTuple, cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Circle
from matplotlib.textpath import text_to_path
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from rtclean.channels.positions import positions
from rtclean.evaluation.names import short_names

ORANGE = "#dd8a4e"  # the uncleaned signal
INK = "#1b2330"
GREY = "#5d6878"
COLOURS = ("#0b57b0", "#12946f", "#a8489c", "#4aa8d8", "#8a7a12", "#c0392b", "#5b4bc4", "#66737f")
ROW_INCHES = 10.0  # the width of a full row of panels
REACH = 0.3  # of the head's radius; further from every electrode the map fades, since nothing is known there
MAX_NAMED = 21  # with more electrodes, a head shows dots in place of names
STYLE: dict[Any, Any] = {
    "font.size": 11,
    "font.family": "sans-serif",
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "text.parse_math": False,  # a channel's name may hold dollar signs
    "text.usetex": False,
    "text.color": INK,
    "figure.autolayout": False,  # whatever the user's matplotlibrc says
    "figure.constrained_layout.use": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "rtclean",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#b9c0ca",
    "axes.labelcolor": GREY,
    "axes.titlesize": 11.5,
    "axes.titley": 1.0,  # or matplotlib would measure the axes to place each title
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "legend.frameon": False,
    "legend.fontsize": 10,
}


class Panel(NamedTuple):
    url: str  # a data: URL, which a browser can save
    per_row: int  # how many of its size fill a row
    title: str


def new_axes(title: str, height: float, per_row: int = 2, names: Sequence[str] = ()) -> Axes:
    """The axes of a new panel, `height` inches high. There is room on the left for `names` or for numbers.

    The margins are set by hand, because a layout engine would take as long as the drawing does.
    """
    figure = new_figure(height, per_row)
    width = figure.get_figwidth()
    lines = [line for name in names for line in name.splitlines()]
    points = [text_to_path.get_text_width_height_descent(line, FontProperties(), False)[0] for line in lines]
    left = 0.15 + 1.1 * max(points) / 72 if points else 0.8  # a browser's font may be a little wider
    title = fill(title, round(9 * width))
    top = 0.15 + 0.2 * len(title.splitlines())
    ax = figure.add_axes((left / width, 0.5 / height, 1 - (left + 0.35) / width, 1 - (top + 0.5) / height))
    ax.set_title(title, x=(0.05 - left) / (width - left - 0.35))  # from the panel's edge
    return ax


def new_figure(height: float, per_row: int) -> Figure:
    """An empty panel, in which axes can be placed."""
    return Figure(figsize=(ROW_INCHES / per_row, height))


def panels_of(draw: Callable[..., Iterable[Axes]], *arguments: Any) -> list[Panel]:
    """`draw(*arguments)` yields the first axes of each panel, once that panel is finished."""
    panels = []
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        for ax in draw(*arguments):
            figure = cast(Figure, ax.figure)
            svg = io.BytesIO()
            # Figure.savefig would draw everything twice.
            canvas = FigureCanvasSVG(figure)
            canvas.print_svg(svg, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
            url = "data:image/svg+xml;base64," + b64encode(svg.getvalue()).decode()
            panels.append(Panel(url, round(ROW_INCHES / figure.get_figwidth()), ax.get_title("left")))
    return panels


def tint(db: float) -> str:
    """The colour of a table's cell: red above zero and blue below, as on a head, and strongest at 30 dB."""
    return to_hex(matplotlib.colormaps["RdBu_r"](0.5 + 0.3 * np.clip(db / 30, -1, 1)))


def placed(channels: list[str]) -> list[str]:
    """The channels to draw on a head. There are none unless half of the names give a position."""
    known = ~np.isnan(positions(channels)[:, 0])
    return [channels[i] for i in np.flatnonzero(known)] if known.mean() >= 0.5 else []


def draw_head(
    ax: Axes, channels: list[str], values: np.ndarray, scale: ScalarMappable, named: bool = True
) -> None:
    """A map of `values`, seen from above with the nose up. At least one channel must be `placed`."""
    names = placed(channels)
    values = values[[channels.index(name) for name in names]]
    xyz = positions(names)
    radius = np.arccos(xyz[:, 2].clip(-1, 1)) / (np.pi / 2)  # 1 at the ears
    points = xyz[:, :2] * (radius / (np.hypot(xyz[:, 0], xyz[:, 1]) + 1e-12))[:, None]

    steps = np.linspace(-1, 1, 80)
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    # The smoothing lets two names share a place, as T3 and T7 do.
    rgba = scale.to_rgba(RBFInterpolator(points, values, kernel="linear", degree=0, smoothing=1e-6)(grid))
    rgba[:, 3] = np.clip(4 * (1.25 - cdist(grid, points).min(axis=1) / REACH), 0, 1)
    image = ax.imshow(
        rgba.reshape(80, 80, 4), extent=(-1, 1, -1, 1), origin="lower", interpolation="bilinear"
    )
    image.set_clip_path(ax.add_patch(Circle((0, 0), 1, fill=False, ec=INK, lw=1.2)))

    ax.plot([-0.13, 0, 0.13], [0.992, 1.13, 0.992], color=INK, lw=1.2)  # the nose
    angles = np.linspace(-np.pi / 2, np.pi / 2, 12)
    for side in (-1, 1):  # the ears
        ax.plot(side * (0.985 + 0.09 * np.cos(angles)), 0.17 * np.sin(angles), color=INK, lw=1.2)
    colours = np.where(np.abs(values) > 0.64 * scale.get_clim()[1], "white", INK)
    if named and len(names) <= MAX_NAMED:
        for (x, y), colour, name in zip(points, colours, short_names(names, 7).values(), strict=True):
            inwards = min(1.0, 0.84 / (np.hypot(x, y) + 1e-9))  # or a name at the rim would be half outside
            ax.text(x * inwards, y * inwards, name, size=10, color=colour, ha="center", va="center")
    else:
        ax.scatter(points[:, 0], points[:, 1], s=3, c=colours.tolist(), lw=0)
    ax.set(xlim=(-1.15, 1.15), ylim=(-1.08, 1.16))
    ax.set_axis_off()
