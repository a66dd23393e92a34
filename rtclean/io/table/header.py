"""Refuses a header with more or fewer names than the rows have cells, since names would slip."""

import re
from itertools import pairwise

from rtclean.channels.declared import claims
from rtclean.channels.names import Channel
from rtclean.errors import UserError
from rtclean.io.table.cells import is_number
from rtclean.io.table.columns import DETAILS, MARKERS
from rtclean.io.table.scan import Survey
from rtclean.io.table.shape import Shape

_REMARKS = re.compile(r"(comment|note|remark)s?", re.I)


def check_header(shape: Shape, n_cells: int, found: Survey) -> None:
    """`n_cells` is the length of the longest row.

    Lengths may differ for harmless reasons: rows may end in a delimiter, or leave out an empty marker cell.
    So where they differ, the names of the markers must still begin where the signals end.
    """
    names = list(shape.names)
    while names and not names[-1]:
        names.pop()
    if not names or names[-1].lower() == "elements":  # Mind Monitor fills that only in rows of its own
        return
    n_signals = len(names)
    while n_signals > 1 and _may_be_left_out(names[n_signals - 1]):
        n_signals -= 1
    filled = [*shape.numeric, *(i for i, column in found.marker_columns.items() if column.changes)]
    n_values = max(filled) + 1

    if n_cells < len(names):
        if not _moves(shape, n_signals - 1):
            raise _mismatch(len(names), n_values, "If a name holds the delimiter, put it in quotation marks.")
    elif n_cells > shape.n_header_cells:
        markers_hold_signal = n_signals < len(names) and _moves(shape, n_signals)
        if n_values > shape.n_header_cells or markers_hold_signal:
            raise _mismatch(len(names), max(n_values, len(names) + 1), "Give every column a name.")
    # A delimiter at the end of each row hides a name too many, but then the last electrode has no samples.
    if n_values < len(names) and _is_electrode(names[:n_signals]) and _is_void(shape, found, n_signals - 1):
        hint = f"Remove the name that is too many, or {names[n_signals - 1]} if it has no samples."
        raise _mismatch(len(names), n_values, hint)


def _mismatch(n_names: int, n_values: int, hint: str) -> UserError:
    return UserError(f"The header has {n_names} name(s) but the rows have {n_values} values. {hint}")


def _may_be_left_out(name: str) -> bool:
    return bool(MARKERS.fullmatch(name) or _REMARKS.fullmatch(name)) or name.lower() in DETAILS


def _moves(shape: Shape, column: int) -> bool:
    """Whether a column holds another number in most rows, as a signal does and markers do not."""
    cells = [row[column] for row in shape.sample]
    n_changes = sum(cell != above and is_number(cell) for above, cell in pairwise(["", *cells]))
    return n_changes > len(cells) / 2


def _is_void(shape: Shape, found: Survey, column: int) -> bool:
    """Whether a column holds text or nothing at all. One that says NaN or NA is meant to be there."""
    if column not in found.marker_columns:
        return False
    cells = found.marker_columns[column]
    return cells.has_text or not (cells.changes or any(row[column] for row in shape.sample))


def _is_electrode(names: list[str]) -> bool:
    """Whether the last name is a place on the head, or is numbered like the one before it."""
    *others, last = claims([Channel(name) for name in names[-2:]])
    is_numbered_alike = "#" in last.family and any(other.family == last.family for other in others)
    return last.role == "ref" or (last.role == "eeg" and (last.firm or is_numbered_alike))
