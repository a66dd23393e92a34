"""Values of the channels, drawn on a head."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Circle
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from rtclean.channels.positions import positions
from rtclean.evaluation.drawing import INK, short_name

REACH = 0.3  # of the head's radius; further from every electrode the map fades, since nothing is known there
MOST_NAMED = 21


def placed(channels: list[str]) -> np.ndarray:
    """Which channels go on a head: none, unless most of their names give a position."""
    known = ~np.isnan(positions(channels)[:, 0])
    return known & (known.mean() >= 0.5)


def _flattened(places: np.ndarray) -> np.ndarray:
    """(n, 3) -> (n, 2), seen from above with the nose up and the ears at radius 1."""
    radius = np.arccos(places[:, 2].clip(-1, 1)) / (np.pi / 2)
    return places[:, :2] * (radius / (np.hypot(places[:, 0], places[:, 1]) + 1e-12))[:, None]


def head(
    ax: Axes, channels: list[str], values: np.ndarray, scale: ScalarMappable, named: bool = True
) -> None:
    """Of the channels that are `placed`, which must be one or more."""
    known = placed(channels)
    points, values = _flattened(positions(channels)[known]), values[known]
    names = [short_name(name) for name, shown in zip(channels, known, strict=True) if shown]
    ax.set_axis_off()
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 80)] * 2), axis=-1).reshape(-1, 2)
    # The smoothing lets two names share a place, as T3 and T7 do.
    field = RBFInterpolator(points, values, kernel="linear", degree=0, smoothing=1e-6)(grid)
    image = scale.to_rgba(field)
    image[:, 3] = np.clip(4 * (1.25 - cdist(grid, points).min(axis=1) / REACH), 0, 1)
    outline = ax.add_patch(Circle((0, 0), 1, fill=False, ec=INK, lw=1.2))
    drawn = ax.imshow(
        image.reshape(80, 80, 4), extent=(-1, 1, -1, 1), origin="lower", interpolation="bilinear"
    )
    drawn.set_clip_path(outline)
    ax.plot([-0.13, 0, 0.13], [0.992, 1.13, 0.992], color=INK, lw=1.2)
    turn = np.linspace(-np.pi / 2, np.pi / 2, 12)
    for side in (-1, 1):
        ax.plot(side * (0.985 + 0.09 * np.cos(turn)), 0.17 * np.sin(turn), color=INK, lw=1.2)
    for (x, y), value, name in zip(points, values, names, strict=True):
        colour = "white" if abs(value) > 0.64 * scale.get_clim()[1] else INK
        if named and len(names) <= MOST_NAMED:
            inwards = min(1.0, 0.86 / (np.hypot(x, y) + 1e-9))  # or a name at the rim would be half outside
            ax.text(x * inwards, y * inwards, name, size=7, color=colour, ha="center", va="center")
        else:
            ax.plot(x, y, ".", color=colour, ms=2)
    ax.set(xlim=(-1.15, 1.15), ylim=(-1.08, 1.16))
