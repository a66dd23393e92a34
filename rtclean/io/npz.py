"""Reads NumPy archives of `data` (samples, channels) in µV, `sfreq`, `ch_names`, `onsets` and `labels`."""

from pathlib import Path
from zipfile import is_zipfile

import numpy as np

from rtclean.channels.names import Channel
from rtclean.errors import UserError
from rtclean.io.recording import Recording, chunks_of, marker_text

_KEYS = ("data", "sfreq", "ch_names", "onsets", "labels")


def read_npz(path: Path, sfreq: float | None) -> Recording:
    arrays = _arrays(path)
    data = arrays["data"]
    if data.ndim != 2 or data.dtype.kind not in "iuf":
        raise UserError(
            f"'data' must be numbers of shape (samples, channels), not {data.dtype} {data.shape}."
        )
    width = data.shape[1]
    numbered = [f"Ch{i + 1}" for i in range(width)]
    names = [marker_text(name) for name in np.ravel(arrays.get("ch_names", numbered))]
    if len(names) != width:
        hint = " Transpose it." if len(names) == len(data) else ""
        raise UserError(f"'data' has shape {data.shape} but there are {len(names)} 'ch_names'.{hint}")
    if "sfreq" in arrays:
        sfreq = float(arrays["sfreq"].item())
    elif sfreq is None:
        raise UserError("There is no 'sfreq' array. Give the sampling rate with --sfreq.")
    onsets = np.ravel(arrays.get("onsets", []))
    labels = np.ravel(arrays.get("labels", np.ones(len(onsets))))
    if len(onsets) != len(labels):
        raise UserError(f"There are {len(onsets)} 'onsets' but {len(labels)} 'labels'.")
    if np.any(onsets % 1):
        raise UserError("'onsets' must be whole numbers of samples, not seconds.")
    markers = [(int(onset), marker_text(label)) for onset, label in zip(onsets, labels, strict=True)]
    channels = tuple(Channel(name, unit="µV") for name in names)
    return Recording(sfreq, channels, len(data), chunks_of(data), markers)


def _arrays(path: Path) -> dict[str, np.ndarray]:
    if not is_zipfile(path):
        raise UserError("This is not a NumPy .npz archive.")
    arrays = {}
    with np.load(path, allow_pickle=False) as archive:
        if "data" not in archive:
            raise UserError(f"There is no 'data' array. Found: {', '.join(archive) or 'nothing'}.")
        for key in _KEYS:
            if key not in archive:
                continue
            try:
                arrays[key] = archive[key]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                raise UserError(
                    f"{key!r} holds pickled Python objects, which are not safe to load. Save it as an "
                    "array of numbers or strings."
                ) from None
    return arrays
