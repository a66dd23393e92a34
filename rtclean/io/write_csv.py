"""Writes CSV: `time`, the channels, and `marker` where there are markers that no channel holds."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from rtclean.io.recording import Recording, chunk_rows, numbered
from rtclean.io.table.cells import marker_cell, protect


def write_csv(path: Path, recording: Recording) -> list[str]:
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
        notes.append("CSV cannot hold the doubts. EDF and FIF keep them as annotations.")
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
