"""Finds the recordings of a BIDS data set and the tables that describe each, and reads those tables."""

from __future__ import annotations

import csv
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rtclean.errors import UserError
from rtclean.io.encoding import encoding_of, open_text

Row = dict[str, str]  # a table's cells, by the names of their columns

MISSING = "n/a"

# The main file of each format that BIDS allows for EEG. Of two with one name, the first is taken.
EXTENSIONS = (".vhdr", ".edf", ".bdf", ".set")
_POINTERS = (b"/annex/objects/", b"version https://git-lfs")  # what stands in for a file's content


def is_bids_root(path: str | Path) -> bool:
    """Whether `path` is the top folder of a data set, even one that lacks its description."""
    folder = Path(path).expanduser()
    if not os.path.isdir(folder):  # noqa: PTH112 (Path's raises on a name that is too long)
        return False
    return os.path.lexists(folder / "dataset_description.json") or bool(_eeg_folders(folder))


def recordings_in(root: str | Path) -> list[Path]:
    """Each EEG recording once, in order of name. Those under derivatives/ and sourcedata/ are left out.

    A link whose content has not been fetched is listed too, so that it fails and is not missed in silence.
    """
    found: dict[Path, Path] = {}
    for folder in _eeg_folders(Path(root).expanduser()):
        files = [file for file in folder.iterdir() if file.name.startswith("sub-")]
        for extension in EXTENSIONS:
            for file in files:
                if file.name.lower().endswith(f"_eeg{extension}"):
                    found.setdefault(file.with_suffix(""), file)
    if not found:
        raise UserError(
            f"{root} holds no EEG recording. BIDS names them like sub-01/eeg/sub-01_task-rest_eeg.edf, "
            f"and allows {', '.join(EXTENSIONS)}."
        )
    return sorted(found.values())


def _eeg_folders(root: Path) -> list[Path]:
    return [
        path for pattern in ("sub-*/eeg", "sub-*/ses-*/eeg") for path in root.glob(pattern) if path.is_dir()
    ]


def entities_of(file: Path) -> dict[str, str]:
    """Such as {"sub": "01", "run": "2"} for sub-01_run-02_eeg.edf."""
    entities = {}
    for pair in file.name.split("_")[:-1]:
        key, _, value = pair.partition("-")
        entities[key] = value.lstrip("0") if key == "run" else value
    return entities


def sidecars_of(recording: Path) -> dict[str, list[Path]]:
    """The files that describe a recording, by their endings, such as "events.tsv". The nearest is last.

    One applies if it lies beside the recording or above it, and each of its entities is also the recording's.
    mne-bids finds only the nearest, though a JSON file need hold only what differs from the one above it.
    """
    found: dict[str, list[Path]] = {}
    if not re.fullmatch(r"sub-.+_eeg", recording.stem) or not os.path.lexists(recording):
        return found
    own = entities_of(recording).items()
    for folder in folders_of(recording):
        files = [*folder.glob("*.tsv"), *folder.glob("*.json")]
        for file in sorted(files, key=lambda file: (file.name.count("_"), file.name)):
            entities = entities_of(file)
            entities.pop("space", None)  # only positions have one
            if entities.items() <= own:
                found.setdefault(file.name.rpartition("_")[2], []).append(file)
    return found


def folders_of(recording: Path) -> list[Path]:
    """From the data set's top down to the recording's own. That alone, if it was copied out of its tree."""
    # Not resolved, because git-annex links lead out of the tree.
    above = Path(os.path.abspath(recording)).parents  # noqa: PTH100
    depth = 3 if above[0].parent.name.startswith("ses-") else 2
    if len(above) > depth and above[0].name == "eeg" and above[depth - 1].name.startswith("sub-"):
        return list(above[depth::-1])
    return [above[0]]


def is_fetched(file: Path) -> bool:
    """False for what git-annex or Git LFS leaves in place of a file that has not been downloaded."""
    if not file.is_file():
        return file.exists() or not file.is_symlink()
    with file.open("rb") as opened:
        return not opened.read(32).startswith(_POINTERS)


def check_fetched(*files: Path) -> None:
    for file in files:
        if not is_fetched(file):
            raise UserError(
                f"{file} is only a link, and its content is not here. If the data set is kept in git, "
                "fetch it with `datalad get`, `git annex get` or `git lfs pull`."
            )


def read_json(files: Sequence[Path]) -> dict[str, Any]:
    """The keys of all these files. Where two have the same key, the later counts."""
    merged: dict[str, Any] = {}
    for file in files:
        try:
            document = json.loads(_text(file).strip() or "{}")
        except (ValueError, RecursionError) as error:
            raise UserError(f"{file} is not valid JSON: {error}.") from None
        if not isinstance(document, dict):
            raise UserError(f"{file} must hold keys and values between {{ and }}.")
        merged |= document
    return merged


def read_tsv(file: Path, *needed: str) -> list[Row]:
    """The rows of a table that has the `needed` columns. An empty cell becomes "n/a"."""
    # Each line on its own, so that a stray quotation mark cannot swallow the rows below it.
    lines = [next(csv.reader([line], delimiter="\t")) for line in _text(file).split("\n") if line.strip()]
    if not lines:
        return []
    columns = [name.strip() for name in lines[0]]
    while columns and not columns[-1]:
        columns.pop()
    for name in needed:
        if name not in columns:
            raise UserError(f"{file} has no column named {name}. Its cells must be separated by tabs.")
    rows = []
    for number, cells in enumerate(lines[1:], 1):
        if "".join(cells[len(columns) :]).strip():
            raise UserError(f"Row {number} of {file} has {len(cells)} cells, for {len(columns)} columns.")
        cells += [""] * (len(columns) - len(cells))
        rows.append({name: cell.strip() or MISSING for name, cell in zip(columns, cells, strict=False)})
    return rows


def tsv_text(rows: Sequence[Row]) -> str:
    """A table with every column that any row has."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, *([row.get(name, MISSING) for name in columns] for row in rows)]
    return "".join("\t".join(map(_cell, line)) + "\n" for line in lines)


def _cell(text: str) -> str:
    text = re.sub(r"[\0-\x1f]", " ", text)
    if text.startswith('"'):
        return '"' + text.replace('"', '""') + '"'
    return text or MISSING


def _text(file: Path) -> str:
    check_fetched(file)
    with open_text(file, encoding_of(file)) as opened:
        return opened.read()
