"""Opens a file of epochs: MNE's FIF, or an EEGLAB set."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from rtclean.errors import UserError

if TYPE_CHECKING:
    from mne import BaseEpochs


def holds_epochs(path: str | Path) -> bool:
    """False for a damaged file too, since the reader of continuous recordings will say what is wrong."""
    if not str(path).lower().endswith((".fif", ".fif.gz", ".set")):
        return False
    try:
        open_epochs(path, preload=False)
    except UserError:
        return False
    return True


def open_epochs(path: str | Path, preload: bool = True) -> BaseEpochs:
    """As they are stored: a projector that has not been applied stays so."""
    import mne  # it takes a second

    file = Path(path).expanduser()
    try:
        if file.suffix.lower() == ".set":
            return mne.read_epochs_eeglab(file, verbose="error")
        return mne.read_epochs(file, proj=False, preload=preload, verbose="error")
    except Exception as error:  # MNE raises anything at all on a damaged file
        raise UserError(f"{file} is damaged: {str(error).rstrip('.') or type(error).__name__}.") from error
