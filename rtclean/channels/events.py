"""What one sample of a marker stream says, live or in a file."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

_MAX_AGE_S = 60.0  # float32 rounds Unix times to 128 s, so that their difference means nothing
# The marker streams of g.tec's and ANT's programs, which send every change of their trigger lines.
_TRIGGER_LINES = re.compile(r"(g\.?(USB|HI)amp|eegoSports).*Markers")


def ends_pulse(stream_name: str, text: str) -> bool:
    """Whether a marker only says that a trigger is over. In other programs' streams, 0 may be a class."""
    return text.strip() == "0" and bool(_TRIGGER_LINES.fullmatch(stream_name))


def marker_event(labels: Sequence[str], values: Sequence[Any]) -> tuple[Sequence[Any], float]:
    """The values that name the event, and the seconds by which it came before the sample's stamp.

    Emotiv's streams have three columns: when it happened, its value, and when it was sent.
    """
    if [label.lower() for label in labels[:2]] == ["markertime", "markervalue"] and len(values) == 3:
        with suppress(ValueError):
            age = float(values[2]) - float(values[0])
            return values[1:2], age if abs(age) < _MAX_AGE_S else 0.0
    return values, 0.0
