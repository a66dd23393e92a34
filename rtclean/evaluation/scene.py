"""The signal that every method is given, and what is known about it before any of them runs."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from rtclean.channels.names import listing
from rtclean.cleaner import Cleaner
from rtclean.errors import UserError
from rtclean.evaluation.advice import MIN_QUIET_S
from rtclean.evaluation.measures import CalmSignal
from rtclean.evaluation.paragraph import Run
from rtclean.evaluation.spans import clear_of, find_artifacts, pieces_of, spans_of
from rtclean.methods.prefilter import PrefilterSettings
from rtclean.offline.as_live import clean_signal
from rtclean.provenance import Provenance, is_offline
from rtclean.settings import Settings
from rtclean.signal import Signal
from rtclean.sources.simulation.artifacts import artifacts

MIN_S = 5.0
DEFAULT_S = 600.0
MAX_DEFAULT_VALUES = 40_000_000  # samples times channels; several copies are in memory at once
WARM_UP_S = 20.0  # adaptive methods are judged once they have settled
LOWEST_HZ = 1.0  # of what is measured


@dataclass(frozen=True)
class Scene:
    """`before` and `truth` are (samples, len(channels)) in µV."""

    eeg: Signal  # what a cleaner is fed, added artifacts included
    start: float  # seconds into the file
    settings: Settings  # with the mains frequency decided, so that every method has the same prefilter
    filtering: Run  # what gave `before`
    channels: list[str]  # the EEG channels that are judged
    offsets: np.ndarray | float  # their DC levels, where no prefilter removes those
    before: np.ndarray  # uncleaned, but prefiltered
    truth: np.ndarray | None  # the same before artifacts were added, if they were
    references: np.ndarray  # (samples, len(eeg.refs)), prefiltered and without drift
    seed: int | None  # of the added artifacts
    warm_up: int  # samples
    usable: np.ndarray  # (samples,) bool: clear of flat, railed and missing samples
    scored: np.ndarray  # (samples,) bool: usable, after the warm-up, and with a true EEG if there is one
    artifacts: np.ndarray  # (samples,) bool
    during: list[slice]  # the pieces that are judged in artifacts
    between: list[slice]  # the pieces that are judged well clear of artifacts
    baseline: CalmSignal
    notes: list[str]

    @property
    def sfreq(self) -> float:
        return self.eeg.sfreq

    @property
    def share(self) -> float:
        """The share of the time after the warm-up that is artifact."""
        return float(self.artifacts[self.warm_up :].mean())

    def judged(self, output: np.ndarray) -> np.ndarray:
        """A cleaner's output, in the form of `before`."""
        expected = (len(self.before), len(self.eeg.eeg_names))
        if output.shape != expected:
            raise UserError(f"The cleaned signal has the shape {output.shape}, and the raw EEG {expected}.")
        return output[:, [self.eeg.eeg_names.index(name) for name in self.channels]] - self.offsets


def load_stretch(path: str, settings: Settings, skip: float = 0.0, duration: float | None = None) -> Signal:
    """Part of a recording, read without holding the rest in memory."""
    recording, layout = settings.recording(path, as_live=True)
    sfreq = recording.sfreq
    total_s = recording.n_samples / sfreq
    if not duration:
        duration = float(np.clip(MAX_DEFAULT_VALUES / sfreq / len(layout.ch_names), 4 * MIN_S, DEFAULT_S))
    start = round(min(skip, total_s) * sfreq)
    stop = round(min(skip + duration, total_s) * sfreq)
    if stop - start < MIN_S * sfreq:
        raise UserError(
            f"An evaluation needs {MIN_S:g} s of signal or more, and has {(stop - start) / sfreq:.1f} s. "
            f"{path} lasts {total_s:.1f} s."
        )
    parts = []
    position = 0
    for chunk in recording.chunks():
        parts.append(layout.microvolts(chunk[max(0, start - position) : stop - position]))
        position += len(chunk)
        if position >= stop:
            break
    notes = [*recording.notes, *layout.notes, *(f"Warning: {warning}" for warning in layout.warnings)]
    provenance = Provenance.stated_in(recording.description)
    if is_offline(provenance):
        notes.append(
            f"Warning: {path} was cleaned offline, which does not match any live signal. To judge live "
            "cleaning, evaluate the raw recording."
        )
    if stop - start < recording.n_samples:
        notes.append(
            f"Used {start / sfreq:.0f} to {stop / sfreq:.0f} s of {total_s:.0f} s; "
            "--skip and --duration choose the stretch."
        )
    return Signal(
        np.concatenate(parts, dtype=float),
        sfreq,
        layout.ch_names,
        refs=layout.refs,
        markers=[(at - start, text) for at, text in recording.markers if start <= at < stop],
        notes=tuple(notes),
        gaps=tuple(at - start for at in recording.gaps if start < at < stop),
        provenance=provenance,
        mains=recording.mains,
        bads=tuple(layout.channels[i].name for i in layout.bads),
    )


