"""Writes the tables of docs/settings.md from the settings models. The text above them is kept.

python -m scripts.docs.settings_page
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from rtclean.channels.roles import ChannelSettings
from rtclean.settings import STAGES, CleaningSettings, ServiceSettings, stage_settings
from rtclean.sources.settings import SourceSettings

PAGE = Path(__file__).resolve().parents[2] / "docs" / "settings.md"
MARK = "<!-- The rest is written by scripts/docs/settings_page.py. -->\n"
BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def choices(annotation: Any) -> list[Any]:
    """The values of every Literal in a type."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in choices(part)]


def allowed_values(field: FieldInfo) -> str:
    parts = []
    for constraint in field.metadata:
        for name, sign in BOUNDS.items():
            if hasattr(constraint, name):
                parts.append(f"{sign} {getattr(constraint, name):g}")
    parts += [f"`{choice}`" for choice in choices(field.annotation)]
    return ", ".join(parts)


def default_value(field: FieldInfo) -> str:
    default = field.get_default(call_default_factory=True)
    if default in (None, (), {}):
        return ""
    return f"`{json.dumps(default, default=str)}`"


def table(heading: str, first_column: str, fields: dict[str, FieldInfo]) -> str:
    lines = [heading, "", f"| {first_column} | Default | Range | Meaning |", "|---|---|---|---|"]
    for name, field in fields.items():
        meaning = str(field.description).replace("|", "\\|")
        lines.append(f"| `{name}` | {default_value(field)} | {allowed_values(field)} | {meaning} |")
    return "\n".join(lines)


def flag_table(title: str, fields: dict[str, FieldInfo]) -> str:
    flags = {f"--{name.replace('_', '-')}": field for name, field in fields.items()}
    return table(f"## {title}", "Flag", flags)


def sections() -> list[str]:
    channels = ChannelSettings.model_fields
    source = {name: field for name, field in SourceSettings.model_fields.items() if name not in channels}
    stages = {name: stage_settings(name).model_fields for name in STAGES}
    return [
        flag_table("Channels", channels),
        flag_table("Source", source),
        flag_table("Cleaning", CleaningSettings.model_fields),
        flag_table("Service", ServiceSettings.model_fields),
        "## Stages",
        "[Methods](methods.md) explains each stage. Times are in seconds, and frequencies in Hz.",
        *(table(f"### {name}", "Setting", fields) for name, fields in stages.items() if fields),
    ]


def page() -> str:
    introduction = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return introduction + MARK + "\n" + "\n\n".join(sections()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
