"""A signal in memory, with its names and markers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rtclean.channels.names import find_channel
from rtclean.provenance import Provenance

if TYPE_CHECKING:
    from mne.io import RawArray

Marker = tuple[int, str]  # its sample and its text


@dataclass(frozen=True)
class Signal:
    """What MNE calls a Raw, but in µV and with time first, as on LSL.

    A file that may not fit in memory is an `io.Recording`.

    Attributes:
        data: (samples, len(ch_names)) in µV.
        sfreq: The sampling rate in Hz.
        ch_names: The EEG channels and the references.
        refs: Those of `ch_names` that are EMG or EOG references.
        markers: In the order of their samples.
        notes: What was assumed or looked wrong when it was read, for the user.
        gaps: The rows before which samples are missing.
        provenance: How it was cleaned; None for a raw signal.
        timestamps: (samples,) in seconds on the LSL clock, where they are needed.
        name: What a message calls it, such as its file's name.
        mains: 50 or 60 Hz, if its file states it.
        bads: The channels that were left out because its file marks them as bad.
    """

    data: np.ndarray
    sfreq: float
    ch_names: tuple[str, ...]
    refs: tuple[str, ...] = ()
    markers: Sequence[Marker] = ()
    notes: tuple[str, ...] = ()
    gaps: tuple[int, ...] = ()
    provenance: Provenance | None = None
    timestamps: np.ndarray | None = None
    name: str = "the signal"
    mains: int | None = None
    bads: tuple[str, ...] = ()

    @property
    def eeg_names(self) -> tuple[str, ...]:
        return tuple(name for name in self.ch_names if name not in self.refs)

    @property
    def duration(self) -> float:
        """In seconds."""
        return len(self.data) / self.sfreq

    def pick(self, names: Sequence[str]) -> Signal:
        """These channels, in this order. Their names may be spelt in another way."""
        columns = [find_channel(name, self.ch_names) for name in names]
        ch_names = tuple(self.ch_names[column] for column in columns)
        refs = tuple(name for name in self.refs if name in ch_names)
        return replace(self, data=self.data[:, columns], ch_names=ch_names, refs=refs)

    def crop(self, start: int, stop: int) -> Signal:
        """The samples from `start` up to `stop`, with the markers and gaps among them."""
        return replace(
            self,
            data=self.data[start:stop],
            markers=[(at - start, text) for at, text in self.markers if start <= at < stop],
            gaps=tuple(at - start for at in self.gaps if start < at < stop),
            timestamps=None if self.timestamps is None else self.timestamps[start:stop],
        )

    def to_raw(self) -> RawArray:
        """In volts, with the markers as annotations."""
        import mne

        types = ["emg" if name in self.refs else "eeg" for name in self.ch_names]
        info = mne.create_info(list(self.ch_names), self.sfreq, types)
        raw = mne.io.RawArray(1e-6 * self.data.T, info, verbose="warning")
        onsets = [at / self.sfreq for at, _ in self.markers]
        return raw.set_annotations(mne.Annotations(onsets, 0.0, [text for _, text in self.markers]))
