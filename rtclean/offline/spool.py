"""A long array that waits on disk, so that memory does not grow with a recording's length."""

import tempfile
from pathlib import Path

import numpy as np


class Spool:
    """(rows, width) in a temporary file in `folder`, which is gone once this is closed."""

    def __init__(self, width: int, folder: Path | None = None, dtype: type = float) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._width = width
        self._dtype = np.dtype(dtype)
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def read(self, start: int, count: int) -> np.ndarray:
        """`count` rows from `start` on, or as many as there are."""
        rows = np.empty((min(count, self._length - start), self._width), self._dtype)
        self._file.seek(start * self._width * self._dtype.itemsize)
        self._file.readinto(rows.data)
        return rows

    def write(self, start: int, rows: np.ndarray) -> None:
        self._file.seek(start * self._width * self._dtype.itemsize)
        self._file.write(rows.astype(self._dtype, copy=False).tobytes())
        self._length = max(self._length, start + len(rows))

    def append(self, rows: np.ndarray) -> None:
        self.write(self._length, rows)

    def close(self) -> None:
        self._file.close()
