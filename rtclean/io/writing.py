"""Writes a recording so that the file appears whole or not at all."""

import os
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from rtclean.errors import UserError
from rtclean.io import reading
from rtclean.io.recording import Recording, chunk_rows, numbered
from rtclean.io.table.cells import marker_cell, protect
from rtclean.io.write_brainvision import write_brainvision
from rtclean.io.write_edf import write_edf
from rtclean.output import written_whole

FORMATS = ("csv", "edf", "fif", "vhdr")


def write_recording(path: Path, recording: Recording, overwrite: bool = False) -> list[str]:
    """Write in the format that `path` ends in, with one pass through the samples in flat memory.

    Returns notes on what the format could not hold.
    """
    check_output(path, overwrite)
    with written_whole(path) as scratch:
        notes = write_format(scratch, recording, path.parent)
        parts = list(scratch.parent.iterdir())
        # --overwrite may replace the parts of the old FIF file, but no other file that is named like one.
        own = {file.name for file in reading.parts(path)} if len(parts) > 1 else {path.name}
        for part in parts:
            _check_free(path.with_name(part.name), overwrite and part.name in own)
    return notes


def check_output(path: Path, overwrite: bool) -> None:
    if path.suffix[1:].lower() not in FORMATS:
        raise UserError(f"Cannot write {path}. Its name must end in one of .{', .'.join(FORMATS)}.")
    if path.suffix.lower() == ".vhdr" and path.suffix != ".vhdr":
        raise UserError(
            f"Cannot write {path}. MNE reads it only if its name ends in .vhdr, in small letters."
        )
    for file in files_of(path):
        _check_free(file, overwrite)


def _check_free(file: Path, overwrite: bool) -> None:
    if file.is_dir():
        raise UserError(f"Cannot write {file}: a folder has that name.")
    if os.path.lexists(file) and not overwrite:
        raise UserError(f"{file} exists. Choose another name or pass --overwrite.")


def files_of(path: Path) -> list[Path]:
    """Those that writing a recording to `path` makes. The parts of a long FIF are known only afterwards."""
    if path.suffix.lower() == ".vhdr":
        return [path, path.with_suffix(".vmrk"), path.with_suffix(".eeg")]
    return [path]


def write_format(path: Path, recording: Recording, spool_folder: Path) -> list[str]:
    """`write_recording` with no checks, for a path that `written_whole` gave."""
    if path.suffix.lower() == ".vhdr":
        return write_brainvision(path, recording)
    if path.suffix.lower() == ".csv":
        return _write_csv(path, recording)
    # These begin with what is known only at the end, such as ranges and spans, so the samples wait on disk.
    with tempfile.TemporaryFile(dir=spool_folder) as spool:
        if path.suffix.lower() == ".edf":
            return write_edf(path, recording, spool)
        from rtclean.io.write_fif import write_fif  # MNE takes a second to import

        return write_fif(path, recording, spool)


def _write_csv(path: Path, recording: Recording) -> list[str]:
    """`time`, the channels, and `marker` where there are markers that no channel holds."""
    cells = _marker_cells(recording)
    names = ["time", *(" ".join(channel.name.split()) for channel in recording.channels)]
    header = numbered([*names, "marker"] if cells else names)
    # EEG to a millionth of a µV. Other channels, such as Unix times, need more digits.
    formats = [
        "%.6f" if channel.kind == "EEG" and channel.unit == "µV" else "%.16g"
        for channel in recording.channels
    ]
    template = ",".join(["%.8f", *formats])
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        file.write(",".join(_quoted(protect(name)) for name in header) + "\n")
        at = 0
        for block in recording.blocks(chunk_rows(8 * len(names))):
            times = np.arange(at, at + len(block)) / recording.sfreq
            lines = [template % tuple(row) for row in np.column_stack((times, block)).tolist()]
            if cells:
                lines = [f"{line},{cells.get(sample, '')}" for sample, line in enumerate(lines, at)]
            file.write("\n".join(lines) + "\n")
            at += len(block)
    notes = []
    if bads := ",".join(channel.name for channel in recording.channels if channel.bad):
        notes.append(
            f"Warning: CSV cannot mark a channel as bad. Read it with --ignore {bads}, or write FIF."
        )
    if recording.history.doubts:
        notes.append("CSV cannot hold the doubts. The other formats keep them as annotations.")
    return notes


def _marker_cells(recording: Recording) -> dict[int, str]:
    texts = defaultdict(list)
    for sample, text in recording.markers:
        if (sample, text) not in recording.triggered:
            texts[sample].append(text)
    cells: dict[int, str] = {}
    for sample in sorted(texts):
        cells[sample] = marker_cell(texts[sample], cells.get(sample - 1, ""))
    return {sample: _quoted(cell) for sample, cell in cells.items()}


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if any(mark in cell for mark in ',";|') else cell
