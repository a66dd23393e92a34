"""Reads a matrix of samples from a MATLAB file, with the rate and the names that lie beside it."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rtclean.channels.names import listing
from rtclean.channels.units import unit_factor
from rtclean.errors import UserError, check_size
from rtclean.io.recording import Recording
from rtclean.io.table import read_matrix

Variables = dict[str, Any]  # by their full names, such as EEG.chanlocs.labels

# These are matched against the last part of a variable's name.
_SIGNAL = re.compile(r"(eeg_?)?(data|signals?)|eeg", re.I)
_RATE = re.compile(r"(eeg_?)?(fs|sr|sfreq|s?_?rate|fsamp(le)?|samp\w*(rate|freq\w*))(_?hz)?", re.I)
_NAMES = re.compile(r"\w*(labels?|names?|chan\w*|electrodes?|columns)|clab|chs?", re.I)
_UNIT = re.compile(r"\w*units?", re.I)


def read_matlab(path: Path, chosen: str | None, given_sfreq: float | None) -> Recording:
    """`chosen` is the variable that FILE.mat#NAME names."""
    from pymatreader import read_mat  # reads the HDF5 files of MATLAB 7.3 as well as the older ones

    with warnings.catch_warnings(action="ignore"):  # about objects, which are then named as not read
        stored = read_mat(path)
    variables = dict(
        variable
        for name in sorted(stored)
        if not name.startswith(("__", "#"))
        for variable in _flattened(name, stored[name])
    )
    name = _signal_name(variables, chosen, path)
    data = variables.pop(name)
    if data.ndim > 2:
        raise UserError(f"{name} has the shape {data.shape}. A continuous recording has two dimensions.")
    data = data.reshape(len(data), -1)
    if len(data) < data.shape[1]:  # a recording has more samples than channels
        data = data.T
    check_size(256, data.shape[1])

    rates = {key: value for key, value in _called(_RATE, variables).items() if _is_number(value)}
    lists = {key: _texts(value) for key, value in _called(_NAMES, variables).items()}
    lists = {key: texts for key, texts in lists.items() if len(texts) == len(set(texts)) == data.shape[1]}
    units = {key: _texts(value) for key, value in _called(_UNIT, variables).items()}
    units = {key: texts for key, texts in units.items() if len(texts) == 1 and unit_factor(texts[0])}
    rates, lists, units = (_nearest(name, found) for found in (rates, lists, units))
    if len({float(rate) for rate in rates.values()}) > 1 and not given_sfreq:
        raise UserError(f"{' and '.join(rates)} state different rates. Give the right one with --sfreq.")
    if len({tuple(texts) for texts in lists.values()}) > 1:
        lists = {}  # either could be the channels' names
    names = next(iter(lists.values()), [""] * data.shape[1])
    unit = next(iter(units.values()), [""])[0]
    sfreq = next((float(rate) for rate in rates.values()), None)

    # Times and triggers are often kept beside the matrix, with a value for each sample.
    beside = {
        key: value
        for key, value in variables.items()
        if _is_numeric(value) and value.shape == (len(data),) and _is_of_same_run(key, name)
    }
    recording, used = read_matrix(data, names, unit, beside, sfreq, given_sfreq)
    if unread := [key for key in variables if key not in {*rates, *lists, *units, *used}]:
        recording.notes.insert(0, f"The signal is the variable {name}. Not read: {listing(unread)}.")
    return recording


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Everything in a variable, through its structures and through cells of those or of matrices."""
    if isinstance(value, dict):
        for field in sorted(value):
            yield from _flattened(f"{name}.{field}", value[field])
    elif isinstance(value, list) and any(isinstance(cell, dict) or _is_long(cell) for cell in value):
        for number, cell in enumerate(value, 1):
            yield from _flattened(f"{name}.{number}", cell)
    else:
        yield name, value


def _signal_name(variables: Variables, chosen: str | None, path: Path) -> str:
    arrays = {name: value for name, value in variables.items() if _is_long(value)}
    if not arrays:
        raise UserError(f"There is no matrix of samples. Found: {listing(list(variables)) or 'nothing'}.")
    if chosen:
        if chosen not in arrays:
            raise UserError(f"No matrix is called {chosen!r}. There are: {listing(list(arrays))}.")
        return chosen
    # Far shorter ones list events or places. One with a single column holds times, unless it is alone.
    longest = max(max(value.shape) for value in arrays.values())
    names = [name for name, value in arrays.items() if max(value.shape) > longest / 20]
    names = [name for name in names if arrays[name].ndim > 1] or names
    usual = [name for name in names if _SIGNAL.fullmatch(name.rpartition(".")[2])]
    if len(usual) == 1 or len(names) == 1:
        return (usual or names)[0]
    found = listing([f"{name} ({' x '.join(map(str, arrays[name].shape))})" for name in names])
    raise UserError(f"Several variables could be the signal: {found}. Choose one, as {path.name}#{names[0]}")


def _called(pattern: re.Pattern[str], variables: Variables) -> Variables:
    return {name: value for name, value in variables.items() if pattern.fullmatch(name.rpartition(".")[2])}


def _nearest(name: str, variables: Variables) -> Variables:
    """Those that share most structures with the variable `name`: run2.fs belongs to run2.data."""
    structures = [name[: dot.end()] for dot in re.finditer(r"\.", name)]
    shared = {other: sum(map(other.startswith, structures)) for other in variables}
    most = max(shared.values(), default=0)
    return {other: value for other, value in variables.items() if shared[other] == most}


def _is_of_same_run(other: str, name: str) -> bool:
    """False for b.trigger beside a.data, and for trigger2 beside data1."""
    numbers = [re.findall(r"\d+", text) for text in (other, name)]
    structure = other[: other.rfind(".") + 1]
    return name.startswith(structure) and (numbers[0] == numbers[1] or not all(numbers))


def _texts(value: Any) -> list[str]:
    """The texts in a cell array or a matrix of characters; empty for anything else."""
    cells = value if isinstance(value, list) else np.ravel(value).tolist()
    return [cell.strip() for cell in cells] if all(isinstance(cell, str) for cell in cells) else []


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iuf"


def _is_long(value: Any) -> bool:
    """Whether it has more numbers than a place or a colour has."""
    return _is_numeric(value) and value.size > 4


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) or (
        _is_numeric(value) and not value.ndim
    )
