"""Finds a table in a text file: its delimiter, decimal mark, title, header and first row."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtclean.errors import MAX_CHANNELS, MAX_LINE_LENGTH, UserError
from rtclean.io.encoding import encoding_of, open_text
from rtclean.io.table.cells import (
    SPREADSHEET_ERRORS,
    is_missing,
    is_number,
    meant_as_number,
    might_be_thousands,
    time_of_day,
    unprotect,
)
from rtclean.io.timing import TIME_UNITS

_COMMENT = ("#", "%", "//")
UNIT = re.compile("|".join(["[uµμmn]?V|(?:micro|milli)?volts?", *TIME_UNITS.values()]), re.I)
_NO_DELIMITER = "\n"
# The comma comes late because it may be the decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", " ", _NO_DELIMITER)
_HEAD_LINES = 300
_HEAD_CHARACTERS = 300_000
_OPENING_QUOTE = re.compile(r'(?:^|[,;\t|]) ?"')
_MAX_LINES_IN_CELL = 20

Row = list[str]


@dataclass
class Shape:
    encoding: str
    delimiter: str
    decimal: str
    title: str  # every line above the header
    names: Row  # one for each column; empty where there is none
    n_header_cells: int  # counting the empty ones that delimiters at its end make
    units: Row  # from a row under the header
    zero_line: int | None  # a line of zeros above the samples, which is left out
    first_line: int  # of the samples, counted from 1
    sample: list[Row]  # the first rows, padded to the full width
    numeric: list[int]  # the columns that hold numbers in those rows


def lines_of(path: Path, encoding: str) -> Iterator[tuple[int, str]]:
    """Each line that holds anything, with its number. A line break between quotes becomes a space."""
    unclosed = ""  # the lines so far of a row whose quotation mark is still open
    opened_at = 0
    with open_text(path, encoding) as file:
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_LENGTH + 2), ""), 1):
            line = unclosed + line.rstrip("\n")
            if len(line) > MAX_LINE_LENGTH:
                raise UserError(f"Line {number} is longer than {MAX_LINE_LENGTH:,} characters.")
            if line.count('"') % 2 and (unclosed or (_OPENING_QUOTE.search(line) and not is_comment(line))):
                if not unclosed:
                    opened_at = number
                unclosed = line + " "
                if number - opened_at > _MAX_LINES_IN_CELL:
                    break
                continue
            unclosed = ""
            if line.strip(' \t,;|"\xa0\0\x1a'):  # DOS ends a file with \x1a
                yield number, line.rstrip("\0\x1a")
    if unclosed:
        raise UserError(f"Line {opened_at} opens a quotation mark that is not closed.")


def split(line: str, delimiter: str) -> Row:
    if '"' not in line:
        return line.split() if delimiter == " " else line.split(delimiter)
    if delimiter == _NO_DELIMITER:
        return [line.strip().strip('"')]
    try:
        return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def is_comment(line: str) -> bool:
    text = line.lstrip(' "').lower()
    return text.startswith(_COMMENT) and not text.startswith(SPREADSHEET_ERRORS)


def find_shape(path: Path) -> Shape:
    encoding = encoding_of(path)
    head = _head(path, encoding)
    lines = list(head.values())
    delimiter, width, numeric = _find_columns(lines)
    rows = [_cells(line, delimiter) for line in lines]
    header, units, first = _find_header(lines, rows, numeric, width)
    zero_line = None
    if header is None and _is_zero_header(rows[first : first + 3], numeric, width):
        zero_line = list(head)[first]
        first += 1
    sample = [rows[i] for i in range(first, len(rows)) if not is_comment(lines[i])]
    if not sample:
        raise UserError("Found no rows of samples.")
    if header is None:
        names = []
        title = lines[:first]
    else:
        names = [unprotect(name) for name in rows[header]]
        title = lines[:header]
    has_row_numbers = [row[0] for row in sample[:3]] == ["1", "2", "3"]
    ends_in_delimiter = all(line.rstrip(" ").endswith(delimiter) for line in lines[first:])
    if len(names) == width - 1 and has_row_numbers and not ends_in_delimiter:
        names.insert(0, "")  # R leaves its column of row numbers unnamed
    _check_header(names, title, sample, numeric, delimiter)
    width = max(width, len(names))
    sample = [padded(row, width) for row in sample]
    numeric = _numeric(sample)
    return Shape(
        encoding=encoding,
        delimiter=delimiter,
        decimal=_decimal([row[i] for row in sample for i in numeric], delimiter),
        title="\n".join(title),
        names=padded(names, width),
        n_header_cells=len(names),
        zero_line=zero_line,
        units=padded([cell.strip("()[]-") for cell in units], width),
        first_line=list(head)[first],
        sample=sample,
        numeric=numeric,
    )


def _head(path: Path, encoding: str) -> dict[int, str]:
    """The first lines, by their numbers."""
    head = {}
    size = 0
    for number, line in lines_of(path, encoding):
        head[number] = line
        size += len(line)
        if len(head) == _HEAD_LINES or (size > _HEAD_CHARACTERS and len(head) > 10):
            break
    return head


def _find_columns(lines: list[str]) -> tuple[str, int, list[int]]:
    """The delimiter, the width and the numeric columns, going by the last lines, which follow any title."""
    tail = [line for line in lines if not is_comment(line)][-40:]
    delimiter = next((candidate for candidate in _DELIMITERS if _fits(tail, candidate)), None)
    if delimiter is None:
        raise UserError("Found no table of numbers. It needs one row for each sample.")
    rows = [split(line, delimiter) for line in tail]
    rows = [row for row in rows if _mostly_numbers(row)]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    if width > MAX_CHANNELS + 2:  # besides time and markers
        raise UserError(
            f"Found {width} columns; rtclean takes up to {MAX_CHANNELS} channels. A row must be one sample."
        )
    return delimiter, width, _numeric([padded(row, width) for row in rows])


def _find_header(
    lines: list[str], rows: list[Row], numeric: list[int], width: int
) -> tuple[int | None, Row, int]:
    """The index of the row of names if there is one, the row of units, and the index of the first sample."""
    first = 0
    headers = []
    for line, row in zip(lines, rows, strict=True):
        cells = [row[i] for i in numeric if i < len(row) and not is_missing(row[i])]
        n_numbers = sum(map(meant_as_number, cells))
        if n_numbers > len(numeric) / 2 and not is_comment(line):
            break
        if _is_header(row, line, (len(cells) - n_numbers) / len(numeric), width):
            headers.append(first)
        first += 1
    if headers:
        last = headers[-1]
        if len(headers) > 1 and _is_units(rows[last]):
            return headers[-2], rows[last], last + 1
        if last + 1 < len(rows) and _is_units(rows[last + 1]):
            return last, rows[last + 1], last + 2
        return last, [], last + 1
    if _is_numbered_header(rows[first : first + 20]):
        return first, [], first + 1
    return None, [], first


def _cells(line: str, delimiter: str) -> Row:
    if is_comment(line):
        line = line.lstrip(" #%/")  # numpy.savetxt writes its header as a comment
    return [cell.strip() for cell in split(line, delimiter)]


def padded(row: Row, width: int) -> Row:
    return row[:width] + [""] * (width - len(row))


def _mostly_numbers(row: Row) -> bool:
    filled = [cell for cell in row[:200] if not is_missing(cell)]
    return bool(filled) and 3 * sum(map(meant_as_number, filled)) >= len(filled)


def _fits(lines: list[str], delimiter: str) -> bool:
    """Whether the delimiter cuts most of the last lines into numbers."""
    last = lines[-max(2, len(lines) // 2) :]
    rows = [split(line, delimiter) for line in last]
    good = [row for row in rows if (len(row) > 1 or delimiter == _NO_DELIMITER) and _mostly_numbers(row)]
    return bool(good) and 2 * len(good) >= len(rows)


def _numeric(rows: list[Row]) -> list[int]:
    """The columns in which at least half of the filled cells are numbers."""
    found = []
    for i, column in enumerate(zip(*rows, strict=True)):
        cells = [cell for cell in column if not is_missing(cell)]
        if cells and sum(map(meant_as_number, cells)) >= len(cells) / 2:
            found.append(i)
    if not found:
        raise UserError("Found no column of numbers.")
    return found


def _is_header(row: Row, line: str, text_share: float, width: int) -> bool:
    """`text_share` is the share of the numeric columns in which this row has text."""
    if re.search(r"\blabels ?:", line):  # a title that lists the names
        return False
    if is_comment(line):
        return text_share >= 0.5 and len(row) == width and not re.search("[=:]", line)
    # A title that a spreadsheet padded to the full width has one cell, and "rate,256" ends in a number.
    filled = [cell for cell in row if cell]
    if width > 1 and filled and not is_number(filled[-1]):
        return text_share >= 0.5 and (len(filled) > 1 or not row[0])
    return text_share > 0.5 or (len(filled) > 2 and _counts_up(filled[1:]))


def _is_units(row: Row) -> bool:
    filled = [cell.strip("()[]") for cell in row if cell]
    if any(map(is_number, filled)):
        return False
    return 2 * sum(bool(UNIT.fullmatch(cell)) or not cell.strip("-") for cell in filled) > len(filled)


def _counts_up(cells: Row) -> bool:
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def _is_numbered_header(rows: list[Row]) -> bool:
    """pandas names columns 0, 1, 2... when it has nothing better."""
    if len(rows) < 2:
        return False
    names = rows[0][1:] if not rows[0][0] or not is_number(rows[0][0]) else rows[0]
    all_integers = all(cell.lstrip("-").isdigit() for row in rows[1:] for cell in row)
    return len(names) > 1 and _counts_up(names) and (len(names) > 3 or not all_integers)


def _is_zero_header(rows: list[Row], numeric: list[int], width: int) -> bool:
    """OpenBCI's GUI and BrainFlow may begin with a row of zeros, even above the times of day."""
    if len(rows) < 2 or np.mean([not cell.strip("0.,eE+") for cell in rows[0]]) < 0.9:
        return False
    times = [i for i, cell in enumerate(rows[1]) if i not in numeric and np.isfinite(time_of_day(cell))]
    return bool(times) or len(rows[0]) != width or any(re.match(r"1\d{9}", cell) for cell in rows[1])


