"""Cleans one file in flat memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtclean import __version__
from rtclean.channels.names import Channel, listing
from rtclean.channels.roles import ChannelMap
from rtclean.channels.units import unit_factor
from rtclean.cleaner import Cleaned, Cleaner
from rtclean.errors import UserError
from rtclean.io.epochs import holds_epochs
from rtclean.io.recording import Recording
from rtclean.io.writing import check_output, write_recording
from rtclean.offline.as_live import STEP_S, clean_as_live
from rtclean.offline.cleaner import BLOCK, OfflineCleaner
from rtclean.offline.derivative import write_derived
from rtclean.offline.epochs_file import clean_epochs_file
from rtclean.offline.spool import Spool
from rtclean.provenance import Provenance
from rtclean.settings import Settings

Progress = Callable[[float], None]  # takes the share of the file that is done
Spans = list[list[float]]  # [start, stop] in seconds

# A span is marked as cleaned while this share of any channel's power is removed, and through shorter pauses.
MIN_REMOVED = 0.05
MAX_PAUSE_S = 0.25


class Job(NamedTuple):
    source: str  # as `open_recording` takes it
    target: Path
    as_live: bool = False
    recipe: str = ""  # for a recording of a BIDS derivative: `Derivative.recipe`


@dataclass(frozen=True)
class Outcome:
    job: Job
    summary: str = ""
    notes: tuple[str, ...] = ()
    error: str | None = None


def clean_file(job: Job, settings: Settings, overwrite: bool, progress: Progress | None = None) -> Outcome:
    """A failure is an outcome and not an exception, so that it costs no other file."""
    try:
        check_output(job.target, overwrite)
        if holds_epochs(job.source):
            return Outcome(job, *clean_epochs_file(job.source, job.target, settings, job.as_live))
        recording, layout = settings.recording(job.source, job.as_live)
        cleaned, findings = cleaned_recording(
            recording, layout, settings, job.as_live, job.target.parent, progress
        )
        if job.recipe:
            losses = write_derived(Path(job.source), job.target, cleaned, job.recipe)
        else:
            losses = write_recording(job.target, cleaned, overwrite)
    except UserError as error:
        return Outcome(job, error=str(error))
    except Exception as error:
        return Outcome(job, error=f"Cleaning failed with {type(error).__name__}: {error}")
    cleaner = findings.cleaner
    mains = f", {cleaner.mains} Hz mains" if cleaner.mains else ""
    summary = (
        f"{cleaned.n_samples / cleaned.sfreq:.1f} s at {cleaned.sfreq:g} Hz, "
        f"{len(cleaned.markers)} marker(s), method {cleaner.method}{mains}"
    )
    warnings = [*(f"Warning: {warning}" for warning in layout.warnings), *findings.warnings()]
    return Outcome(job, summary, (*cleaned.notes, *layout.notes, *_applied(cleaner), *losses, *warnings))


def cleaned_recording(
    recording: Recording,
    layout: ChannelMap,
    settings: Settings,
    as_live: bool,
    folder: Path | None = None,
    progress: Progress | None = None,
) -> tuple[Recording, Findings]:
    """A recording that is cleaned as its samples are read, once. The findings are complete after that.

    Temporary files go in `folder`, or else in the system's.
    """
    settings = settings.with_mains(recording.mains)
    kind = Cleaner if as_live else OfflineCleaner
    cleaner = settings.cleaner(recording.sfreq, layout.ch_names, layout.refs, kind=kind)
    findings = Findings(cleaner, recording.sfreq)
    if cleaner.prefilter:
        recording = replace(recording, history=recording.history.filtered(*cleaner.prefilter.band))
    provenance = cleaner.provenance.after(Provenance.stated_in(recording.description))
    mode = "offline" if provenance.offline else "as-live"
    cleaned = replace(
        recording,
        channels=output_channels(layout),
        mains=settings.cleaning.mains,
        chunks=lambda: _cleaned(recording, layout, cleaner, findings, folder, progress),
        description={"kind": "clean", "version": __version__, "mode": mode, **provenance.description()},
    )
    return cleaned, findings


def _applied(cleaner: Cleaner) -> list[str]:
    """Notes on the filters, and on the way of cleaning."""
    if cleaner.provenance.offline:
        phase = "with zero phase"
        way = "Cleaned offline. To calibrate or test a live decoder, use --as-live."
    else:
        phase = "forwards only"
        way = "Cleaned as live."
    if not cleaner.prefilter:
        return ["No band-pass or notch was applied.", way]
    low, high = cleaner.prefilter.band
    notches = ", ".join(f"{freq} Hz" for freq in notches_of(cleaner)) or "none"
    return [f"Band-passed from {low:g} to {high:g} Hz, {phase}. Notches: {notches}.", way]


def notches_of(cleaner: Cleaner) -> list[int]:
    """As live, only those that were on at the end count, since a stream starts with both 50 and 60 Hz."""
    if isinstance(cleaner, OfflineCleaner):
        return cleaner.notches
    return cleaner.prefilter.notches if cleaner.prefilter else []


def output_factors(layout: ChannelMap) -> np.ndarray:
    """To the output's units. A bad channel is not cleaned, but it gets the same unit as the others."""
    factors = np.array(layout.factors)
    for i in layout.bads:
        factors[i] = unit_factor(layout.channels[i].unit) or 1.0
    return factors


