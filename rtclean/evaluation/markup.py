"""Fills the templates. Each page is one HTML file with no script, and fetches nothing."""

import re
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from rtclean.channels.names import listing
from rtclean.evaluation import drawing
from rtclean.text import counted


def formatted(value: Any, spec: str) -> str:
    """With a dash for a missing value."""
    return "–" if value is None else format(value, spec)


def with_titles(rows: Markup, headings: Markup) -> Markup:
    """Gives each <td> its column's title, for when a row is shown as a card. Both are escaped already."""
    titles = re.findall(r"<th.*?</th>", str(headings).replace("<small>", ", "), re.DOTALL)
    starts = [f'<td data-title="{escape(Markup(title).striptags())}"' for title in titles]
    titled = []
    for row in str(rows).split("</tr>"):
        first, *cells = row.split("<td")
        own = starts[first.count("<th") :]
        titled.append(first + "".join(start + cell for start, cell in zip(own, cells, strict=False)))
        titled[-1] += "".join(f"<td{cell}" for cell in cells[len(own) :])
    return Markup("</tr>".join(titled))


templates = Environment(
    loader=PackageLoader("rtclean.evaluation"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
templates.filters.update(fmt=formatted, counted=counted, listing=listing, with_titles=with_titles)
templates.globals.update(drawing=drawing)
