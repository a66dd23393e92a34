"""Reads the formats that MNE has a reader for, a few seconds at a time."""

from __future__ import annotations

import html
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from rtclean.channels.names import Channel
from rtclean.channels.units import unit_factor
from rtclean.errors import UserError, check_size
from rtclean.io.history import DOUBT, SPAN, STATEMENT, History, stated_in
from rtclean.io.neuroscan import open_neuroscan
from rtclean.io.recording import Recording, chunk_rows
from rtclean.io.write_edf import BAD_MARK, PADDING, ZERO_PHASE
from rtclean.provenance import Provenance

_VOLTS = {1e-3: "mV", 1e-6: "µV"}
_KINDS = {"eeg": "EEG", "eog": "EOG", "emg": "EMG", "ecg": "ECG", "stim": "trigger"}
_KINDS |= dict.fromkeys(("ecog", "seeg", "dbs"), "EEG")
# The types that an EDF+ label may begin with, and what rtclean writes as a signal's transducer.
_EDF_KINDS = {"EEG", "EOG", "EMG", "ECG", "Resp", "Temp", "misc", "trigger"}
_EDF_FAMILY, _BRAINVISION = (".edf", ".bdf", ".gdf"), (".vhdr", ".ahdr")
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
    header = _edf_signals(path, suffix, notes) if suffix in (".edf", ".bdf") else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        raw = open_neuroscan(path, notes) if suffix == ".cnt" else _open(path, suffix)
    said = " ".join(str(warning.message) for warning in caught)
    notes += [note for phrase, note in _NOTES.items() if phrase in said]

    gains, units = _gains_and_units(raw, suffix)
    described = header or [("", unit) for unit in units]
    channels = []
    for name, mne_type, (transducer, unit) in zip(
        raw.ch_names, raw.get_channel_types(), described, strict=True
    ):
        channel = _channel(name, mne_type, transducer.removesuffix(BAD_MARK), unit, suffix)
        channels.append(replace(channel, bad=name in raw.info["bads"] or transducer.endswith(BAD_MARK)))
    sfreq, n_samples = float(raw.info["sfreq"]), int(raw.n_times)
    found = raw.annotations.copy()
    found.delete([i for i, text in enumerate(found.description) if text.startswith((SPAN, DOUBT, STATEMENT))])
    samples = np.rint((found.onset - raw.first_time) * sfreq).astype(int).tolist()
    texts = [str(text) for text in found.description]
    if suffix == ".fif":  # MNE writes a letter beyond Latin-1 as &#24038; and does not turn it back
        texts = [re.sub(r"&#\d{3,6};", lambda code: html.unescape(code[0]), text) for text in texts]
    markers = list(zip(samples, texts, strict=True))
    durations = {marker: float(d) for marker, d in zip(markers, found.duration, strict=True) if d}
    for (sample, text), seconds in durations.items():
        if suffix == ".edf" and text == PADDING and sample + round(seconds * sfreq) >= n_samples:
            markers.remove((sample, text))
            n_samples = sample
    # Only the low 16 bits of BioSemi's status channel are triggers.
    status = [i for i, channel in enumerate(channels) if channel.kind == "trigger" and suffix == ".bdf"]
    size, margin = chunk_rows(len(channels)) // 5 * 5, 0  # MNE reads NEDF only from whole blocks of five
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

    recording = Recording(
        sfreq, tuple(channels), n_samples, chunks, markers, durations, notes, raw.info["meas_date"], raw
    )
    recording.description = stated_in(
        [*(raw.info["description"] or "").splitlines(), *raw.annotations.description]
    )
    if suffix == ".edf" and not recording.description and _only_filtered_offline(path):
        recording.description = Provenance("none", "true").marked_offline().description()
    recording.history = _history(raw, suffix)
    return recording


