"""Finds the recordings of a BIDS data set."""

from __future__ import annotations

import os
from pathlib import Path

from rtclean.errors import UserError

# The main file of each format that BIDS allows for EEG. Of two with one name, the first is taken.
EXTENSIONS = (".vhdr", ".edf", ".bdf", ".set")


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
