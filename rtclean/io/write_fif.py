"""Writes FIF through MNE, which asks for the samples a buffer at a time."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from rtclean.channels.names import Channel
from rtclean.channels.units import unit_factor
from rtclean.io.history import STATEMENT, statement
from rtclean.io.recording import Recording, as_ascii, chunk_rows, numbered

_TYPES = {"eeg": "eeg", "eog": "eog", "emg": "emg", "ecg": "ecg", "trigger": "stim"}


class _Tape:
    """The samples in MNE's units, for reads that only ever move forward."""

    def __init__(self, recording: Recording, first: int, factors: list[float | None]) -> None:
        self._blocks = recording.blocks(chunk_rows(len(recording.channels)))
        self._scale = np.array([factor / 1e6 if factor else 1.0 for factor in factors])
        self._held, self._at = np.empty((0, len(self._scale))), first

    def take(self, start: int, stop: int) -> np.ndarray:
        assert start >= self._at
        while self._at + len(self._held) < stop:
            self._held = np.concatenate((self._held, next(self._blocks) * self._scale))
        self._held, self._at = self._held[start - self._at :], start
        return self._held[: stop - start].T


class _Times:
    """Stands in for an array of every sample's time, which MNE would build for its length and its ends."""

    def __init__(self, count: int, sfreq: float) -> None:
        self._samples, self._sfreq = range(count), sfreq

    def __len__(self) -> int:
        return len(self._samples)

    def __getitem__(self, at: int | slice) -> np.ndarray:
        return np.array(self._samples[at]) / self._sfreq


class _TapeRaw(mne.io.BaseRaw):
    @property
    def times(self) -> Any:
        return _Times(self.n_times, self.info["sfreq"])

    def _read_segment_file(self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, *_: Any) -> None:
        data[:] = self._raw_extras[fi]["tape"].take(start, stop)[idx]


def write_fif(path: Path, recording: Recording) -> list[str]:
    source = recording.mne_raw
    if source is not None and source.info["sfreq"] != recording.sfreq:
        source = None
    first = int(source.first_samp) if source is not None else 0  # event files count from it
    # MNE wants volts. A miscellaneous channel, such as a counter, keeps its numbers unless MNE read it.
    factors = [
        unit_factor(c.unit) if source is not None or c.kind.lower() in _TYPES else None
        for c in recording.channels
    ]
    names = [channel.name for channel in recording.channels]
    labels = numbered(map(as_ascii, names))
    renamed = {name: label for name, label in zip(names, labels, strict=True) if name != label}
    with mne.use_log_level("error"):
        raw = _TapeRaw(
            _info(recording, source, factors),
            first_samps=(first,),
            last_samps=(first + recording.n_samples - 1,),
            raw_extras=[{"tape": _Tape(recording, first, factors)}],
        )
        raw.rename_channels(renamed)
        if annotations := recording.annotations():
            raw.set_annotations(mne.Annotations(*zip(*annotations, strict=True)))
        # Single precision would round a Unix time to two minutes.
        precise = any(channel.kind == "time" for channel in recording.channels)
        lower = path.with_suffix(".fif")  # MNE refuses .FIF
        raw.save(lower, fmt="double" if precise else "single")
        lower.replace(path)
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
    types = zip(recording.channels, info.get_channel_types(), strict=True)
    changed = {channel.name: new for channel, old in types if (new := _type(channel, old)) != old}
    projectors, info["projs"][:] = list(info["projs"]), []  # MNE will not retype a channel that one names
    info.set_channel_types(changed, on_unit_change="ignore")
    info["projs"][:] = projectors
    for factor, ch in zip(factors, info["chs"], strict=True):
        ch["cal"] = ch["range"] = 1.0
        if factor:
            ch["unit"] = FIFF.FIFF_UNIT_V
    history = recording.history
    with info._unlock():  # as MNE's own filters do
        info["highpass"], info["lowpass"] = history.band[0], min(history.band[1], recording.sfreq / 2)
    if history.notches and not any(f % history.notches[0] for f in history.notches):
        info["line_freq"] = history.notches[0]
    if "version" in recording.description:
        lines = [line for line in (info["description"] or "").splitlines() if not line.startswith(STATEMENT)]
        info["description"] = "\n".join([*lines, statement(recording.description)])
    return info


def _type(channel: Channel, old: str) -> str:
    if channel.kind.lower() == "eeg" and old in ("ecog", "seeg", "dbs"):
        return old
    return _TYPES.get(channel.kind.lower()) or (old if old == channel.kind else "misc")
