"""Makes a Recording of an MNE Raw, and opens the formats that MNE has a reader for."""

from __future__ import annotations

import html
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from rtclean.channels.names import Channel
from rtclean.channels.units import unit_factor
from rtclean.errors import UserError, check_size
from rtclean.io.cnt import open_neuroscan
from rtclean.io.edf_pauses import read_pauses
from rtclean.io.epochs import holds_epochs
from rtclean.io.marker_types import JOINS, plain_marker
from rtclean.io.recording import DOUBT, SPAN, STATEMENT, History, Recording, Timing, chunk_rows, stated_in
from rtclean.io.write_edf import BAD_MARK, PADDING, ZERO_PHASE
from rtclean.provenance import Provenance

_READERS = {
    ".edf": "read_raw_edf",
    ".bdf": "read_raw_bdf",
    ".gdf": "read_raw_gdf",
    ".fif": "read_raw_fif",
    ".vhdr": "read_raw_brainvision",
    ".ahdr": "read_raw_brainvision",
    ".nedf": "read_raw_nedf",
    ".set": "read_raw_eeglab",
}
_EDF_FAMILY = (".edf", ".bdf", ".gdf")
_BRAINVISION = (".vhdr", ".ahdr")
_KINDS = {"eog": "EOG", "emg": "EMG", "ecg": "ECG", "stim": "trigger"}
_KINDS |= dict.fromkeys(("eeg", "ecog", "seeg", "dbs"), "EEG")
# The types that an EDF+ label may begin with, and what rtclean writes as a signal's transducer.
_EDF_KINDS = {"EEG", "EOG", "EMG", "ECG", "Resp", "Temp", "misc", "trigger"}
_MICROVOLTS = (b"uV", "µV".encode("latin-1"), "μV".encode("shift-jis"), "µV".encode(), "μV".encode())
_ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")
_MAX_EDF_HEADER = 256 * 10_000  # bytes; the count of signals has four digits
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
    header = _edf_header(path, suffix) if suffix in (".edf", ".bdf") else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        raw = open_neuroscan(path, notes) if suffix == ".cnt" else _open(path, suffix)
        pauses: dict[int, int] = {}
        if header is not None and header.reserved.startswith(("EDF+D", "BDF+D")):
            pauses, annotations = read_pauses(raw)
            if pauses:
                # MNE has left out those that it took to lie beyond the end.
                caught[:] = [warning for warning in caught if "annotation(s)" not in str(warning.message)]
                raw.set_annotations(annotations, verbose="warning")
    messages = " ".join(str(warning.message) for warning in caught)
    notes += [note for phrase, note in _NOTES.items() if phrase in messages]
    if suffix == ".fif":  # MNE writes a letter beyond Latin-1 as &#24038; and does not turn it back
        texts = raw.annotations.description
        texts[:] = [re.sub(r"&#\d{3,6};", lambda code: html.unescape(code[0]), text) for text in texts]
    recording = recording_of(raw, suffix)
    recording.notes[:0] = notes
    if header is not None:
        _apply_edf_header(recording, header)
    if pauses:
        recording.timing = Timing(pauses, [])
    return recording


