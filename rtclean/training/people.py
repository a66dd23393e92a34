"""Tells from file names whose recordings they are, and chooses the people to hold out."""

from __future__ import annotations

import re
from collections.abc import Collection
from pathlib import Path

from rtclean.errors import UserError, unknown

ONE_IN = 5  # people of each amplifier are held out


def person_of(path: Path) -> str:
    """BIDS's `sub-01`; or else the name's first word, with any number after it (`S003R01`, `muse-2-1a`).

    A later number is a run's, as in `ann_rest2`.
    """
    for pattern in (r"sub-[^\W_]+", r"[^\W\d_]*([-_ ][^\W\d_]?)?\d+", r"[^\W_]+"):
        if found := re.match(pattern, path.stem):
            return found[0]
    return path.stem


def choose_held_out(
    groups: Collection[Collection[str]], with_eeg: Collection[str], wanted: Collection[str] | None
) -> list[str]:
    """`wanted`, checked; or else every fifth person of each group, and at least one `with_eeg` of two."""
    everyone = sorted({person for group in groups for person in group})
    if wanted is None:
        held = {person for group in groups for person in sorted(group)[ONE_IN - 2 :: ONE_IN]}
        if len(with_eeg) < 2:
            return []
        if not held & set(with_eeg):
            held.add(max(with_eeg))
        return sorted(held - {min(with_eeg)})
    for person in wanted:
        if person not in everyone:
            raise unknown("person", person, everyone)
    if set(with_eeg) <= set(wanted):
        raise UserError("Everyone with EEG is held out, so there is nothing to train on.")
    if wanted and not set(with_eeg) & set(wanted):
        raise UserError(f"Hold out someone with EEG too, not only artifacts: {', '.join(sorted(with_eeg))}.")
    return sorted(wanted)
