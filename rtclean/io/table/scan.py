"""Goes through a table's rows in flat memory: once to check and survey them, then for the samples."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rtclean.errors import UserError
from rtclean.io.recording import MAX_MARKERS
from rtclean.io.table.cells import is_missing, is_number, marker_texts, number, numbers, time_of_day
from rtclean.io.table.shape import Row, Shape, is_comment, lines_of, split

_STAMPS_KEPT = 200_000
_DAY_S = 86400
_CELLS_PER_BATCH = 50_000


class Rows:
    """A table's rows, a batch at a time."""

    def __init__(self, path: Path, shape: Shape, required: int) -> None:
        """A row may stop early, but not within its first `required` cells."""
        self._path, self._shape, self._required = path, shape, required
        self.cut_line: int | None = None  # a last line that was cut short, and so left out

    def batches(self) -> Iterator[tuple[list[int], list[tuple[str, ...]]]]:
        """Line numbers, and the cells of each column."""
        shape, width = self._shape, len(self._shape.names)
        counts: list[int] = []
        rows: list[Row] = []
        events: list[str] = []
        short, has_events = None, shape.names[-1].lower() == "elements" and width - 1 not in shape.numeric
        for count, line in lines_of(self._path, shape.encoding):
            if count < shape.first_line:
                continue
            row = split(line, shape.delimiter)
            # A row whose first cell only begins like a comment is still a row.
            if not line[0].isdigit() and is_comment(line) and not self._is_filled(row):
                continue
            if short:
                raise short
            if len(row) < self._required or "".join(row[width:]).strip():
                short = UserError(f"Line {count} has {len(row)} cell(s), not {width}: {line[:60]!r}.")
                if len(row) > width:
                    raise short
                self.cut_line = count
                continue
            row = row if len(row) == width else (row + [""] * width)[:width]
            # Mind Monitor gives an event a row of its own, with no values. It belongs to the next sample.
            if has_events and row[-1] and not any(row[i] for i in shape.numeric):
                events += marker_texts(row[-1])
                continue
            if events:
                row[-1], events = json.dumps([*events, *marker_texts(row[-1])]), []
            counts.append(count)
            rows.append(row)
            if len(rows) * width >= _CELLS_PER_BATCH:
                yield counts, list(zip(*rows, strict=True))
                counts, rows = [], []
        if rows:
            yield counts, list(zip(*rows, strict=True))

    def _is_filled(self, row: Row) -> bool:
        others = [i for i in self._shape.numeric if 0 < i < self._required]
        return bool(others) and all(i < len(row) and is_number(row[i]) for i in others)

    def values(self, lines: list[int], cells: Sequence[str], column: int) -> np.ndarray:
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
                times += _DAY_S * np.cumsum(np.nan_to_num(np.diff(times, prepend=last) / -_DAY_S).round())
                last = times[-1]
                yield times

    def samples(self, columns: Sequence[int]) -> Iterator[np.ndarray]:
        for lines, cells in self.batches():
            yield np.column_stack([self.values(lines, cells[i], i) for i in columns])


@dataclass
class Watched:
    """A column that may hold markers, which only its last row can settle."""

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
    n_samples: int
    stamps: np.ndarray  # the first values of the clock column, in its own unit
    last_stamp: float
    watched: dict[int, Watched]
    missing: dict[int, int]  # how many cells of each numeric column hold no number


def survey(rows: Rows, numeric: list[int], watch: list[int], clock: int | None) -> Survey:
    """Check every number, so that a bad cell is reported before any work starts."""
    found = Survey(0, np.empty(0), np.nan, {i: Watched() for i in watch}, dict.fromkeys(numeric, 0))
    for lines, cells in rows.batches():
        stamps = None
        for i in numeric:
            values = rows.values(lines, cells[i], i)
            found.missing[i] += int(np.isnan(values).sum())
            if i == clock:
                stamps = values
        if len(found.stamps) < _STAMPS_KEPT and clock is not None:
            kept = np.array([time_of_day(cell) for cell in cells[clock]]) if stamps is None else stamps
            found.stamps = np.concatenate((found.stamps, kept))
        last = cells[clock][-1].strip() if stamps is None and clock is not None else ""
        if last.isalpha() and not is_missing(last):  # a row of totals
            raise UserError(f"Line {lines[-1]}: {last[:40]!r} is not a time.")
        if stamps is not None:
            found.last_stamp = float(stamps[-1])
        for i, watched in found.watched.items():
            watched.add(found.n_samples, cells[i])
        found.n_samples += len(lines)
    return found
