"""What one cell of a table says: a number, a time of day, or markers."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!")
_MISSING = frozenset(("", "na", "n/a", "null", "none", "-", "--", "?", ".", *SPREADSHEET_ERRORS))
_NUMBER = re.compile(r"[-+]?(?:(?:\d[\d.,']*|[.,]\d+)(?:e[-+]?\d+)?|nan|inf|infinity)", re.I)
_NUMBER_WITH_SIGN_OR_UNIT = re.compile(r"\(\d+[.,]\d+\)|-?\d+[.,]\d+ ?(?:-|[uµμmn]?V)")
# A number with separators between its thousands. The groups are that separator and the decimals.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'])\d{3}(?:\1\d{3})*(?:(?!\1)[.,](\d*))?")
_TIME_OF_DAY = re.compile(r"(?<![\d:])(?:(\d{1,2}):)?(\d\d):(\d\d(?:[.,]\d+)?)(?![\d:])")
_DIGIT_SPACE = re.compile(r"(?<=\d)[ \xa0\u202f](?=\d{3}(?!\d))")
_FORMULA = re.compile(r"'*[=+\-@]")


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_tidy(cell)))


def meant_as_number(cell: str) -> bool:
    """Also (1.5), 1.5- and 1.5 µV, so that a column of them is refused and not taken for markers."""
    return is_number(cell) or bool(_NUMBER_WITH_SIGN_OR_UNIT.fullmatch(cell.strip()))


def might_be_thousands(cell: str) -> bool:
    """Whether the cell is like 1,234 or 1.234, which is a different number in different countries."""
    match = _GROUPED.fullmatch(_tidy(cell))
    if not match:
        return False
    separator, decimals = match.groups()
    return decimals is None and separator != "'" and cell.count(separator) == 1


def number(cell: str, decimal: str) -> float:
    """The value of a cell in a table whose decimal mark is `decimal`. The ValueError completes a sentence."""
    text = _tidy(cell)
    if is_missing(text):
        return np.nan
    if might_be_thousands(text):
        if decimal not in text:
            raise ValueError("could have a decimal mark or a thousands separator; save it without the latter")
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError("is not a number") from None


def numbers(cells: Sequence[str], decimal: str) -> np.ndarray:
    """`number` for a column, and much quicker when every cell is plain."""
    with suppress(ValueError):
        if decimal == ".":
            return np.fromiter(map(float, cells), float, len(cells))
        joined = "\n".join(cells)
        if "." not in joined:
            return np.fromiter(map(float, joined.replace(",", ".").split("\n")), float, len(cells))
    return np.array([number(cell, decimal) if cell else np.nan for cell in cells])


def time_of_day(cell: str) -> float:
    """Seconds since midnight in a cell such as 2024-05-15 12:00:53.329, or NaN."""
    match = _TIME_OF_DAY.search(cell)
    if not match:
        return np.nan
    return int(match[1] or 0) * 3600 + int(match[2]) * 60 + float(match[3].replace(",", "."))


def protect(text: str) -> str:
    """Text that a spreadsheet would run as a formula, behind the apostrophe that stops it."""
    return f"'{text}" if _FORMULA.match(text) and not is_number(text) else text


def unprotect(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def marker_cell(texts: Sequence[str], above: str) -> str:
    """One sample's markers: the bare text where that reads back the same, and otherwise a JSON list.

    A cell equal to the one `above` it would be read as one lasting marker.
    """
    cell = protect(texts[0])
    plain = len(texts) == 1 and cell.isprintable() and cell != above
    if plain and marker_texts(cell) == [texts[0]]:
        return cell
    cell = json.dumps(list(texts), ensure_ascii=not "".join(texts).isprintable())
    if cell == above:
        return f"[ {cell[1:]}"  # the same list, in other characters
    return cell


def marker_texts(cell: str) -> list[str]:
    cell = cell.strip()
    if cell.startswith("["):
        with suppress(ValueError, RecursionError):
            if all(isinstance(text, str) for text in json.loads(cell)):
                return json.loads(cell)
    if is_missing(cell) or cell.lower() == "nan":
        return []
    return [re.sub(r"^(-?\d+)[.,]0+$", r"\1", unprotect(cell))]  # the code 13.0 is "13"


def _tidy(cell: str) -> str:
    """With a plain minus sign, and an apostrophe for each space between thousands."""
    return _DIGIT_SPACE.sub("'", cell.strip().replace("\u2212", "-").replace("\u2019", "'"))
