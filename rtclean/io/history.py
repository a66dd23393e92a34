"""What has been done to a recording's EEG, as EDF and FIF files state it."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from rtclean.migrations import VERSIONS, check_version

# How rtclean's annotations begin. MNE drops epochs only under those that begin with BAD.
SPAN, DOUBT, STATEMENT = "rtclean:cleaned", "rtclean:doubt ", "rtclean:settings "


@dataclass(frozen=True)
class History:
    """While a recording is being cleaned, its lists are complete only once its samples have been read."""

    band: tuple[float, float] = (0.0, math.inf)  # Hz
    notches: list[int] = field(default_factory=list)  # Hz
    spans: list[list[float]] = field(default_factory=list)  # [start, stop] in seconds, where rtclean removed
    doubts: list[tuple[float, float, str]] = field(default_factory=list)  # start, stop, and why

    def filtered(self, low: float, high: float) -> History:
        return replace(self, band=(max(low, self.band[0]), min(high, self.band[1])))


def statement(description: dict[str, str]) -> str:
    """A cleaned recording's description as one line of JSON, behind the words that mark it."""
    about = {
        "format": VERSIONS["cleaned file"],
        **description,
        "settings": json.loads(description["settings"]),
    }
    return STATEMENT + json.dumps(about, separators=(",", ":"))


def stated_in(texts: Iterable[str]) -> dict[str, str]:
    """The description in the first of these that is a `statement`."""
    for text in texts:
        if not text.startswith(STATEMENT):
            continue
        try:
            about = dict(json.loads(text.removeprefix(STATEMENT)))
        except (ValueError, TypeError, RecursionError):
            continue
        check_version("cleaned file", about.pop("format", 1))
        return {key: value if isinstance(value, str) else json.dumps(value) for key, value in about.items()}
    return {}
