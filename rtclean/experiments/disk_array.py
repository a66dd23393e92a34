"""Samples that stay on disk, since an hour of 64 channels would take a gigabyte of memory."""

import copy
import tempfile
import weakref

import numpy as np

from rtclean.errors import UserError


class DiskArray:
    """Stands in for a (samples, channels) array that is read a window at a time, as the decoders do.

    It is not a `numpy.memmap`, because every page of one counts as memory in use once it has been read.
    """

    def __init__(self, n_columns: int, dtype: type = np.float32) -> None:
        self._dtype: np.dtype = np.dtype((dtype, (n_columns,)))  # of one row
        self._rows = range(0)  # of the file
        self._whole: DiskArray | None = None  # a part keeps it, and so the file, alive
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (it lives as long as the array)
        weakref.finalize(self, self._file.close)

    def append(self, rows: np.ndarray) -> None:
        content = memoryview(rows.astype(self._dtype.base).tobytes())
        try:
            self._file.seek(self._rows.stop * self._dtype.itemsize)
            while content:
                content = content[self._file.write(content) :]
        except OSError as error:
            raise UserError(
                f"Cannot unpack the recording into {tempfile.gettempdir()}: {error.strerror or error}. "
                "The environment variable TMPDIR chooses another folder."
            ) from None
        self._rows = range(self._rows.stop + len(rows))

    def part(self, start: int, stop: int) -> "DiskArray":
        """These rows, without reading them."""
        part = copy.copy(self)
        part._rows = self._rows[start:stop]
        part._whole = self
        return part

    def take(self, rows: np.ndarray, axis: int = 0, mode: str = "clip") -> np.ndarray:
        """For rows that lie near each other. A row beyond either end gives the nearest one."""
        assert axis == 0 and mode == "clip"
        rows = rows.clip(0, len(self) - 1)
        return self[rows.min() : rows.max() + 1][rows - rows.min()]

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: slice) -> np.ndarray:
        """`[start:stop]`, as float64."""
        wanted = self._rows[index]
        self._file.seek(wanted.start * self._dtype.itemsize)
        return np.frombuffer(self._file.read(len(wanted) * self._dtype.itemsize), self._dtype).astype(float)
