"""Fills the templates. Each page is one HTML file with no script, and fetches nothing."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from rtclean.channels.names import listing
from rtclean.evaluation.drawing import short_name, svg_url
from rtclean.text import counted


def formatted(value: Any, spec: str) -> str:
    """With a dash for a missing value."""
    return "–" if value is None else format(value, spec)


templates = Environment(
    loader=PackageLoader("rtclean.evaluation"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
templates.filters.update(fmt=formatted, counted=counted, listing=listing, short_name=short_name)
templates.globals.update(svg_url=svg_url)
