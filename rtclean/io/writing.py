"""Writes a recording so that the file appears whole or not at all."""

import glob
import os
import secrets
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtclean.errors import UserError
from rtclean.io import reading
from rtclean.io.recording import Recording, stored_rows

FORMATS = ("csv", "edf", "fif")


def write_recording(path: Path, recording: Recording, overwrite: bool = False) -> list[str]:
    """Write in the format that `path` ends in, with one pass through the samples in flat memory.

    Returns notes on what the format could not hold.
    """
    check_output(path, overwrite)
    # In a folder beside the target, under its final name: the parts of a long FIF name each other.
    # Not one from tempfile, whose files on Windows stay private to their owner when they are moved out.
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        scratch.mkdir(parents=True)
        notes = _write(scratch / path.name, recording)
        parts = sorted(scratch.iterdir(), key=lambda part: part.name == path.name)
        # Leave to replace a long FIF covers its own parts, and no other file that is named like one.
        own = {file.name for file in reading.parts(path)} if len(parts) > 1 else {path.name}
        for part in parts:
            check_output(path.with_name(part.name), overwrite and part.name in own)
            with part.open("r+b") as file:
                os.fsync(file.fileno())
        for part in parts:
            part.replace(path.with_name(part.name))
    except OSError as error:
        raise UserError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return notes


def check_output(path: Path, overwrite: bool) -> None:
    if path.suffix[1:].lower() not in FORMATS:
        raise UserError(f"Cannot write {path}. Its name must end in one of .{', .'.join(FORMATS)}.")
    if path.is_dir():
        raise UserError(f"Cannot write {path}: a folder has that name.")
    if os.path.lexists(path) and not overwrite:
        raise UserError(f"{path} exists. Choose another name or pass --overwrite.")


def remove_unfinished(path: Path) -> None:
    """Delete what a process left behind when it was killed while writing `path`."""
    for scratch in path.parent.glob(f".{glob.escape(path.name)}.*.part"):
        shutil.rmtree(scratch, ignore_errors=True)


def _write(path: Path, recording: Recording) -> list[str]:
    if path.suffix.lower() == ".csv":
        from rtclean.io.write_csv import write_csv

        return write_csv(path, recording)
    # These begin with what is known only at the end, such as ranges and spans, so the samples wait on disk.
    with tempfile.TemporaryFile(dir=path.parent) as spool:
        for chunk in recording.chunks():
            spool.write(chunk.astype(float, copy=False).tobytes())
        row, count = np.dtype((float, (len(recording.channels),))), recording.n_samples
        recording = replace(recording, chunks=lambda: stored_rows(spool, 0, row, count))
        if path.suffix.lower() == ".edf":
            from rtclean.io.write_edf import write_edf

            return write_edf(path, recording)
        from rtclean.io.write_fif import write_fif

        return write_fif(path, recording)
