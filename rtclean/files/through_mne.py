"""Reads EDF, BDF, GDF, FIF, BrainVision and EEGLAB files through MNE, a few seconds at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

from rtclean.channels import Channel
from rtclean.errors import UserError
from rtclean.files.recording import Recording, chunk_rows
from rtclean.limits import check_size

_VOLTS = {1.0: "V", 1e-3: "mV", 1e-6: "µV", 1e-9: "nV"}
_KINDS = {"eeg": "EEG", "eog": "EOG", "emg": "EMG", "ecg": "ECG", "stim": "trigger"}
_KINDS |= dict.fromkeys(("ecog", "seeg", "dbs"), "EEG")
# The types that an EDF+ label may begin with.
_EDF_TYPES = ("EEG", "EOG", "EMG", "ECG", "ERG", "MEG", "MCG", "Temp", "Resp", "SaO2", "Light", "Sound")
_EDF_FAMILY = (".edf", ".bdf", ".gdf")
# MNE's warnings that mean something to our users, and how we put them.
_NOTES = {
    "does not match the file size": "The file's length differs from what its header says; it was read "
    "as far as it goes.",
    "Invalid tag with only": "The file is cut short; it was read as far as it goes.",
    "annotation(s) that were outside": "Markers outside the recording were left out.",
    "names are not unique": "Channels of one name were numbered.",
}


def read_with_mne(path: Path, suffix: str) -> Recording:
    notes: list[str] = []
    edf_units = _edf_units(path, suffix, notes) if suffix in (".edf", ".bdf") else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        raw = _open(path, suffix)
    said = " ".join(str(warning.message) for warning in caught)
    notes += [note for phrase, note in _NOTES.items() if phrase in said]

    gains, units = _gains_and_units(raw, suffix)
    kinds = [_kind(*pair, suffix) for pair in zip(raw.ch_names, raw.get_channel_types(), strict=True)]
    channels = tuple(
        Channel(name, kind, "" if kind == "trigger" else unit)
        for name, kind, unit in zip(raw.ch_names, kinds, edf_units or units, strict=True)
    )
    sfreq, n_samples = float(raw.info["sfreq"]), int(raw.n_times)
    # Only the low 16 bits of BioSemi's status channel are triggers.
    status = [i for i, kind in enumerate(kinds) if kind == "trigger" and suffix == ".bdf"]
    size, margin = chunk_rows(len(channels)), 0
    if suffix in _EDF_FAMILY:
        extras = raw._raw_extras[0]
        if len(set(extras["n_samps"][extras["sel"]])) > 1:
            # MNE resamples whatever span is read, so read whole records and drop the ringing ends.
            record = int(extras["max_samp"])
            size, margin = record * max(1, size // record), record * int(np.ceil(4 * sfreq / record))
            notes.append(f"Channels at lower rates were resampled to {sfreq:g} Hz.")

    def chunks() -> Iterator[np.ndarray]:
        for at in range(0, n_samples, size):
            first, stop = max(0, at - margin), min(at + size + margin, n_samples)
            data = raw.get_data(start=first, stop=stop, verbose="error")
            block = data[:, at - first : at - first + size].T / gains
            block[:, status] %= 2**16
            yield block

    found = raw.annotations
    samples = np.rint((found.onset - raw.first_time) * sfreq).astype(int).tolist()
    markers = [(sample, str(text)) for sample, text in zip(samples, found.description, strict=True)]
    durations = {marker: float(d) for marker, d in zip(markers, found.duration, strict=True) if d}
    start = raw.info["meas_date"]
    return Recording(sfreq, channels, n_samples, chunks, markers, durations, notes, start, raw.info)


def _open(path: Path, suffix: str) -> mne.io.BaseRaw:
    readers = {
        ".edf": mne.io.read_raw_edf,
        ".bdf": mne.io.read_raw_bdf,
        ".gdf": mne.io.read_raw_gdf,
        ".fif": mne.io.read_raw_fif,
        ".vhdr": mne.io.read_raw_brainvision,
        ".set": mne.io.read_raw_eeglab,
    }
    try:
        return readers[suffix](path, verbose="warning")
    except Exception as error:
        if "latin1" not in str(error):  # older EDF writers do not use UTF-8 for annotations
            raise
        return readers[suffix](path, encoding="latin1", verbose="warning")


def _gains_and_units(raw: mne.io.BaseRaw, suffix: str) -> tuple[np.ndarray, list[str]]:
    """What MNE multiplied each channel by, and the unit of the file's own values.

    Values stay in that unit, so that --unit means the same for every format.
    """
    chs = raw.info["chs"]
    if suffix in _EDF_FAMILY:
        gains = np.array(raw._raw_extras[0]["units"], float)
        return gains, ["" if gain == 1 else _VOLTS.get(gain, "") for gain in gains]
    if suffix == ".set":
        return np.full(len(chs), 1e-6), ["µV"] * len(chs)
    gains = np.array([ch["range"] if suffix == ".vhdr" else 1.0 for ch in chs])
    volts = [ch["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V for ch in chs]
    return gains, [_VOLTS.get(gain, "") if volt else "" for gain, volt in zip(gains, volts, strict=True)]


def _kind(name: str, mne_type: str, suffix: str) -> str:
    """MNE calls a channel EEG when the file gives no type; then the kind stays empty."""
    if mne_type != "eeg" or suffix == ".fif":
        return _KINDS.get(mne_type, mne_type)
    prefix = name.partition(" ")[0]
    return prefix if suffix in _EDF_FAMILY and prefix in _EDF_TYPES and prefix != "EEG" else ""


def _edf_units(path: Path, suffix: str, notes: list[str]) -> list[str]:
    """Each signal's unit as the header spells it; MNE keeps only those that it knows."""
    with path.open("rb") as file:
        head = file.read(256)
        if not head[252:256].strip(b" \0").isdigit():
            raise UserError(f"This is not a valid {suffix[1:].upper()} file: its header is damaged.")
        if head.startswith(b"\xffBIOSEMI") != (suffix == ".bdf"):
            other = ".edf" if suffix == ".bdf" else ".bdf"
            raise UserError(f"The header is that of a {other} file. Rename it to {path.stem}{other}.")
        count = int(head[252:256].strip(b" \0"))
        fields = file.read(104 * count)
    if head[192:197] in (b"EDF+D", b"BDF+D"):
        notes.append("The file may have pauses (EDF+D); its parts were joined, which shifts later markers.")
    units = []
    for i in range(count):
        if fields[16 * i : 16 * i + 16].strip() not in (b"EDF Annotations", b"BDF Annotations"):
            unit = fields[96 * count + 8 * i :][:8].strip(b" \0")
            micro = unit in (b"uV", b"\xb5V", b"\x83\xcaV", "µV".encode(), "μV".encode())
            units.append("µV" if micro else unit.decode("latin-1"))
    check_size(256, len(units))  # before MNE spends time on a header with thousands of signals
    return units
