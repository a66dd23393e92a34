"""The P300's markers, and the speller that sums the scores of its rows and columns into symbols."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rtclean.decoding.base import UNSURE, label_of, softmax
from rtclean.decoding.trials import REST, SPOILT, Markers, cues, describe_markers, unspoilt
from rtclean.errors import UserError

OTHER = "other"
TARGET = "target"
LABELS = (OTHER, TARGET)
SPELLINGS = {TARGET: TARGET, OTHER: OTHER, "nontarget": OTHER, "non-target": OTHER}
SYMBOL = "rtclean:symbol"
FLASH = "rtclean:flash"
MAX_TARGET_SHARE = 0.35  # of the flashes, for a marker of another name to be taken for the target


class Flash(NamedTuple):
    at: int  # sample
    label: str
    line: int = -1  # the speller's row or column, as `Grid.line` numbers it
    cue: int = -1  # the sample of the marker that named the symbol to copy
    symbol: str = ""


class Grid:
    """A speller's symbols. Its lines are numbered from 0: the rows, then the columns."""

    def __init__(self, rows: Sequence[str]) -> None:
        self.symbols = "".join(rows)
        self.n_rows = len(rows)
        self.n_columns = len(rows[0])
        self.n_lines = self.n_rows + self.n_columns
        self._advice = f"the grid {','.join(rows)}. Give the speller's rows with --grid"

    def line(self, marker: str) -> int:
        """The line that a marker such as `rtclean:flash row 1` flashes."""
        match = re.fullmatch(rf"{FLASH} +(row|column) +(\d{{1,3}})", marker.strip())
        if match and match[1] == "row" and 1 <= int(match[2]) <= self.n_rows:
            return int(match[2]) - 1
        if match and match[1] == "column" and 1 <= int(match[2]) <= self.n_columns:
            return self.n_rows + int(match[2]) - 1
        raise UserError(f"The marker {marker!r} names no row or column, counted from 1, of {self._advice}.")

    def cued(self, marker: str) -> str:
        """The symbol that a marker asks for; empty if it names none."""
        name = marker.removeprefix(SYMBOL).strip() if marker.startswith(SYMBOL) else ""
        for symbol in (name, name.upper()):
            if not symbol or symbol in set(self.symbols):
                return symbol
        raise UserError(f"The marker {marker!r} names no symbol of {self._advice}.")

    def lines_of(self, symbol: str) -> tuple[int, int]:
        row, column = divmod(self.symbols.index(symbol), self.n_columns)
        return row, self.n_rows + column

    def choose(
        self, flashes: Iterable[tuple[int, np.ndarray]], threshold: float = 0.0, odds_scale: float = 1.0
    ) -> str:
        """The symbol that the flashes point to, from each one's line and its scores for LABELS.

        It is UNSURE if under half a round has scores, or if no symbol's probability reaches `threshold`.
        """
        scored = [(line, log_odds(scores)) for line, scores in flashes if scores.any()]
        if 2 * len(scored) < self.n_lines:
            return UNSURE
        lines, odds = np.array(scored).T
        # Without taking the mean off, a line that lost a flash would gain by it.
        sums = np.bincount(lines.astype(int), odds_scale * (odds - odds.mean()), self.n_lines)
        by_symbol = np.add.outer(sums[: self.n_rows], sums[self.n_rows :]).ravel()
        return label_of(softmax(by_symbol), self.symbols, threshold)


def ends_symbol(marker: str) -> bool:
    return marker.startswith(SYMBOL) or marker.strip() == REST


def marker_order(marker: tuple[float, str]) -> tuple[float, bool, bool]:
    """A sort key. At one moment, `rest` comes first, then the next symbol, and then its first flash."""
    at, text = marker
    return at, text.startswith(FLASH), text not in (REST, SPOILT)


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
    labels = chosen or {text: text for text in counts}
    named = {
        text: SPELLINGS[label.casefold()] for text, label in labels.items() if label.casefold() in SPELLINGS
    }
    if set(named.values()) == set(LABELS) and (not chosen or len(named) == len(chosen)):
        return named
    totals: Counter[str] = Counter()
    for text, label in labels.items():
        totals[label] += counts[text]
    if not named and len(totals) == 2 and min(totals.values()) <= MAX_TARGET_SHARE * totals.total():
        rare, _ = totals.most_common()[-1]
        return {text: TARGET if label == rare else OTHER for text, label in labels.items()}
    raise UserError(
        f"p300 needs the markers {TARGET!r} and {OTHER!r}, or the speller's own. "
        f"{describe_markers(markers)} Rename them, such as --classes 2={TARGET},1={OTHER}."
    )


def find_flashes(markers: Markers, classes: Mapping[str, str], grid: Grid) -> list[Flash]:
    """The flashes whose class is known, in order. `classes` is what `flash_classes` gave."""
    ordered = sorted(dict.fromkeys(unspoilt(markers)), key=marker_order)
    if classes:
        return list(dict.fromkeys(Flash(at, classes[text]) for at, text in cues(ordered) if text in classes))
    flashes = []
    cue, symbol = -1, ""
    for at, text in ordered:
        if ends_symbol(text):
            cue, symbol = int(at), grid.cued(text)
        elif text.startswith(FLASH):
            line = grid.line(text)
            if symbol:
                label = TARGET if line in grid.lines_of(symbol) else OTHER
                flashes.append(Flash(int(at), label, line=line, cue=cue, symbol=symbol))
    return flashes
