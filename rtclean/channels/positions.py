"""Where an electrode is, from its name in the 10-20, 10-10 or 10-5 system, on an ideal spherical head."""

import re
from collections.abc import Sequence

import numpy as np

from rtclean.channels.names import name_key

# Rows from the nasion to the inion, 5% of that arc apart. Some have a second name at the temples.
ROWS = "n nfp fp afp af aff f ffc/fft fc/ft fcc/ftt c/t ccp/ttp cp/tp cpp/tpp p ppo po poo o oi i"
ROW_OF = {name: row for row, names in enumerate(ROWS.split()) for name in names.split("/")}
OLD_NAMES = {
    "t3": "t7",
    "t4": "t8",
    "t5": "p7",
    "t6": "p8",
    "m1": "tp9",
    "m2": "tp10",
    "a1": "t9",
    "a2": "t10",
}
RING = 72.0  # degrees from Cz to the ring through Fpz, T7, Oz and T8


def position(name: str) -> np.ndarray | None:
    """A unit vector (right, front, up), with the nasion and the ears at height 0; None for other names."""
    key = name_key(name)
    match = re.fullmatch(r"([a-z]+?)(?:z|(10|[1-9])(h?))", OLD_NAMES.get(key, key))
    if not match or match[1] not in ROW_OF:
        return None
    back = ROW_OF[match[1]] - 10  # 5% steps behind Cz
    midline = _point(9 * abs(back), 180 if back > 0 else 0)
    if not match[2]:
        return midline
    number = int(match[2])
    steps = (number + 1) // 2 - (0.5 if match[3] else 0)  # 10% steps from the midline
    if abs(back) >= 8:  # these rows run round the head, not over it
        if number > 2 and match[1] != "o":
            return None
        polar, turn = (90, 18) if number > 8 else (9 * abs(back), 18 * steps)
        left = _point(polar, 180 - turn if back > 0 else turn)
    elif steps >= 4:
        left = _point(18 * steps, 90 + 9 * back)
    else:
        left = _along_row(midline, _point(RING, 90 + 9 * back), steps / 4)
    return left if number % 2 else left * [-1, 1, 1]


def positions(names: Sequence[str]) -> np.ndarray:
    """(len(names), 3); a row is NaN where the name gives no position."""
    found = [position(name) for name in names]
    return np.array([np.full(3, np.nan) if place is None else place for place in found]).reshape(-1, 3)


def _point(polar: float, leftwards: float) -> np.ndarray:
    """From degrees away from Cz, and degrees round from the nose."""
    down, turn = np.radians([polar, leftwards])
    return np.array([-np.sin(down) * np.sin(turn), np.sin(down) * np.cos(turn), np.cos(down)])


def _along_row(midline: np.ndarray, end: np.ndarray, share: float) -> np.ndarray:
    """A row lies on the circle through its midline point and its two ends."""
    normal = np.cross(end - midline, [1.0, 0.0, 0.0])
    centre = normal * (normal @ midline) / (normal @ normal)
    a, b = midline - centre, end - centre
    arc = np.arccos(a @ b / (a @ a))
    return centre + (np.sin((1 - share) * arc) * a + np.sin(share * arc) * b) / np.sin(arc)
