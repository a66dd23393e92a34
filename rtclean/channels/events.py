"""What one sample of a marker stream says, live or in a file."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

_OLDEST_S = 60.0  # float32 rounds Unix times to 128 s, so that their difference means nothing


def marker_event(labels: Sequence[str], values: Sequence[Any]) -> tuple[Sequence[Any], float]:
    """The values that name the event, and the seconds by which it came before the sample's stamp.

    Emotiv's streams have three columns: when it happened, its value, and when it was sent.
    """
    if [label.lower() for label in labels[:2]] == ["markertime", "markervalue"] and len(values) == 3:
        with suppress(ValueError):
            age = float(values[2]) - float(values[0])
            return values[1:2], age if abs(age) < _OLDEST_S else 0.0
    return values, 0.0
