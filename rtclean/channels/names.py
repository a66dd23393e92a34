"""Channel names as people and devices spell them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from rtclean.errors import UserError, unknown


@dataclass(frozen=True)
class Channel:
    """One column as its device or file describes it; `kind` and `unit` are empty where it does not."""

    name: str
    kind: str = ""
    unit: str = ""
    bad: bool = False  # its file marks it as bad, like MNE's info["bads"]


def name_key(name: str) -> str:
    """What is left of a name once spelling is set aside: `C3..`, `EEG.c3` and `EEG C3-Ref` give `c3`."""
    key = name.strip().strip(".").casefold()
    return re.sub(r"^eeg[ ._:-]+(?=.)|(?<=.)-ref$", "", key)


def find_channel(name: str, ch_names: Sequence[str]) -> int:
    """The column that `name` means: an exact match, or else the only one that differs in spelling."""
    found = [i for i, other in enumerate(ch_names) if other == name]
    if not found:
        found = [i for i, other in enumerate(ch_names) if name_key(other) == name_key(name)]
    if not found:
        raise unknown("channel", name, ch_names)
    if len(found) > 1:
        matches = ", ".join(f"{ch_names[i]!r} (column {i + 1})" for i in found)
        raise UserError(f"Channel {name!r} is ambiguous: it matches {matches}.")
    return found[0]


def listing(names: Sequence[str], max_names: int = 16) -> str:
    """Such as "C3, C4", or "C3, C4 and 6 more" where there are too many to show."""
    shown = ", ".join(names[:max_names])
    if len(names) > max_names:
        return f"{shown} and {len(names) - max_names} more"
    return shown
