"""Cleans one file in flat memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rtclean import __version__
from rtclean.batch.plan import Job
from rtclean.channels.names import Channel, listing
from rtclean.channels.roles import ChannelMap
from rtclean.cleaner import Cleaned, Cleaner, chain_of, prefilter_of
from rtclean.config.settings import Settings
from rtclean.core.chain import Chain
from rtclean.core.errors import UserError
from rtclean.files.recording import Recording
from rtclean.files.writing import check_output, write_recording

Progress = Callable[[float], None]  # takes the share of the file that is done
_BLOCK = 2048
# A span is marked as cleaned while this share of any channel's power is removed, and through shorter pauses.
_REMOVED, _PAUSE_S = 0.05, 0.25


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
        recording, layout = settings.recording(job.source)
        cleaner = settings.cleaner(recording.sfreq, layout.ch_names, layout.refs)
        faults = np.zeros(len(cleaner.out_names), int)
        if prefilter := prefilter_of(cleaner):
            recording = replace(recording, history=recording.history.filtered(*prefilter.band))
        chain = chain_of(cleaner).after(Chain.stated_in(recording.description))
        cleaned = replace(
            recording,
            channels=_channels(layout),
            chunks=lambda: _cleaned(recording, layout, cleaner, faults, progress),
            description={"kind": "clean", "version": __version__, **chain.description()},
        )
        losses = write_recording(job.target, cleaned, overwrite)
    except UserError as error:
        return Outcome(job, error=str(error))
    except Exception as error:
        return Outcome(job, error=f"Cleaning failed with {type(error).__name__}: {error}")
    mains = f", {cleaner.mains} Hz mains" if cleaner.mains else ""
    summary = (
        f"{recording.n_samples / recording.sfreq:.1f} s at {recording.sfreq:g} Hz, "
        f"{len(recording.markers)} marker(s), method {cleaner.method}{mains}"
    )
    warnings = [f"Warning: {warning}" for warning in layout.warnings]
    if faults.any():
        spans = [f"{cleaner.out_names[i]} ({faults[i] / recording.sfreq:g} s)" for i in faults.nonzero()[0]]
        warnings.append(f"Warning: Missing, railed or flat, and so not EEG in the output: {listing(spans)}.")
    return Outcome(job, summary, (*recording.notes, *layout.notes, *losses, *warnings))


def _channels(layout: ChannelMap) -> tuple[Channel, ...]:
    """EEG and references are in µV now; the rest are as they were."""
    channels = list(layout.channels)
    for i, kind in zip(layout.signal, layout.kinds, strict=True):
        channels[i] = Channel(channels[i].name, kind, "µV")
    for i in layout.columns("trigger"):
        channels[i] = Channel(channels[i].name, "trigger")
    for i in layout.columns("other"):
        if channels[i].kind.lower() in ("", "eeg"):  # lest it be taken for cleaned EEG
            channels[i] = replace(channels[i], kind="misc")
    return tuple(channels)


def _cleaned(
    recording: Recording, layout: ChannelMap, cleaner: Cleaner, faults: np.ndarray, progress: Progress | None
) -> Iterator[np.ndarray]:
    """Every column, with the EEG replaced. Rows wait here for as long as the cleaner holds them back.

    Adds each EEG channel's number of faulty samples to `faults`, and what was done to the history.
    """
    eeg, factors = layout.columns("eeg"), np.array(layout.factors)
    waiting, done = np.empty((0, len(factors))), 0
    spans: list[list[float]] = []

    def release(cleaned: Cleaned) -> np.ndarray:
        nonlocal waiting
        active = ((cleaned.removed > _REMOVED) & ~cleaned.faulty).any(axis=1)
        edges = done - len(waiting) + np.flatnonzero(np.diff(active, prepend=False, append=False))
        for start, stop in (edges / recording.sfreq).reshape(-1, 2).tolist():
            spans.append([spans.pop()[0] if spans and start - spans[-1][1] < _PAUSE_S else start, stop])
        rows, waiting = waiting[: len(cleaned.data)].copy(), waiting[len(cleaned.data) :]
        rows[:, eeg] = cleaned.data
        faults[:] += cleaned.faulty.sum(axis=0)
        return rows

    gaps = np.array(list(recording.timing.gaps if recording.timing else ()), int)
    for block in recording.blocks(_BLOCK):
        first, last = np.searchsorted(gaps, [done, done + len(block)])
        for n, part in enumerate(np.split(block, gaps[first:last] - done)):
            waiting, done = np.concatenate((waiting, part * factors)), done + len(part)
            yield release(cleaner.step(layout.microvolts(part), after_gap=n > 0))
        if progress:
            progress(done / recording.n_samples)
    if done != recording.n_samples:
        raise UserError("The file changed while it was being read. Is it still being recorded?")
    yield release(cleaner.finish())
    recording.history.spans.extend(spans)
    if prefilter := prefilter_of(cleaner):
        recording.history.notches.extend(prefilter.notches)