def _check_header(
    names: Row, title: list[str], sample: list[Row], numeric: list[int], delimiter: str
) -> None:
    """Refuse a header that is narrower than the rows, as it is when a comma has two jobs."""
    if not names and title and not is_comment(title[-1]):
        names = _cells(title[-1], delimiter)
        all_integers = all(cell.lstrip("-").isdigit() for row in sample for cell in row if cell)
        if not (delimiter == "," and all_integers and len(sample[0]) == 2 * len(names)):
            return
    n_names = max((i + 1 for i, name in enumerate(names) if name), default=0)
    if 0 < n_names <= numeric[-1]:
        hint = " If commas are also decimal marks, save it with semicolons." if delimiter == "," else ""
        raise UserError(f"The header has {n_names} name(s) but the rows have {numeric[-1] + 1} values.{hint}")


def _decimal(cells: Row, delimiter: str) -> str:
    """The mark that clear cases use. Cells such as 1,234 decide only in a file with semicolons or tabs."""
    clear: Counter[str] = Counter()
    unclear: Counter[str] = Counter()
    for cell in cells:
        mark = max(".,", key=cell.rfind)  # whichever comes last
        if cell.count(mark) == 1 and is_number(cell):
            votes = unclear if might_be_thousands(cell) else clear
            votes[mark] += 1
    votes = clear if clear or delimiter == "," else unclear
    return "," if votes[","] > votes["."] else "."