def output_channels(layout: ChannelMap) -> tuple[Channel, ...]:
    """EEG, references and bad electrodes are in µV now; the rest are as they were."""
    channels = list(layout.channels)
    for i, kind in zip(layout.signal, layout.kinds, strict=True):
        channels[i] = replace(channels[i], kind=kind, unit="µV")
    for i in layout.columns("trigger"):
        channels[i] = replace(channels[i], kind="trigger", unit="")
    for i in layout.columns("other"):
        if channels[i].bad and unit_factor(channels[i].unit):
            channels[i] = replace(channels[i], unit="µV")
        elif channels[i].kind.lower() in ("", "eeg"):  # so that it is not taken for cleaned EEG
            channels[i] = replace(channels[i], kind="misc")
    return tuple(channels)


def _cleaned(
    recording: Recording,
    layout: ChannelMap,
    cleaner: Cleaner,
    findings: Findings,
    folder: Path | None,
    progress: Progress | None,
) -> Iterator[np.ndarray]:
    """Every column, with the EEG replaced. At the end, adds what was done to the recording's history."""
    factors = output_factors(layout)
    eeg_columns = layout.columns("eeg")
    other_columns = layout.columns("ref", "trigger", "other")

    def watch(step: Cleaned) -> None:
        findings.add(step)
        if progress:
            progress(findings.n_samples / recording.n_samples)

    def blocks(size: int) -> Iterator[np.ndarray]:
        for block in recording.blocks(size):
            others.append(block[:, other_columns] * factors[other_columns])
            yield layout.microvolts(block)
        if len(others) != recording.n_samples:
            raise UserError("The file changed while it was being read. Is it still being recorded?")

    def cleaned_eeg() -> Iterator[np.ndarray]:
        if isinstance(cleaner, OfflineCleaner):
            yield from cleaner.clean(blocks(BLOCK), recording.gaps, watch, folder)
            return
        for step in clean_as_live(cleaner, blocks(round(STEP_S * recording.sfreq)), recording.gaps):
            watch(step)
            yield step.data

    # The other columns wait on disk, since reading a long text file again would be slow.
    with closing(Spool(len(other_columns), folder)) as others:
        done = 0
        for eeg in cleaned_eeg():
            rows = np.empty((len(eeg), len(factors)))
            rows[:, eeg_columns] = eeg
            rows[:, other_columns] = others.read(done, len(eeg))
            done += len(rows)
            yield rows
    history = recording.history
    history.spans.extend(findings.cleaned)
    for doubt, spans in findings.doubts.items():
        history.doubts.extend((start, stop, doubt) for start, stop in spans)
    history.notches.extend(notches_of(cleaner))


class Findings:
    """What a Cleaner did to a recording, and when. Call `add` after each of its steps."""

    def __init__(self, cleaner: Cleaner, sfreq: float) -> None:
        self.cleaner = cleaner
        self._sfreq = sfreq
        self._faults = np.zeros(len(cleaner.out_names), int)
        self._unready: Spans = []
        self.cleaned: Spans = []
        self.doubts: dict[str, Spans] = {}
        self.n_samples = 0

    def add(self, step: Cleaned) -> None:
        first = self.n_samples
        self.n_samples += len(step.data)
        if not len(step.data):
            return
        self._faults += step.faulty.sum(axis=0)
        active = ((step.removed > MIN_REMOVED) & ~step.faulty).any(axis=1)
        if active.any():
            edges = first + np.flatnonzero(np.diff(active, prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2).tolist():
                self._extend(self.cleaned, start, stop)
        if self.cleaner.doubt:
            self._extend(self.doubts.setdefault(self.cleaner.doubt, []), first, self.n_samples)
        if not self.cleaner.ready:
            self._extend(self._unready, first, self.n_samples)

    def warnings(self) -> list[str]:
        found = [f"Warning: In doubt {_times(spans)}: {doubt}" for doubt, spans in self.doubts.items()]
        if self._unready:
            found.append(f"Warning: Not cleaned {_times(self._unready)}: the method had not yet learnt rest.")
        if self._faults.any():
            names = self.cleaner.out_names
            faults = [f"{names[i]} ({self._faults[i] / self._sfreq:g} s)" for i in self._faults.nonzero()[0]]
            if len(names) > 1 and np.ptp(self._faults) == 0:
                faults = [f"every channel ({self._faults[0] / self._sfreq:g} s)"]
            found.append(
                f"Warning: Missing, railed or flat, and so not EEG in the output: {listing(faults)}."
            )
        return found

    def _extend(self, spans: Spans, start: int, stop: int) -> None:
        if spans and start / self._sfreq - spans[-1][1] < MAX_PAUSE_S:
            spans[-1][1] = stop / self._sfreq
        else:
            spans.append([start / self._sfreq, stop / self._sfreq])


def _times(spans: Spans) -> str:
    return ", ".join(f"from {start:.1f} to {stop:.1f} s" for start, stop in spans)