def _history(raw: mne.io.BaseRaw, suffix: str) -> History:
    """The filters that the file states, and the spans and doubts of an earlier cleaning."""
    low, high = raw.info["highpass"], raw.info["lowpass"]
    if suffix in (".edf", ".bdf"):
        # MNE reports the narrowest of the signals' bands, which may be that of the EMG. The widest is safe.
        stated = [map(str, raw._raw_extras[0].get(key, ())) for key in ("highpass", "lowpass")]
        lows, highs = ([float(v) for v in values if re.fullmatch(r"\d+\.?\d*|\.\d+", v)] for values in stated)
        low, high = min(lows, default=0.0), max(highs, default=0.0)
    band = (low, high if 0 < high < raw.info["sfreq"] / 2 else np.inf)
    found = raw.annotations
    starts = found.onset - raw.first_time
    history = History(band if 0 <= band[0] < band[1] else History.band)
    for start, stop, text in zip(starts, starts + found.duration, found.description, strict=True):
        if text == SPAN:
            history.spans.append([start, stop])
        elif text.startswith(DOUBT):
            history.doubts.append((start, stop, text.removeprefix(DOUBT)))
    return history


def named_files(path: Path, suffix: str) -> list[Path]:
    """The files that hold its samples and markers. If it is damaged, reading it will say so."""
    found = []
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        if suffix in _BRAINVISION:
            names = re.findall(rb"(?im)^(?:Data|Marker)File\s*=\s*(.*\S)", path.read_bytes())
            found += [path.parent / n.decode(code, "replace") for n in names for code in ("utf-8", "cp1252")]
        found += [Path(name) for name in _open(path, suffix).filenames if name]
    return found


def _open(path: Path, suffix: str) -> mne.io.BaseRaw:
    readers = {
        ".edf": mne.io.read_raw_edf,
        ".bdf": mne.io.read_raw_bdf,
        ".gdf": mne.io.read_raw_gdf,
        ".fif": mne.io.read_raw_fif,
        ".vhdr": mne.io.read_raw_brainvision,
        ".ahdr": mne.io.read_raw_brainvision,
        ".nedf": mne.io.read_raw_nedf,
        ".set": mne.io.read_raw_eeglab,
    }
    if suffix == ".set" and not find_spec("pymatreader"):
        with path.open("rb") as file:
            if file.read(10) == b"MATLAB 7.3":
                raise UserError("MNE needs one more package for MATLAB 7.3 files: pip install pymatreader")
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
        return gains, [_VOLTS.get(gain, "") for gain in gains]
    if suffix in (".set", ".cnt", ".nedf"):
        return np.where(np.array(raw.get_channel_types()) == "stim", 1, 1e-6), ["µV"] * len(chs)
    if suffix in _BRAINVISION:
        units = [raw._orig_units.get(name, "") for name in raw.ch_names]
        return np.array([ch["range"] for ch in chs]), [unit.replace("n/a", "") for unit in units]
    return np.ones(len(chs)), ["V" if ch["unit"] == FIFF.FIFF_UNIT_V else "" for ch in chs]


def _channel(name: str, mne_type: str, transducer: str, unit: str, suffix: str) -> Channel:
    """MNE calls a channel EEG when the file gives no type; then the kind stays empty."""
    kind = _KINDS.get(mne_type, mne_type)
    if kind == "trigger":
        return Channel(name, kind)
    if suffix in _BRAINVISION and kind in ("EEG", "misc"):
        # MNE also says misc of an electrode that has no position.
        kind = "" if unit_factor(unit) else "misc"
    elif kind == "EEG" and suffix != ".fif":
        kind = next((word for word in (transducer, name.partition(" ")[0]) if word in _EDF_KINDS), "")
    return Channel(name, kind, unit)


def _only_filtered_offline(path: Path) -> bool:
    """With the method `none`, rtclean states what it did in an EDF's header, and not in an annotation."""
    with path.open("rb") as file:
        head = file.read(256)
        signals = file.read(256 * int(head[252:256].strip(b" \0")))
    return b" method=none" in head and ZERO_PHASE.encode() in signals


def _edf_signals(path: Path, suffix: str, notes: list[str]) -> list[tuple[str, str]]:
    """Each signal's transducer and unit. MNE drops the one, and the other unless it knows it."""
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
    signals = []
    for i in range(count):
        if fields[16 * i : 16 * i + 16].strip() not in (b"EDF Annotations", b"BDF Annotations"):
            unit = fields[96 * count + 8 * i :][:8].strip(b" \0")
            micro = unit in (b"uV", b"\xb5V", b"\x83\xcaV", "µV".encode(), "μV".encode())
            transducer = fields[16 * count + 80 * i :][:80].strip(b" \0").decode("latin-1")
            signals.append((transducer, "µV" if micro else unit.decode("latin-1")))
    check_size(256, len(signals))  # before MNE spends time on a header with thousands of signals
    return signals