def recording_of(raw: mne.io.BaseRaw, suffix: str = ".fif") -> Recording:
    """`suffix` names the format that MNE read. A Raw in memory is like FIF: its types and units are true."""
    sfreq = float(raw.info["sfreq"])
    gains, units = _gains_and_units(raw, suffix)
    channels = tuple(
        replace(_channel(name, mne_type, unit, suffix), bad=name in raw.info["bads"])
        for name, mne_type, unit in zip(raw.ch_names, raw.get_channel_types(), units, strict=True)
    )
    size = chunk_rows(len(channels)) // 5 * 5  # MNE reads NEDF only from whole blocks of five
    margin = 0
    notes = []
    if suffix in _EDF_FAMILY:
        extras = raw._raw_extras[0]
        if len(set(extras["n_samps"][extras["sel"]])) > 1:
            # MNE resamples whatever span is read, so read whole records and drop the ringing ends.
            record = int(extras["max_samp"])
            size = record * max(1, size // record)
            margin = record * int(np.ceil(4 * sfreq / record))
            notes.append(f"Channels at lower rates were resampled to {sfreq:g} Hz.")

    def chunks() -> Iterator[np.ndarray]:
        for start in range(0, n_samples, size):
            first = max(0, start - margin)
            data = raw.get_data(start=first, stop=min(start + size + margin, n_samples), verbose="error")
            block = data[:, start - first : start - first + size].T / gains
            if suffix == ".bdf":  # only the low 16 bits of BioSemi's status channel are triggers
                block[:, [channel.kind == "trigger" for channel in channels]] %= 2**16
            yield block

    n_samples = int(raw.n_times)
    history = History(_band(raw, suffix))
    markers = []
    durations = {}
    annotations = raw.annotations
    texts = [str(text) for text in annotations.description]
    if suffix in _BRAINVISION:
        texts = [plain_marker(text) for text in texts]
    joins = []
    onsets = annotations.onset - raw.first_time
    for onset, duration, text in zip(onsets, annotations.duration, texts, strict=True):
        sample = round(onset * sfreq)
        if text in JOINS:
            joins.append(round(onset * sfreq + 0.01))  # EEGLAB puts it halfway between two samples
        if text == SPAN:
            history.spans.append([onset, onset + duration])
        elif text.startswith(DOUBT):
            history.doubts.append((onset, onset + duration, text.removeprefix(DOUBT)))
        elif (
            suffix == ".edf"
            and text == PADDING
            and duration
            and sample + round(duration * sfreq) >= n_samples
        ):
            n_samples = sample
        elif not text.startswith((SPAN, STATEMENT)):
            markers.append((sample, text))
            if duration:
                durations[sample, text] = float(duration)
    gaps = {row: 0 for row in joins if 0 < row < n_samples}  # how much is missing there is not known
    return Recording(
        sfreq=sfreq,
        channels=channels,
        n_samples=n_samples,
        chunks=chunks,
        markers=markers,
        durations=durations,
        notes=notes,
        start=raw.info["meas_date"],
        mne_raw=raw,
        description=stated_in([*(raw.info["description"] or "").splitlines(), *texts]),
        history=history,
        timing=Timing(gaps, []) if gaps else None,
    )


def named_files(path: Path, suffix: str) -> list[Path]:
    """The files that hold a recording's samples and markers. If it is damaged, reading it will say so."""
    found = []
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        if suffix in _BRAINVISION:
            for name in re.findall(rb"(?im)^(?:Data|Marker)File\s*=\s*(.*\S)", path.read_bytes()):
                found += [path.parent / name.decode(encoding, "replace") for encoding in ("utf-8", "cp1252")]
        found += [Path(name) for name in _open(path, suffix).filenames if name]
    return found


def _open(path: Path, suffix: str) -> mne.io.BaseRaw:
    read = getattr(mne.io, _READERS[suffix])
    try:
        return read(path, verbose="warning")
    except Exception as error:
        if holds_epochs(path):
            raise UserError(
                "This file holds epochs, and a continuous recording is needed. `rtclean clean` cleans a file "
                "of epochs."
            ) from None
        if "latin1" not in str(error):  # older EDF writers do not use UTF-8 for annotations
            raise
        return read(path, encoding="latin1", verbose="warning")


def _band(raw: mne.io.BaseRaw, suffix: str) -> tuple[float, float]:
    """The pass band that the file states, in Hz."""
    low = raw.info["highpass"]
    high = raw.info["lowpass"]
    if suffix in (".edf", ".bdf"):
        # MNE reports the narrowest of the signals' bands, which may be that of the EMG. The widest is safe.
        low = min(_edf_cutoffs(raw, "highpass"), default=0.0)
        high = max(_edf_cutoffs(raw, "lowpass"), default=0.0)
    if not 0 < high < raw.info["sfreq"] / 2:
        high = np.inf
    return (low, high) if 0 <= low < high else History.band


def _edf_cutoffs(raw: mne.io.BaseRaw, key: str) -> list[float]:
    stated = [str(value) for value in raw._raw_extras[0].get(key, ())]
    return [float(text) for text in stated if re.fullmatch(r"\d+\.?\d*|\.\d+", text)]


def _gains_and_units(raw: mne.io.BaseRaw, suffix: str) -> tuple[np.ndarray, list[str]]:
    """What MNE multiplied each channel by, and the unit of the file's own values.

    Values stay in that unit, so that --unit means the same for every format.
    """
    chs = raw.info["chs"]
    if suffix in _EDF_FAMILY:
        gains = np.array(raw._raw_extras[0]["units"], float)
        return gains, [{1e-3: "mV", 1e-6: "µV"}.get(gain, "") for gain in gains]
    if suffix in (".set", ".cnt", ".nedf"):
        return np.where(np.array(raw.get_channel_types()) == "stim", 1, 1e-6), ["µV"] * len(chs)
    if suffix in _BRAINVISION:
        units = [raw._orig_units.get(name, "") for name in raw.ch_names]
        return np.array([ch["range"] for ch in chs]), [unit.replace("n/a", "") for unit in units]
    return np.ones(len(chs)), ["V" if ch["unit"] == FIFF.FIFF_UNIT_V else "" for ch in chs]


def _channel(name: str, mne_type: str, unit: str, suffix: str) -> Channel:
    """MNE calls a channel EEG when the file gives no type; then the kind stays empty."""
    kind = _KINDS.get(mne_type, mne_type)
    if kind == "trigger":
        return Channel(name, kind)
    if suffix in _BRAINVISION and kind in ("EEG", "misc"):
        # MNE also says misc of an electrode that has no position.
        kind = "" if unit_factor(unit) else "misc"
    elif kind == "EEG" and suffix != ".fif":
        first_word = name.partition(" ")[0]
        kind = first_word if first_word in _EDF_KINDS else ""
    return Channel(name, kind, unit)


def _edf_header(path: Path, suffix: str) -> Any:
    """As an `edfio.Edf`. BDF has the same header, but edfio would load a BDF's samples too."""
    from edfio import read_edf

    with path.open("rb") as file:
        start = file.read(_MAX_EDF_HEADER).replace(b"\0", b" ")  # some writers pad their fields with zeros
    if not start[252:256].strip().isdigit():
        raise UserError(f"This is not a valid {suffix[1:].upper()} file: its header is damaged.")
    true_suffix = ".bdf" if start.startswith(b"\xffBIOSEMI") else ".edf"
    if suffix != true_suffix:
        raise UserError(f"The header is that of a {true_suffix} file. Rename it to {path.stem}{true_suffix}.")
    with warnings.catch_warnings(action="ignore"):  # that samples are missing
        header = read_edf(BytesIO(start), header_encoding="latin-1")
    check_size(256, len(_edf_signals(header)))  # before MNE spends time on thousands of signals
    return header


def _edf_signals(header: Any) -> list[Any]:
    return [signal for signal in header.signals if signal.label.strip() not in _ANNOTATION_LABELS]


def _apply_edf_header(recording: Recording, header: Any) -> None:
    """Add what MNE drops: the transducers, the units that it does not know, and rtclean's own remarks."""
    signals = _edf_signals(header)
    channels = []
    for channel, signal in zip(recording.channels, signals, strict=True):
        transducer = signal.transducer_type.strip()
        kind = transducer.removesuffix(BAD_MARK)
        unit = signal.physical_dimension.strip()
        if unit.encode("latin-1") in _MICROVOLTS:
            unit = "µV"
        if channel.kind != "trigger":
            channel = replace(channel, kind=kind if kind in _EDF_KINDS else channel.kind, unit=unit)
        channels.append(replace(channel, bad=transducer.endswith(BAD_MARK)))
    recording.channels = tuple(channels)
    # With the method `none`, rtclean states what it did in the header, and not in an annotation.
    only_filtered = " method=none" in header.local_recording_identification and not recording.description
    if only_filtered and any(ZERO_PHASE in signal.prefiltering for signal in signals):
        recording.description = Provenance("none", "true").marked_offline().description()
