"""Small recordings in every format that is read, written without rtclean's own writers."""

import struct

import edfio
import mne
import numpy as np
from scipy.io import savemat

SFREQ = 250
NAMES = ["C3", "Cz", "HEOG"]
DATA = np.random.default_rng(0).normal(0, 20, (4 * SFREQ, 3)).round(1)  # µV
MARKERS = [(100, "1"), (600, "2")]


def edf(path, annotations=MARKERS, extra=()):
    signals = [
        edfio.EdfSignal(x, SFREQ, label=name, physical_dimension="uV")
        for name, x in zip(NAMES, DATA.T, strict=True)
    ]
    events = [edfio.EdfAnnotation(sample / SFREQ, 0.5, text) for sample, text in annotations]
    edfio.Edf([*signals, *extra], annotations=events).write(path)


def bdf(path):
    """As BioSemi writes it: codes in the low bits of Status, and the amplifier's state above them."""
    status = np.full(len(DATA), 2**16 + 2**20, np.int32)
    for sample, text in MARKERS:
        status[sample : sample + 10] += int(text)
    signals = [
        edfio.BdfSignal(x, SFREQ, label=name, physical_dimension="uV")
        for name, x in zip(NAMES, DATA.T, strict=True)
    ]
    full = (-(2**23), 2**23 - 1)
    edfio.Bdf([*signals, edfio.BdfSignal(1.0 * status, SFREQ, label="Status", physical_range=full)]).write(
        path
    )


def gdf(path):
    n = len(NAMES)
    head = b"GDF 1.25" + b" " * 160 + b"2024051512000000" + struct.pack("<q", 256 * (n + 1)) + bytes(44)
    head += struct.pack("<qIII", len(DATA) // SFREQ, 1, 1, n)
    head += b"".join(name.encode().ljust(16) for name in NAMES) + b" " * 80 * n + b"uV      " * n
    for code, value in (("d", -3276.8), ("d", 3276.7), ("q", -32768), ("q", 32767)):
        head += struct.pack(f"<{code}", value) * n
    head += b" " * 80 * n + struct.pack("<i", SFREQ) * n + struct.pack("<i", 3) * n + bytes(32 * n)
    records = np.rint(DATA * 10).astype("<i2").reshape(-1, SFREQ, n).transpose(0, 2, 1)
    events = struct.pack("<B3BI2I2H", 1, SFREQ, 0, 0, 2, *(s + 1 for s, _ in MARKERS), 1, 2)
    path.write_bytes(head + records.tobytes() + events)


def fif(path, bads=(), description=None):
    info = mne.create_info(NAMES, SFREQ, ["eeg", "eeg", "eog"])
    raw = mne.io.RawArray(DATA.T * 1e-6, info, first_samp=777, verbose="error")
    raw.set_annotations(mne.Annotations([s / SFREQ for s, _ in MARKERS], 0.5, [t for _, t in MARKERS]))
    raw.set_montage(
        mne.channels.make_dig_montage({"C3": [-0.06, 0, 0.06], "Cz": [0, 0, 0.09]}, coord_frame="head"),
        verbose="error",
    )
    raw.info["bads"] = list(bads)
    raw.info["description"] = description
    raw.save(path, verbose="error")


def vhdr(path):
    channels = "\n".join(f"Ch{i}={name},,0.1,µV" for i, name in enumerate(NAMES, 1))
    files = f"[Common Infos]\nCodepage=UTF-8\nDataFile={path.stem}.eeg\n"
    path.write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n{files}MarkerFile={path.stem}.vmrk\n"
        f"DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=3\n"
        f"SamplingInterval={1e6 / SFREQ}\n[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n{channels}\n",
        encoding="utf-8",
    )
    events = "".join(f"Mk{i}=Stimulus,{text},{s + 1},1,0\n" for i, (s, text) in enumerate(MARKERS, 1))
    header = f"Brain Vision Data Exchange Marker File, Version 1.0\n{files}[Marker Infos]\n"
    path.with_suffix(".vmrk").write_text(header + events)
    np.rint(DATA * 10).astype("<i2").tofile(path.with_suffix(".eeg"))


def eeglab(path, separate=False):
    if separate:
        DATA.astype("<f4").tofile(path.with_suffix(".fdt"))
    fields = {
        "data": path.with_suffix(".fdt").name if separate else DATA.T.astype("f4"),
        "srate": float(SFREQ),
        "nbchan": 3,
        "pnts": len(DATA),
        "trials": 1,
        "xmin": 0.0,
        "xmax": (len(DATA) - 1) / SFREQ,
        "chanlocs": np.array([(name,) for name in NAMES], [("labels", "O")]),
        "event": np.array([(text, s + 1.0) for s, text in MARKERS], [("type", "O"), ("latency", "O")]),
    }
    savemat(path, fields, appendmat=False)


def npz(path, data=DATA, **changes):
    arrays = {"data": data, "sfreq": SFREQ, "ch_names": NAMES, "onsets": [100, 600], "labels": [1, 2]}
    np.savez(path, **{key: value for key, value in (arrays | changes).items() if value is not None})
