"""What the figures share: their style and the way into the page."""

import io
import re
import warnings
from base64 import b64encode
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

WIDTH = 11.0  # inches
RAW, PALE, INK, QUIET, SHADE = "#dd8a4e", "#efc9ab", "#1b2330", "#5d6878", "#fdf3d7"
COLOURS = ("#0b57b0", "#12946f", "#a8489c", "#4aa8d8", "#8a7a12", "#c0392b", "#5b4bc4", "#66737f")
DASHED = (0, (3, 2))
PLAIN = FuncFormatter(lambda value, _: f"{value:g}")
TINT_DB = 30.0  # the strongest colour of a table's cell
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

Drawing = Callable[[Figure, Any], None]  # sets the figure's height too


def short_name(channel: str) -> str:
    """Without a prefix, EDF's padding of dots, or a control character, which would blank an SVG image."""
    name = re.sub(r"^EEG[ .](?=[A-Za-z])", "", channel.rstrip(".")) or channel
    return "".join(c if c.isprintable() else "?" for c in name)[:24]


def tint(db: float) -> str:
    """The style of a table's cell: red above zero and blue below, as on the scalp maps."""
    return f"background:{to_hex(matplotlib.colormaps['RdBu_r'](0.5 + 0.3 * min(max(db / TINT_DB, -1), 1)))}"


def as_address(draw: Drawing, subject: Any) -> str:
    """The figure as a data: address of an SVG image, which a browser can save for a slide."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        figure, svg = Figure((WIDTH, 3), layout="constrained"), io.BytesIO()
        draw(figure, subject)
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "data:image/svg+xml;base64," + b64encode(svg.getvalue()).decode()
