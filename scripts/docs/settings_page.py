"""Writes the tables of docs/settings.md from the settings models. The text above them is kept.

python -m scripts.docs.settings_page
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from rtclean.channels.roles import ChannelSettings
from rtclean.settings import STAGES, CleaningSettings, ServiceSettings, stage_settings
from rtclean.sources.settings import SourceSettings

PAGE = Path(__file__).resolve().parents[2] / "docs" / "settings.md"
MARK = "<!-- The rest is written by scripts/docs/settings_page.py. -->\n"
BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def choices(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in choices(part)]


def allowed(field: FieldInfo) -> str:
    limits = [
        f"{sign} {getattr(rule, name):g}"
        for rule in field.metadata
        for name, sign in BOUNDS.items()
        if hasattr(rule, name)
    ]
    return ", ".join([*limits, *(f"`{choice}`" for choice in choices(field.annotation))])


def table(title: str, fields: dict[str, FieldInfo], flags: bool) -> Iterator[str]:
    yield from ("", title, "", f"| {'Flag' if flags else 'Setting'} | Default | Range | Meaning |")
    yield "|---|---|---|---|"
    for key, field in fields.items():
        default = field.get_default(call_default_factory=True)
        shown = "" if default in (None, (), {}) else f"`{json.dumps(default, default=str)}`"
        name = f"--{key.replace('_', '-')}" if flags else key
        meaning = str(field.description).replace("|", "\\|")
        yield f"| `{name}` | {shown} | {allowed(field)} | {meaning} |"


def tables() -> Iterator[str]:
    layout = ChannelSettings.model_fields
    source = {key: field for key, field in SourceSettings.model_fields.items() if key not in layout}
    yield from table("## Channels", layout, flags=True)
    yield from table("## Source", source, flags=True)
    yield from table("## Cleaning", CleaningSettings.model_fields, flags=True)
    yield from table("## Service", ServiceSettings.model_fields, flags=True)
    models: dict[str, type[BaseModel]] = {name: stage_settings(name) for name in STAGES}
    bare = ", ".join(f"`{name}`" for name, model in models.items() if not model.model_fields)
    yield from ("", "## Stages", "", f"Times are in seconds and frequencies in Hz. No settings: {bare}.")
    for name, model in models.items():
        if model.model_fields:
            yield from table(f"### {name}", model.model_fields, flags=False)


def page() -> str:
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + "\n".join(tables()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
