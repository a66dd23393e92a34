"""The P300's markers, and the speller that sums the scores of its rows and columns into symbols."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rtclean.decoding.base import softmax
from rtclean.decoding.trials import REST, SPOILT, Markers, cues, describe_markers, unspoilt
from rtclean.errors import UserError

LABELS = OTHER, TARGET = "other", "target"
SPELLINGS = {TARGET: TARGET, OTHER: OTHER, "nontarget": OTHER, "non-target": OTHER}
SYMBOL, FLASH = "rtclean:symbol", "rtclean:flash"
ODDBALL_SHARE = 0.35  # of the flashes, at most, for an unnamed marker to pass for the target


class Flash(NamedTuple):
    at: int  # sample
    label: str
    line: int = -1  # the speller's row or column, as `Grid.line` numbers it
    cue: int = -1  # the sample of the marker that named the symbol to copy
    symbol: str = ""


class Grid:
    """Its lines are numbered from 0: the rows, then the columns. Markers count each from 1."""

    def __init__(self, rows: Sequence[str]) -> None:
        self.symbols, self.rows, self.columns = "".join(rows), len(rows), len(rows[0])
        self._advice = f"the grid {','.join(rows)}. Give the speller's rows with --grid"

    def line(self, marker: str) -> int | None:
        """The line that a marker flashes; None if it is no flash."""
        if not marker.startswith(FLASH):
            return None
        match = re.fullmatch(rf"{FLASH} +(row|column) +(\d{{1,3}})", marker.strip())
        if match and 1 <= int(match[2]) <= (self.rows if match[1] == "row" else self.columns):
            return int(match[2]) - 1 + self.rows * (match[1] == "column")
        raise UserError(f"The marker {marker!r} names no row or column, counted from 1, of {self._advice}.")

    def cued(self, marker: str) -> str:
        """The symbol that a marker asks for; empty if it names none."""
        name = marker.removeprefix(SYMBOL).strip() if marker.startswith(SYMBOL) else ""
        for symbol in (name, name.upper()):
            if not symbol or symbol in set(self.symbols):
                return symbol
        raise UserError(f"The marker {marker!r} names no symbol of {self._advice}.")

    def lines_of(self, symbol: str) -> tuple[int, int]:
        row, column = divmod(self.symbols.index(symbol), self.columns)
        return row, self.rows + column

    def scores(self, lines: np.ndarray, odds: np.ndarray) -> np.ndarray:
        """Each flash's line and log odds of being a target -> a score for each symbol, adding up to 1."""
        # Less their mean, or a line that lost a flash would gain by it.
        sums = np.bincount(lines, odds - odds.mean(), self.rows + self.columns)
        return softmax(np.add.outer(sums[: self.rows], sums[self.rows :]).ravel())


def ends_symbol(marker: str) -> bool:
    return marker.startswith(SYMBOL) or marker.strip() == REST


def marker_order(marker: tuple[float, str]) -> tuple[float, bool, bool]:
    """At one moment, `rest` ends the old symbol before the next is named and its first flash comes."""
    return marker[0], marker[1].startswith(FLASH), marker[1] not in (REST, SPOILT)


def log_odds(scores: np.ndarray) -> np.ndarray:
    """(..., LABELS) -> (...,), above 0 for a target."""
    logs = np.log(np.maximum(scores, 1e-300))
    return logs[..., 1] - logs[..., 0]


def has_flashes(markers: Markers) -> bool:
    """Whether the markers are the speller's, or name targets and other flashes."""
    named = {SPELLINGS.get(text.casefold()) for _, text in cues(markers)}
    return named >= set(LABELS) or any(text.startswith(FLASH) for _, text in markers)


def flash_classes(markers: Markers, chosen: Mapping[str, str] | None = None) -> dict[str, str]:
    """Marker text -> `target` or `other`; empty where the speller's own markers say that.

    Of two classes with other names, the rare one is the target.
    """
    if not chosen and any(text.startswith(FLASH) for _, text in markers):
        return {}
    counts = Counter(text for _, text in cues(markers) if text != REST)
    labels = dict(chosen or {text: text for text in counts})
    named = {text: SPELLINGS[key] for text, label in labels.items() if (key := label.casefold()) in SPELLINGS}
    if set(named.values()) == set(LABELS) and (not chosen or len(named) == len(chosen)):
        return named
    totals = {label: sum(counts[t] for t in labels if labels[t] == label) for label in labels.values()}
    if not named and len(totals) == 2 and min(totals.values()) <= ODDBALL_SHARE * sum(totals.values()):
        return {
            text: TARGET if totals[label] == min(totals.values()) else OTHER for text, label in labels.items()
        }
    raise UserError(
        f"p300 needs the markers {TARGET!r} and {OTHER!r}, or the speller's own. Markers found: "
        f"{describe_markers(markers)}. Rename them, such as --classes 2={TARGET},1={OTHER}."
    )


def find_flashes(markers: Markers, classes: Mapping[str, str], grid: Grid) -> list[Flash]:
    """The flashes whose class is known, in order. `classes` is what `flash_classes` gave."""
    ordered = sorted(dict.fromkeys(unspoilt(markers)), key=marker_order)
    if classes:
        return list(dict.fromkeys(Flash(at, classes[text]) for at, text in cues(ordered) if text in classes))
    flashes, cue, symbol = [], -1, ""
    for at, text in ordered:
        if ends_symbol(text):
            cue, symbol = int(at), grid.cued(text)
        elif (line := grid.line(text)) is not None and symbol:
            flashes.append(Flash(int(at), LABELS[line in grid.lines_of(symbol)], line, cue, symbol))
    return flashes
