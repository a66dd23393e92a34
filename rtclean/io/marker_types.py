"""BrainVision gives each marker a type and a description, which MNE joins as `Comment/left`."""

import re

# Annotations that MNE, EEGLAB and BrainVision put where two stretches of signal were joined.
JOINS = ("EDGE boundary", "boundary", "New Segment/")

# These types say only that it is a marker. Others, such as Response, say what kind it is.
_PLAIN_TYPES = ("comment", "stimulus", "event", "marker", "")
_PORT_CODE = re.compile(r"[a-z] *\d+", re.I)  # such as "S  1"
_HOUSEKEEPING = re.compile(
    r"(new segment|sync ?status|bad interval|time 0|dc correction)/.*|((edge|bad) )?boundary", re.I
)


def plain_marker(text: str) -> str:
    """The marker as a CSV would hold it: `Comment/left` is `left`.

    A trigger port's code, such as `Stimulus/S  1`, keeps its type, since MNE's users know it by that name.
    """
    kind, slash, description = text.partition("/")
    if not slash or not description or kind.lower() not in _PLAIN_TYPES:
        return text
    if kind.lower() != "comment" and _PORT_CODE.fullmatch(description):
        return text
    return description


def is_housekeeping(text: str) -> bool:
    """Whether a marker tells of the recording itself, and so is never a cue for the participant."""
    return bool(_HOUSEKEEPING.fullmatch(text))
