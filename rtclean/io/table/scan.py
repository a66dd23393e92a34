"""Goes through a table's rows in flat memory: once to check and survey them, then for the samples.

pandas.read_csv would not name the line of a bad cell, would fill a short row in silence, and would choose
for itself what 4,200 means.
"""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from rtclean.errors import UserError
from rtclean.io.recording import MAX_MARKERS
from rtclean.io.table.cells import is_missing, is_number, marker_texts, number, numbers, time_of_day
from rtclean.io.table.shape import Row, Shape, is_comment, lines_of, padded, split

_STAMPS_KEPT = 200_000
_DAY_S = 86400
_CELLS_PER_BATCH = 50_000


class Rows:
    """A table's rows, a batch at a time."""

    def __init__(self, path: Path, shape: Shape, min_cells: int) -> None:
        """A row may stop early, but not within its first `min_cells` cells."""
        self._path = path
        self._shape = shape
        self._min_cells = min_cells
        self.cut_line: int | None = None  # a last line that was cut short, and so left out
        self.max_cells = 0  # in any row so far

    def batches(self) -> Iterator[tuple[tuple[int, ...], list[tuple[str, ...]]]]:
        """Line numbers, and the cells of each column."""
        numbered_rows = self._numbered_rows()
        size = math.ceil(_CELLS_PER_BATCH / len(self._shape.names))
        while batch := list(islice(numbered_rows, size)):
            lines, rows = zip(*batch, strict=True)
            yield lines, list(zip(*rows, strict=True))

    def _numbered_rows(self) -> Iterator[tuple[int, Row]]:
        shape = self._shape
        width = len(shape.names)
        has_events = shape.names[-1].lower() == "elements" and width - 1 not in shape.numeric
        events: list[str] = []
        short_row = None  # an error, unless no other row follows
        for line_number, line in lines_of(self._path, shape.encoding):
            if line_number < shape.first_line:
                continue
            row = split(line, shape.delimiter)
            # A row whose first cell only begins like a comment is still a row.
            if not line[0].isdigit() and is_comment(line) and not self._is_filled(row):
                continue
            if short_row:
                raise short_row
            if len(row) < self._min_cells or "".join(row[width:]).strip():
                error = UserError(f"Line {line_number} has {len(row)} cell(s), not {width}: {line[:60]!r}.")
                if len(row) > width:
                    raise error
                short_row = error
                self.cut_line = line_number
                continue
            if len(row) > self.max_cells:
                self.max_cells = len(row)
            if len(row) != width:
                row = padded(row, width)
            # Mind Monitor gives an event a row of its own, with no values. It belongs to the next sample.
            if has_events and row[-1] and not any(row[i] for i in shape.numeric):
                events += marker_texts(row[-1])
                continue
            if events:
                row[-1] = json.dumps([*events, *marker_texts(row[-1])])
                events = []
            yield line_number, row

    def _is_filled(self, row: Row) -> bool:
        others = [i for i in self._shape.numeric if 0 < i < self._min_cells]
        return bool(others) and all(i < len(row) and is_number(row[i]) for i in others)

    def values(self, lines: Sequence[int], cells: Sequence[str], column: int) -> np.ndarray:
        decimal = self._shape.decimal
        try:
            return numbers(cells, decimal)
        except ValueError:
            for line, cell in zip(lines, cells, strict=True):
                try:
                    number(cell, decimal)
                except ValueError as error:
                    name = self._shape.names[column]
                    where = f"Line {line}, column {column + 1}" + (f" ({name})" if name else "")
                    raise UserError(f"{where}: {cell.strip()[:40]!r} {error}.") from None
            raise

    def times(self, column: int) -> Iterator[np.ndarray]:
        """In the column's own unit; times of day are seconds that go on counting at midnight."""
        last = np.nan
        for lines, cells in self.batches():
            if column in self._shape.numeric:
                yield self.values(lines, cells[column], column)
            else:
                times = np.array([time_of_day(cell) for cell in cells[column]])
                midnights = np.nan_to_num(-np.diff(times, prepend=last) / _DAY_S).round()
                times += _DAY_S * np.cumsum(midnights)
                last = times[-1]
                yield times

    def samples(self, columns: Sequence[int]) -> Iterator[np.ndarray]:
        for lines, cells in self.batches():
            yield np.column_stack([self.values(lines, cells[i], i) for i in columns])


@dataclass
class MarkerColumn:
    """A column that may hold markers, which is certain only once every row has been seen."""

    changes: list[tuple[int, str]] = field(default_factory=list)  # (sample, cell)
    has_text: bool = False
    has_blanks: bool = False
    last: str = ""

    def add(self, first: int, cells: Sequence[str]) -> None:
        for cell in set(cells):
            blank = is_missing(cell) or cell.strip().lower() == "nan"
            self.has_blanks |= blank
            self.has_text |= not blank and not is_number(cell)
        for at, cell in enumerate(cells, first):
            if cell != self.last:
                self.last = cell
                if not is_missing(cell) and len(self.changes) <= MAX_MARKERS:
                    self.changes.append((at, cell.strip()))


@dataclass
class Survey:
    marker_columns: dict[int, MarkerColumn]
    n_missing: dict[int, int]  # how many cells of each numeric column hold no number
    n_samples: int = 0
    stamps: np.ndarray = field(default_factory=lambda: np.empty(0))  # the time column's first values
    last_stamp: float = np.nan


def survey(rows: Rows, numeric: list[int], others: list[int], time_column: int | None) -> Survey:
    """Check every number, so that a bad cell is reported before any work starts. `others` may be markers."""
    found = Survey({i: MarkerColumn() for i in others}, dict.fromkeys(numeric, 0))
    for lines, cells in rows.batches():
        values = {i: rows.values(lines, cells[i], i) for i in numeric}
        for i in numeric:
            found.n_missing[i] += int(np.isnan(values[i]).sum())
        needs_stamps = len(found.stamps) < _STAMPS_KEPT
        if time_column in values:
            found.last_stamp = float(values[time_column][-1])
            if needs_stamps:
                found.stamps = np.r_[found.stamps, values[time_column]]
        elif time_column is not None:
            last = cells[time_column][-1].strip()
            if last.isalpha() and not is_missing(last):  # a row of totals
                raise UserError(f"Line {lines[-1]}: {last[:40]!r} is not a time.")
            if needs_stamps:
                found.stamps = np.r_[found.stamps, [time_of_day(cell) for cell in cells[time_column]]]
        for i, column in found.marker_columns.items():
            column.add(found.n_samples, cells[i])
        found.n_samples += len(lines)
    return found
