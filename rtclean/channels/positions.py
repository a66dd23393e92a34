"""Where an electrode is, from its name in the 10-20, 10-10 or 10-5 system, on an ideal spherical head.

positions.csv is MNE's `spherical_1005` montage, written by scripts/positions_table.py so that cleaning
need not import MNE.
"""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from rtclean.channels.names import name_key

# Names that the table lacks, each with its modern name or the nearest place in the table.
ALIASES = {
    **{"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"},  # the names of the 10-20 system
    **{"fc7": "ft7", "fc8": "ft8", "cp7": "tp7", "cp8": "tp8", "o9": "i1", "o10": "i2"},  # named by their row
    **{"t1": "ft9", "t2": "ft10"},  # anterior temporal
    **{"a1": "t9", "a2": "t10", "m1": "tp9", "m2": "tp10"},  # earlobes and mastoids
}


def position(name: str) -> np.ndarray | None:
    """A unit vector (right, front, up), with the nasion and the ears at height 0; None for other names."""
    key = name_key(name)
    place = _table().get(ALIASES.get(key, key))
    return None if place is None else place / np.linalg.norm(place)


def positions(names: Sequence[str]) -> np.ndarray:
    """(len(names), 3); a row is NaN where the name gives no position."""
    found = [position(name) for name in names]
    return np.array([np.full(3, np.nan) if place is None else place for place in found]).reshape(-1, 3)


@cache
def _table() -> dict[str, np.ndarray]:
    _header, *lines = Path(__file__).with_name("positions.csv").read_text("utf-8").splitlines()
    rows = (line.split(",") for line in lines)
    return {name.casefold(): np.array(place, float) for name, *place in rows}
