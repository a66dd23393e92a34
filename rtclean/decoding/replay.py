"""Decodes a recording at full speed, with the readers that decode live."""

import csv
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rtclean.channels.roles import ChannelMap
from rtclean.decoding.base import Decision
from rtclean.decoding.quality import Quality
from rtclean.decoding.readers import MOSTLY, Reader
from rtclean.errors import UserError
from rtclean.io import Recording, open_recording
from rtclean.io.reading import locate, open_raw
from rtclean.io.table.cells import protect
from rtclean.offline.as_live import STEP_S, clean_as_live, split_at_gaps
from rtclean.output import written_whole
from rtclean.provenance import Provenance
from rtclean.settings import Settings

if TYPE_CHECKING:
    from mne.io import BaseRaw

Opener = Callable[[Settings], tuple[Recording, ChannelMap]]


class Replay:
    """A recording as a live decoder would get it. Times are seconds from its start, gaps included.

    Attributes:
        ch_names: The EEG channels.
        provenance: How the signal that is decoded was cleaned.
        markers: (sample, text), with the samples that are missing counted too.
        quality: For the reader. It is filled while `decisions` runs.
    """

    def __init__(self, open_with: Opener, settings: Settings, wanted: Provenance | None) -> None:
        """A raw recording is cleaned by the method in `settings`, or else as `wanted` states."""
        recording, layout = open_with(settings)
        is_raw = not Provenance.stated_in(recording.description)
        if is_raw and wanted and not settings.cleaning.method:
            followed = settings.following(wanted)
            if settings.input.refs:
                followed = followed.changed(refs=settings.input.refs)
            elif followed.input.refs:
                recording, layout = open_with(followed)
            settings = followed
        cleaner = None
        if "method" in settings.given or (is_raw and (settings.cleaning.method or settings.cleaning.model)):
            cleaner = settings.with_mains(recording.mains).cleaner(
                recording.sfreq, layout.ch_names, layout.refs
            )

        self._recording, self._layout, self._cleaner = recording, layout, cleaner
        self._recorded_quality: Recording | None = None
        self.sfreq = recording.sfreq
        self.notes = (*recording.notes, *layout.notes, *layout.warnings)
        self.cleaned_streams = recording.cleaned_streams
        self.ch_names = [name for name in layout.ch_names if name not in layout.refs]
        self.provenance = Provenance.stated_in(recording.description)
        if cleaner:
            self.provenance = cleaner.provenance.after(self.provenance)
        self._gaps = recording.timing.gaps if recording.timing else {}
        self._gap_rows = np.array(sorted(self._gaps), int)
        self._n_missed = np.cumsum([0, *(self._gaps[row] for row in sorted(self._gaps))])
        self.markers = [(int(self._samples(row)), text) for row, text in recording.markers]
        self.duration = float(self._samples(recording.n_samples)) / self.sfreq
        self.quality = Quality(len(self.ch_names))

    @classmethod
    def of_file(cls, path: str | Path, settings: Settings, wanted: Provenance | None) -> "Replay":
        replay = cls(lambda chosen: chosen.recording(path, as_live=True), settings, wanted)
        file, stream = locate(path)
        if stream in replay.cleaned_streams and not replay._cleaner:
            replay._use_recorded_quality(f"{file}#{stream}-quality")
        return replay

    @classmethod
    def of_raw(cls, raw: "BaseRaw", settings: Settings, wanted: Provenance | None) -> "Replay":
        def open_with(chosen: Settings) -> tuple[Recording, ChannelMap]:
            recording, layout = open_raw(raw, chosen.input)
            return chosen.lowered(recording, layout, as_live=True), layout

        return cls(open_with, settings, wanted)

    def decisions(self, reader: Reader) -> Iterator[Decision]:
        row = n_marked = 0
        n_channels = len(self.ch_names)
        for chunk, after_gap in split_at_gaps(self._blocks(), self._gap_rows):
            if after_gap:
                reader.skip(self._gaps[row])
            if not len(chunk):
                continue
            samples = self._samples(row + np.arange(len(chunk)))
            times = samples / self.sfreq
            row += len(chunk)
            first = n_marked
            while n_marked < len(self.markers) and self.markers[n_marked][0] <= samples[-1]:
                n_marked += 1
            self.quality.add(chunk[:, n_channels:], times)
            markers = [(at / self.sfreq, text) for at, text in self.markers[first:n_marked]]
            yield from reader.push(chunk[:, :n_channels], times, markers)
        yield from reader.finish()

    def _samples(self, rows: np.ndarray | int) -> np.ndarray:
        return rows + self._n_missed[np.searchsorted(self._gap_rows, rows, "right")]

    def _use_recorded_quality(self, path: str) -> None:
        try:
            quality = open_recording(path)
        except UserError:  # it was not recorded
            return
        names = [channel.name for channel in quality.channels]
        if quality.n_samples == self._recording.n_samples and set(self.ch_names) <= set(names):
            self._recorded_quality = quality

    def _blocks(self) -> Iterator[np.ndarray]:
        """The EEG in µV, and beside it the values of the quality stream."""
        size = max(1, round(STEP_S * self.sfreq))
        blocks = map(self._layout.microvolts, self._recording.blocks(size))
        if cleaner := self._cleaner:
            for cleaned in clean_as_live(cleaner, blocks, self._gap_rows):
                yield np.hstack((cleaned.data, cleaned.quality(bool(cleaner.doubt))))
            return
        eeg = [self._layout.ch_names.index(name) for name in self.ch_names]
        if quality := self._recorded_quality:
            names = [channel.name for channel in quality.channels]
            columns = [names.index(name) for name in self.ch_names]
            for block, removed in zip(blocks, quality.blocks(size), strict=True):
                yield np.hstack((block[:, eeg], removed[:, columns]))
        else:
            for number, block in enumerate(blocks):
                times = (number * size + np.arange(len(block))) / self.sfreq
                doubted = np.zeros((len(block), len(eeg)))
                for start, stop, _ in self._recording.history.doubts:
                    doubted[(times >= start) & (times < stop)] = MOSTLY
                yield np.hstack((block[:, eeg], doubted))


def write_decisions(path: Path, scored: Sequence[str], by_file: dict[str, list[Decision]]) -> None:
    """With several files, a last column names each row's."""
    header = ["time", "label", "command", "artifact", *map(protect, scored)]
    several = len(by_file) > 1
    with written_whole(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow([*header, "file"] if several else header)
        for name, decisions in by_file.items():
            for decision in decisions:
                texts = [protect(text or "") for text in (decision.label, decision.command)]
                scores = (
                    [""] * len(scored) if decision.scores is None else [f"{s:.6g}" for s in decision.scores]
                )
                row = [f"{decision.time:.4f}", *texts, f"{decision.artifact:.3f}", *scores]
                table.writerow([*row, protect(name)] if several else row)
