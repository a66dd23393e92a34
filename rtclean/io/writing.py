"""Writes a recording so that the file appears whole or not at all."""

import os
import tempfile
from pathlib import Path

from rtclean.errors import UserError
from rtclean.io import reading
from rtclean.io.recording import Recording
from rtclean.io.write_csv import write_csv
from rtclean.io.write_edf import write_edf
from rtclean.output import written_whole

FORMATS = ("csv", "edf", "fif")


def write_recording(path: Path, recording: Recording, overwrite: bool = False) -> list[str]:
    """Write in the format that `path` ends in, with one pass through the samples in flat memory.

    Returns notes on what the format could not hold.
    """
    check_output(path, overwrite)
    with written_whole(path) as scratch:
        notes = _write(scratch, recording, path.parent)
        parts = list(scratch.parent.iterdir())
        # --overwrite may replace the parts of the old FIF file, but no other file that is named like one.
        own = {file.name for file in reading.parts(path)} if len(parts) > 1 else {path.name}
        for part in parts:
            check_output(path.with_name(part.name), overwrite and part.name in own)
    return notes


def check_output(path: Path, overwrite: bool) -> None:
    if path.suffix[1:].lower() not in FORMATS:
        raise UserError(f"Cannot write {path}. Its name must end in one of .{', .'.join(FORMATS)}.")
    if path.is_dir():
        raise UserError(f"Cannot write {path}: a folder has that name.")
    if os.path.lexists(path) and not overwrite:
        raise UserError(f"{path} exists. Choose another name or pass --overwrite.")


def _write(path: Path, recording: Recording, spool_folder: Path) -> list[str]:
    if path.suffix.lower() == ".csv":
        return write_csv(path, recording)
    # These begin with what is known only at the end, such as ranges and spans, so the samples wait on disk.
    with tempfile.TemporaryFile(dir=spool_folder) as spool:
        if path.suffix.lower() == ".edf":
            return write_edf(path, recording, spool)
        from rtclean.io.write_fif import write_fif  # MNE takes a second to import

        return write_fif(path, recording, spool)
