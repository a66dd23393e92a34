"""Small BIDS data sets: one written by hand, and one by mne-bids."""

import json
import warnings

import edfio
import mne
import numpy as np

from tests.helpers import clenching

SFREQ = 250
NAMES = ["C3", "Cz", "C4", "O1", "EXG1", "EXG2"]
TYPES = ["EEG", "EEG", "EEG", "EEG", "VEOG", "ECG"]
DATA = clenching(6, SFREQ, 6, 0, first=3)[0]


def table(path, *rows, encoding="utf-8", newline="\n"):
    """Each row is a string, with bars between its cells."""
    path.write_bytes("".join(row.replace("|", "\t") + newline for row in rows).encode(encoding))


def by_hand(root, stem="sub-01_task-a", names=NAMES, data=DATA):
    """An EDF with one marker of its own and no tables. Returns its path, and a function for its sidecars."""
    folder = root.joinpath(*(part for part in stem.split("_") if part[:4] in ("sub-", "ses-")), "eeg")
    folder.mkdir(parents=True, exist_ok=True)
    signals = [
        edfio.EdfSignal(column, SFREQ, label=name, physical_dimension="uV")
        for name, column in zip(names, data.T, strict=True)
    ]
    path = folder / f"{stem}_eeg.edf"
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(0.5, None, "own")]).write(path)
    return path, lambda ending: folder / f"{stem}_{ending}"


def by_mne_bids(root, subject, session=None, run=None, format="BrainVision"):
    """With positions, a bad channel, 60 Hz mains, and events that last and have an extra column."""
    from mne_bids import BIDSPath, write_raw_bids

    info = mne.create_info(NAMES, SFREQ, ["eeg"] * 4 + ["eog", "ecg"])
    raw = mne.io.RawArray(DATA.T * 1e-6, info, verbose="error")
    raw.set_meas_date(1_700_000_000)
    positions = {
        "C3": [-0.06, 0, 0.07],
        "Cz": [0, 0.01, 0.09],
        "C4": [0.06, 0, 0.07],
        "O1": [-0.03, -0.08, 0],
    }
    ears = {"nasion": [0, 0.1, 0], "lpa": [-0.08, 0, 0], "rpa": [0.08, 0, 0]}
    raw.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head", **ears))
    raw.info["bads"], raw.info["line_freq"] = ["O1"], 60
    raw.set_annotations(mne.Annotations([1, 4], [2, 0], ["left", "right"], extras=[{"rt": 0.4}, {"rt": 0.5}]))
    where = BIDSPath(subject, session, "a", run=run, root=root, datatype="eeg")
    with warnings.catch_warnings(action="ignore"):
        return write_raw_bids(
            raw,
            where,
            format=format,
            allow_preload=True,
            extra_columns_descriptions={"rt": "s"},
            verbose="error",
        )


def read_back(path):
    from mne_bids import get_bids_path_from_fname, read_raw_bids

    with warnings.catch_warnings(action="ignore"):
        return read_raw_bids(get_bids_path_from_fname(path), verbose="error")


def write_json(path, **document):
    path.write_text(json.dumps(document))


def places(raw):
    return np.array([ch["loc"][:3] for ch in raw.info["chs"][:4]])