def set_scene(eeg: Signal, settings: Settings, start: float = 0.0, seed: int | None = None) -> Scene:
    """With a `seed`, artifacts are added to the recording, which then serves as the true EEG."""
    sfreq = eeg.sfreq
    settings = settings.with_mains(eeg.mains)
    filtered, faulty, cleaner = _prefiltered(eeg, settings)
    if cleaner.mains and not settings.cleaning.mains:
        # That pass began with notches at both 50 and 60 Hz. The methods start with the right one.
        settings = settings.changed(mains=cleaner.mains)
        filtered, faulty, cleaner = _prefiltered(eeg, settings)
    channels, usable, fault_notes = _usable_part(eeg, faulty)
    notes = [*eeg.notes, *fault_notes]

    before = filtered.pick(channels).data
    offsets = 0.0 if settings.cleaning.prefilter else np.median(before, axis=0)
    before -= offsets
    measured = without_drift(before, sfreq, settings)
    found = find_artifacts(measured, sfreq, usable) & usable
    warm_up = min(round(WARM_UP_S * sfreq), len(before) // 4)
    judged = usable & (np.arange(len(usable)) >= warm_up)

    truth = None
    if seed is not None:
        # The recording's own artifacts are not true EEG: a method does well to remove them.
        judged &= clear_of(found, sfreq)
        if found.any():
            notes.append(
                f"The recording has {len(spans_of(found))} artifact(s) of its own, {found.mean():.0%} of "
                "the time. Those moments are not judged, except by the decoder."
            )
        added, found = artifacts(
            np.random.default_rng(seed),
            measured,
            sfreq,
            len(eeg.refs),
            kinds=("muscle", "eye"),
            n_habits=8,
            start=min(5.0, warm_up / sfreq),
            pause=(1.5, 4.0),  # seconds
            size=(2.0, 8.0),  # times the EEG's RMS
            low_edge=min(LOWEST_HZ, _low_edge(settings)),  # so that a blink keeps its slow part
        )
        eeg = replace(eeg, data=eeg.data.copy())
        eeg.data[:, [eeg.ch_names.index(name) for name in (*channels, *eeg.refs)]] += added
        truth = before
        filtered, _, _ = _prefiltered(eeg, settings)
        before = filtered.pick(channels).data - offsets
        measured = without_drift(before, sfreq, settings)

    during = pieces_of(found & judged, sfreq, min_s=0.2)
    outside = ~found & judged
    clear = clear_of(found, sfreq) & judged
    # Where artifacts follow each other closely, harm is measured in their tails, with allowance for those.
    calm = clear if clear.sum() >= 3 * MIN_QUIET_S * sfreq else outside
    baseline = CalmSignal(measured, sfreq, found, during, pieces_of(calm, sfreq, min_s=0.3, max_s=0.5))
    if tense := [channels[i] for i in np.flatnonzero(baseline.tense)]:
        notes.append(
            f"Even between artifacts, {listing(tense)} {'shows' if len(tense) == 1 else 'show'} the flat "
            "spectrum of muscle or of a poor contact. Removing that is not counted as a change to clean "
            "signal."
        )
    return Scene(
        eeg=eeg,
        start=start,
        settings=settings,
        filtering=Run.of(cleaner, sfreq, eeg.provenance, settings),
        channels=channels,
        offsets=offsets,
        before=before,
        truth=truth,
        references=_references(eeg, settings),
        seed=seed,
        warm_up=warm_up,
        usable=usable,
        scored=judged,
        artifacts=found,
        during=during,
        between=pieces_of(clear, sfreq, min_s=0.5) or pieces_of(outside, sfreq, min_s=0.5),
        baseline=baseline,
        notes=notes,
    )


def without_drift(x: np.ndarray, sfreq: float, settings: Settings) -> np.ndarray:
    """The part of a prefiltered signal whose power and error are measured.

    A lower high-pass gives each blink a tail of seconds, which would leave no clean signal to compare with.
    """
    if _low_edge(settings) >= LOWEST_HZ:
        return x
    return signal.sosfilt(signal.butter(2, LOWEST_HZ, "highpass", fs=sfreq, output="sos"), x, axis=0)


def _low_edge(settings: Settings) -> float:
    """The prefilter's high-pass edge in Hz. Without a prefilter, the signal is taken to have no drift."""
    if not settings.cleaning.prefilter:
        return LOWEST_HZ
    return PrefilterSettings(**settings.stages.get("prefilter", {})).low


def _prefiltered(eeg: Signal, settings: Settings) -> tuple[Signal, np.ndarray, Cleaner]:
    """The EEG channels after the prefilter, the mask of their faulty samples, and the cleaner that ran."""
    cleaner = settings.changed(model=None).cleaner(eeg.sfreq, eeg.ch_names, eeg.refs, "none")
    filtered, faulty = clean_signal(eeg, cleaner)
    return filtered, faulty, cleaner


def _references(eeg: Signal, settings: Settings) -> np.ndarray:
    if not eeg.refs:
        return np.empty((len(eeg.data), 0))
    # A cleaner returns no references, so they pass the prefilter as if they were EEG.
    filtered, _, _ = _prefiltered(replace(eeg.pick(eeg.refs), refs=()), settings)
    data = without_drift(filtered.data, eeg.sfreq, settings)
    return data - np.median(data, axis=0)


def _usable_part(eeg: Signal, faulty: np.ndarray) -> tuple[list[str], np.ndarray, list[str]]:
    """The channels that can be judged, a mask of the samples that can, and notes on what is left out."""
    names = np.array(eeg.eeg_names, dtype=object)
    working = faulty.mean(axis=0) < 0.25
    usable = clear_of(faulty[:, working].sum(axis=1) > 0, eeg.sfreq)
    if not working.any() or usable.sum() < MIN_S * eeg.sfreq / 2:
        raise UserError(
            "Too little of the EEG can be judged: it is flat, railed or missing in "
            f"{listing(list(names[faulty.any(axis=0)]))}. "
            "Leave broken channels out with --ignore, or choose another stretch with --skip."
        )
    notes = []
    if broken := list(names[~working]):
        notes.append(f"Not judged, being flat, railed or missing much of the time: {listing(broken)}.")
    if seconds := (~usable).sum() / eeg.sfreq:
        notes.append(f"Not judged: {seconds:.1f} s around flat, railed or missing samples.")
    return list(names[working]), usable, notes
