"""What the figures share: their style, the map of a head, and the way into a page."""

import io
import re
import warnings
from base64 import b64encode
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from rtclean.channels.positions import positions

ORANGE = "#dd8a4e"  # the uncleaned signal
INK = "#1b2330"
GREY = "#5d6878"
COLOURS = ("#0b57b0", "#12946f", "#a8489c", "#4aa8d8", "#8a7a12", "#c0392b", "#5b4bc4", "#66737f")
REACH = 0.3  # of the head's radius; further from every electrode the map fades, since nothing is known there
MAX_NAMED = 21  # with more electrodes, a head shows dots in place of names
STYLE: dict[Any, Any] = {
    "font.size": 10.5,
    "font.family": "sans-serif",
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "text.parse_math": False,  # a channel's name may hold dollar signs
    "text.usetex": False,
    "text.color": INK,
    "svg.fonttype": "none",
    "svg.hashsalt": "rtclean",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#b9c0ca",
    "axes.labelcolor": GREY,
    "axes.titlesize": 11.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "legend.frameon": False,
}


def svg_url(draw: Callable[..., None], *arguments: Any) -> str:
    """Call `draw(figure, *arguments)`, and return the figure as a data: URL, which a browser can save."""
    svg = io.BytesIO()
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        figure = Figure(figsize=(11, 3), layout="constrained")
        draw(figure, *arguments)
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "data:image/svg+xml;base64," + b64encode(svg.getvalue()).decode()


def short_name(channel: str) -> str:
    """Without a prefix, EDF's padding of dots, or a control character, which would blank an SVG image."""
    name = re.sub(r"^EEG[ .](?=[A-Za-z])", "", channel.rstrip(".")) or channel
    return "".join(letter if letter.isprintable() else "?" for letter in name)[:24]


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
    for (x, y), value, name in zip(points, values, names, strict=True):
        colour = "white" if abs(value) > 0.64 * scale.get_clim()[1] else INK
        if named and len(names) <= MAX_NAMED:
            inwards = min(1.0, 0.86 / (np.hypot(x, y) + 1e-9))  # or a name at the rim would be half outside
            ax.text(
                x * inwards, y * inwards, short_name(name), size=7, color=colour, ha="center", va="center"
            )
        else:
            ax.plot(x, y, ".", color=colour, ms=2)
    ax.set(xlim=(-1.15, 1.15), ylim=(-1.08, 1.16))
    ax.set_axis_off()
