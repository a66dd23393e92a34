"""Makes an MNE Raw of a recording. To write FIF, its samples wait in a file that is mapped into memory."""

import mmap
from collections import defaultdict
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


def as_raw(recording: Recording) -> mne.io.RawArray:
    """In memory, as `write_fif` would store it."""
    data = recording.read()
    data *= _to_volts(recording)
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(data.T, _info(recording), _first_samp(recording))
        return raw.set_annotations(_annotations(recording))


def write_fif(path: Path, recording: Recording, spool: IO[bytes]) -> list[str]:
    """`spool` is an empty temporary file."""
    to_volts = _to_volts(recording)
    for chunk in recording.chunks():
        spool.write((chunk * to_volts).tobytes())
    spool.flush()

    names = [channel.name for channel in recording.channels]
    labels = numbered(map(as_ascii, names))
    renamed = {name: label for name, label in zip(names, labels, strict=True) if name != label}
    first = _first_samp(recording)
    with mne.use_log_level("error"):
        info = _info(recording)
        if info["meas_date"] and abs(info["meas_date"].timestamp()) >= 2**31:  # FIF's dates end in 2038
            info.set_meas_date(None)
        raw = _MappedRaw(spool, info, first)
        raw.set_annotations(_annotations(recording))
        raw.rename_channels(renamed)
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


def add_statement(info: mne.Info, description: dict[str, str]) -> None:
    """Says in `info` how the signal was cleaned, in place of any earlier statement."""
    lines = [line for line in (info["description"] or "").splitlines() if not line.startswith(STATEMENT)]
    info["description"] = "\n".join([*lines, statement(description)])


def _factors(recording: Recording) -> list[float | None]:
    """To µV. A miscellaneous channel, such as a counter, keeps its numbers unless MNE read it."""
    return [
        unit_factor(channel.unit) if recording.mne_raw is not None or channel.kind.lower() in _TYPES else None
        for channel in recording.channels
    ]


def _to_volts(recording: Recording) -> np.ndarray:
    return np.array([factor / 1e6 if factor else 1.0 for factor in _factors(recording)])


def _first_samp(recording: Recording) -> int:
    """The source's, since event files count from it. Decimation divides it."""
    source = recording.mne_raw
    if source is None:
        return 0
    return round(source.first_samp / max(1, round(source.n_times / recording.n_samples)))


def _same_channels(recording: Recording) -> mne.io.BaseRaw | None:
    """The Raw that it was read from, unless the channels have been renamed."""
    source = recording.mne_raw
    names = [channel.name for channel in recording.channels]
    return source if source is not None and source.ch_names == names else None


def _annotations(recording: Recording) -> mne.Annotations:
    """One that was about some channels only, such as a flat stretch of one, stays so."""
    about = defaultdict(list)  # by sample and text: the duration and channels of each such annotation
    if (source := _same_channels(recording)) is not None:
        old = source.annotations
        for i in np.flatnonzero([len(names) for names in old.ch_names]):
            sample = round((old.onset[i] - source.first_time) * recording.sfreq)
            about[sample, old.description[i]].append((old.duration[i], old.ch_names[i]))
    onsets, durations, texts, ch_names = [], [], [], []
    for onset, duration, text in recording.annotations():
        found = about.get((round(onset * recording.sfreq), text))
        seconds, names = found.pop(0) if found else (duration, ())
        onsets.append(onset)
        durations.append(seconds)
        texts.append(text)
        ch_names.append(names)
    return mne.Annotations(onsets, durations, texts, ch_names=ch_names)


def _info(recording: Recording) -> mne.Info:
    """The source's own description where there is one, with the electrodes' positions."""
    if (source := _same_channels(recording)) is not None:
        info = source.info.copy()
    else:
        info = mne.create_info([channel.name for channel in recording.channels], recording.sfreq, "misc")
        info.set_meas_date(recording.start)
    info["bads"] = [channel.name for channel in recording.channels if channel.bad]
    changed = {}
    for channel, old in zip(recording.channels, info.get_channel_types(), strict=True):
        new = _type(channel, old)
        if new != old:
            changed[channel.name] = new
    projectors = list(info["projs"])
    info["projs"].clear()  # MNE will not retype a channel that a projector names
    info.set_channel_types(changed, on_unit_change="ignore")
    info["projs"][:] = projectors
    for factor, ch in zip(_factors(recording), info["chs"], strict=True):
        ch["cal"] = ch["range"] = 1.0
        if factor:
            ch["unit"] = FIFF.FIFF_UNIT_V
    history = recording.history
    with info._unlock():  # as MNE's own filters do
        info["sfreq"] = recording.sfreq
        info["highpass"] = history.band[0]
        info["lowpass"] = min(history.band[1], recording.sfreq / 2)
    if history.notches and all(notch % history.notches[0] == 0 for notch in history.notches):
        info["line_freq"] = history.notches[0]
    if "version" in recording.description:
        add_statement(info, recording.description)
    return info


def _type(channel: Channel, old: str) -> str:
    kind = channel.kind.lower()
    if kind == "eeg" and old in ("ecog", "seeg", "dbs"):
        return old
    if kind in _TYPES:
        return _TYPES[kind]
    return old if old == channel.kind else "misc"
