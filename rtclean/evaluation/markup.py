"""The parts of a page: one HTML file with no script, which fetches nothing.

Functions here return markup, and escape every argument but those named `parts`.
"""

from collections.abc import Iterable, Mapping
from html import escape
from importlib.resources import files
from typing import Any

from rtclean.evaluation.drawing import Drawing, as_address

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def document(kicker: str, title: str, facts: str, *parts: str) -> str:
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    return f"""<!doctype html>
<html lang="en">
<head>
<meta name="generator" content="{escape(kicker)}">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
{text("title", title)}
<style>{style}</style>
</head>
<body>
<header>{text("p", kicker, "kicker")}{text("h1", title)}{text("p", facts, "quiet")}</header>
{"".join(parts)}
</body>
</html>
"""


def text(tag: str, words: str, kind: str = "") -> str:
    return f"<{tag}{f' class={kind}' * bool(kind)}>{escape(words)}</{tag}>"


def section(title: str, *parts: str) -> str:
    return f"<section>{text('h2', title)}{''.join(parts)}</section>\n"


def figure(draw: Drawing, subject: Any, caption: str) -> str:
    image = f'<img src="{as_address(draw, subject)}" alt="{escape(caption)}">'
    return f"<figure>{image}{text('figcaption', caption)}</figure>"


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(text('li', item) for item in items)}</ul>"


def terms(meanings: Mapping[str, str]) -> str:
    return f"<dl class=terms>{''.join(text('dt', a) + text('dd', b) for a, b in meanings.items())}</dl>"


def table(headings: Iterable[tuple[str, str]], parts: Iterable[str], kind: str = "scores") -> str:
    """Each heading has a line to go under it, and `parts` are the rows."""
    head = "".join(f"<th>{escape(title)}{text('small', unit)}</th>" for title, unit in headings)
    return f"<div class=wide><table class={kind}><thead><tr>{head}</tr></thead>{''.join(parts)}</table></div>"
