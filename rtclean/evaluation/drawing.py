"""What the figures share: their style, each method's colour, and the way into the page."""

import io
import warnings
from base64 import b64encode
from collections.abc import Callable
from itertools import cycle
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from rtclean.evaluation.comparison import Comparison
from rtclean.evaluation.results import UNCLEANED, Result

WIDTH = 11.0  # inches
RAW, INK, QUIET, SHADE = "#dd8a4e", "#1b2330", "#5d6878", "#fdeec6"
COLOURS = ("#0b57b0", "#12946f", "#a8489c", "#4aa8d8", "#8a7a12", "#c0392b", "#5b4bc4", "#66737f")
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
    "axes.labelcolor": QUIET,
    "axes.titlesize": 11.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "xtick.color": QUIET,
    "ytick.color": QUIET,
    "legend.frameon": False,
}

Drawing = Callable[[Figure, Comparison], None]  # sets the figure's height too


def short_name(channel: str) -> str:
    """Without EDF's padding of dots, or a control character, which would blank a whole SVG image."""
    return "".join(c if c.isprintable() else "?" for c in channel.rstrip(".") or channel)[:24]


def colours(comparison: Comparison) -> dict[str, str]:
    return dict(zip(list(comparison.results)[1:], cycle(COLOURS))) | {UNCLEANED: RAW}


def featured(comparison: Comparison) -> Result:
    """The method that is shown in detail: the advised one, or else the first."""
    names = [name for name in comparison.results if name != UNCLEANED] or [UNCLEANED]
    return comparison.results[next((name for name in names if name == comparison.advice.method), names[0])]


def as_address(draw: Drawing, comparison: Comparison) -> str:
    """The figure as a data: address of an SVG image, which a browser can save for a slide."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        figure, svg = Figure((WIDTH, 3), layout="constrained"), io.BytesIO()
        draw(figure, comparison)
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "data:image/svg+xml;base64," + b64encode(svg.getvalue()).decode()
