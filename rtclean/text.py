"""Small pieces of text that users type and read."""

from typing import Any


def split_list(value: Any) -> Any:
    """The items of text such as "C3, C4". Other values pass as they are, since TOML may give a list."""
    if not isinstance(value, str):
        return value
    return [item.strip() for item in value.split(",") if item.strip()]


def counted(count: int, noun: str) -> str:
    """Such as "1 gap" or "3 gaps"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
