"""Writes FIF through MNE, from samples that wait in a file that is mapped into memory."""

import mmap
from pathlib import Path
from typing import IO, Any

import mne
import numpy as np
from mne.io.constants import FIFF

from rtclean.channels.names import Channel
from rtclean.channels.units import unit_factor
from rtclean.io.recording import STATEMENT, Recording, as_ascii, numbered, statement

_TYPES = {"eeg": "eeg", "eog": "eog", "emg": "emg", "ecg": "ecg", "trigger": "stim"}


class _Times:
    """Stands in for an array of every sample's time, which MNE would build for its length and its ends."""

    def __init__(self, count: int, sfreq: float) -> None:
        self._samples = range(count)
        self._sfreq = sfreq

    def __len__(self) -> int:
        return len(self._samples)

    def __getitem__(self, at: int | slice) -> np.ndarray:
        return np.array(self._samples[at]) / self._sfreq


class _MappedRaw(mne.io.RawArray):
    """A RawArray whose resident memory does not grow while it is saved."""

    def __init__(self, spool: IO[bytes], info: mne.Info, first_samp: int) -> None:
        self._pages = mmap.mmap(spool.fileno(), 0, access=mmap.ACCESS_READ)
        super().__init__(np.frombuffer(self._pages).reshape(-1, info["nchan"]).T, info, first_samp)

    @property
    def times(self) -> Any:
        return _Times(self.n_times, self.info["sfreq"])

    def __getitem__(self, item: Any) -> Any:
        if hasattr(mmap, "MADV_DONTNEED"):  # Windows has no such call
            self._pages.madvise(mmap.MADV_DONTNEED)  # give back the pages that have been read
        return super().__getitem__(item)


def write_fif(path: Path, recording: Recording, spool: IO[bytes]) -> list[str]:
    """`spool` is an empty temporary file."""
    source = recording.mne_raw
    if source is not None and source.info["sfreq"] != recording.sfreq:
        source = None
    first = int(source.first_samp) if source is not None else 0  # event files count from it
    # MNE wants volts. A miscellaneous channel, such as a counter, keeps its numbers unless MNE read it.
    factors = [
        unit_factor(channel.unit) if source is not None or channel.kind.lower() in _TYPES else None
        for channel in recording.channels
    ]
    to_volts = np.array([factor / 1e6 if factor else 1.0 for factor in factors])
    for chunk in recording.chunks():
        spool.write((chunk * to_volts).tobytes())
    spool.flush()

    names = [channel.name for channel in recording.channels]
    labels = numbered(map(as_ascii, names))
    renamed = {name: label for name, label in zip(names, labels, strict=True) if name != label}
    with mne.use_log_level("error"):
        raw = _MappedRaw(spool, _info(recording, source, factors), first)
        raw.rename_channels(renamed)
        if annotations := recording.annotations():
            raw.set_annotations(mne.Annotations(*zip(*annotations, strict=True)))
        # Single precision would round a Unix time to two minutes.
        has_times = any(channel.kind == "time" for channel in recording.channels)
        lower_case = path.with_suffix(".fif")  # MNE refuses .FIF
        raw.save(lower_case, fmt="double" if has_times else "single")
        lower_case.replace(path)
    notes = []
    if renamed:
        notes.append(f"Renamed to fit FIF: {', '.join(' as '.join(pair) for pair in renamed.items())}.")
    samples = first + np.array([sample for sample, _ in recording.markers])
    stored = (samples / recording.sfreq).astype(np.float32).astype(float)  # as FIF holds a marker's time
    if moved := np.count_nonzero(np.rint(stored * recording.sfreq) != samples):
        notes.append(f"FIF's coarse times move {moved} late marker(s) off their sample. CSV keeps them.")
    return notes


def _info(recording: Recording, source: mne.io.BaseRaw | None, factors: list[float | None]) -> mne.Info:
    """The source's own description where there is one, with the electrodes' positions."""
    names = [channel.name for channel in recording.channels]
    if source is not None and source.ch_names == names:
        info = source.info.copy()
    else:
        info = mne.create_info(names, recording.sfreq, "misc")
        info.set_meas_date(recording.start)
    info["bads"] = [channel.name for channel in recording.channels if channel.bad]
    if info["meas_date"] and abs(info["meas_date"].timestamp()) >= 2**31:  # FIF's dates end in 2038
        info.set_meas_date(None)
    changed = {}
    for channel, old in zip(recording.channels, info.get_channel_types(), strict=True):
        new = _type(channel, old)
        if new != old:
            changed[channel.name] = new
    projectors = list(info["projs"])
    info["projs"].clear()  # MNE will not retype a channel that a projector names
    info.set_channel_types(changed, on_unit_change="ignore")
    info["projs"][:] = projectors
    for factor, ch in zip(factors, info["chs"], strict=True):
        ch["cal"] = ch["range"] = 1.0
        if factor:
            ch["unit"] = FIFF.FIFF_UNIT_V
    history = recording.history
    with info._unlock():  # as MNE's own filters do
        info["highpass"] = history.band[0]
        info["lowpass"] = min(history.band[1], recording.sfreq / 2)
    if history.notches and all(notch % history.notches[0] == 0 for notch in history.notches):
        info["line_freq"] = history.notches[0]
    if "version" in recording.description:
        lines = [line for line in (info["description"] or "").splitlines() if not line.startswith(STATEMENT)]
        info["description"] = "\n".join([*lines, statement(recording.description)])
    return info


def _type(channel: Channel, old: str) -> str:
    kind = channel.kind.lower()
    if kind == "eeg" and old in ("ecog", "seeg", "dbs"):
        return old
    if kind in _TYPES:
        return _TYPES[kind]
    return old if old == channel.kind else "misc"
