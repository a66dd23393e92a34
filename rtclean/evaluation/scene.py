"""The signal that every method is given, and what is known about it before any of them runs."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from rtclean.channels.names import listing
from rtclean.errors import UserError
from rtclean.evaluation.advice import LEAST_QUIET_S
from rtclean.evaluation.bounds import CalmSignal, baseline
from rtclean.evaluation.spans import clear_of, find_artifacts, pieces_of, spans_of
from rtclean.methods.prefilter import PrefilterSettings
from rtclean.offline.as_live import clean_signal
from rtclean.provenance import Provenance, is_offline
from rtclean.settings import Settings
from rtclean.signal import Signal
from rtclean.sources.simulation.artifacts import artifacts

LEAST_S, USUAL_S = 5.0, 600.0
USUAL_VALUES = 40_000_000  # several copies are in memory at once
WARM_UP_S = 20.0  # adaptive methods are judged once they have settled, but on three quarters at least
LOWEST_HZ = 1.0  # of what is measured
ADDED_SIZE, ADDED_PAUSE_S = (2.0, 8.0), (1.5, 4.0)  # the size is in units of the EEG's RMS


@dataclass(frozen=True)
class Scene:
    """`before` and `truth` are (samples, len(channels)) in µV."""

    eeg: Signal  # what a cleaner is fed, added artifacts included
    start: float  # seconds into the file
    settings: Settings  # with the mains frequency decided, so that every method has the same prefilter
    columns: np.ndarray  # of a cleaner's output: the channels that are judged
    channels: list[str]
    level: np.ndarray  # their DC levels, which matter without the prefilter
    before: np.ndarray  # uncleaned, but prefiltered
    truth: np.ndarray | None  # the same before artifacts were added, if they were
    references: np.ndarray  # (samples, len(eeg.refs)), prefiltered and without drift
    seed: int | None  # of the added artifacts
    warm_up: int  # samples
    sound: np.ndarray  # (samples,) bool: clear of flat, railed and missing samples
    artifacts: np.ndarray  # (samples,) bool
    during: list[slice]  # the pieces that are judged, in artifacts
    between: list[slice]  # and well clear of them
    baseline: CalmSignal
    notes: list[str]

    @property
    def sfreq(self) -> float:
        return self.eeg.sfreq

    @property
    def share(self) -> float:
        """Of the time after the warm-up that is artifact."""
        return float(self.artifacts[self.warm_up :].mean())

    def measured(self, x: np.ndarray) -> np.ndarray:
        """The part of a signal, in the form of `before`, whose power and error are measured."""
        return self.baseline.before if x is self.before else _without_drift(x, self.sfreq, self.settings)

    def judged(self, output: np.ndarray) -> np.ndarray:
        """A cleaner's output in the form of `before`."""
        wanted = len(self.before), len(self.eeg.ch_names) - len(self.eeg.refs)
        if output.shape != wanted:
            raise UserError(f"The cleaned signal has the shape {output.shape}, and the raw EEG {wanted}.")
        return output[:, self.columns] - self.level


def load_stretch(path: str, settings: Settings, skip: float = 0.0, duration: float | None = None) -> Signal:
    """Part of a recording, read without holding the rest."""
    recording, layout = settings.recording(path)
    sfreq, whole = recording.sfreq, recording.n_samples / recording.sfreq
    wanted = duration or max(4 * LEAST_S, min(USUAL_S, USUAL_VALUES / sfreq / len(layout.ch_names)))
    first, last = (round(min(seconds, whole) * sfreq) for seconds in (skip, skip + wanted))
    if last - first < LEAST_S * sfreq:
        raise UserError(
            f"An evaluation needs {LEAST_S:g} s of signal or more, and has {(last - first) / sfreq:.1f} s. "
            f"{path} lasts {whole:.1f} s."
        )
    parts, at = [], 0
    for chunk in recording.chunks():
        parts.append(layout.microvolts(chunk[max(0, first - at) : last - at]))
        at += len(chunk)
        if at >= last:
            break
    notes = [*recording.notes, *layout.notes, *(f"Warning: {warning}" for warning in layout.warnings)]
    if is_offline(Provenance.stated_in(recording.description)):
        notes.append(
            f"Warning: {path} was cleaned offline, which does not match any live signal. To judge live "
            "cleaning, evaluate the raw recording."
        )
    if last - first < recording.n_samples:
        notes.append(
            f"Used {first / sfreq:.0f} to {last / sfreq:.0f} s of {whole:.0f} s; "
            "--skip and --duration choose the stretch."
        )
    markers = [(sample - first, text) for sample, text in recording.markers if first <= sample < last]
    gaps = tuple(row - first for row in recording.gaps if first < row < last)
    data = np.concatenate(parts, dtype=float)
    return Signal(data, sfreq, layout.ch_names, layout.refs, markers, tuple(notes), gaps=gaps)


def changed(settings: Settings, **cleaning: object) -> Settings:
    return replace(settings, cleaning=settings.cleaning.model_copy(update=cleaning))


def set_scene(eeg: Signal, settings: Settings, start: float = 0.0, seed: int | None = None) -> Scene:
    """With a `seed`, artifacts are added to the recording, which then serves as the right answer."""
    sfreq, notes = eeg.sfreq, list(eeg.notes)
    settings = changed(settings, mains=_prefiltered(eeg, settings)[2] or settings.cleaning.mains)
    filtered, faulty, _ = _prefiltered(eeg, settings)
    names = [name for name in eeg.ch_names if name not in eeg.refs]
    columns = np.flatnonzero(faulty.mean(axis=0) < 0.25)
    sound = clear_of(faulty[:, columns].max(axis=1, initial=False), sfreq)
    if not len(columns) or sound.sum() < LEAST_S * sfreq / 2:
        raise UserError(
            "Too little of the EEG can be judged: it is flat, railed or missing in "
            f"{listing([name for name, bad in zip(names, faulty.max(axis=0), strict=True) if bad])}. "
            "Leave broken channels out with --ignore, or choose another stretch with --skip."
        )
    if broken := [name for c, name in enumerate(names) if c not in columns]:
        notes.append(f"Not judged, being flat, railed or missing much of the time: {listing(broken)}.")
    if not sound.all():
        notes.append(f"Not judged: {(~sound).sum() / sfreq:.1f} s around flat, railed or missing samples.")

    level = np.median(filtered[:, columns], axis=0) * (not settings.cleaning.prefilter)
    before, truth = filtered[:, columns] - level, None
    measured = _without_drift(before, sfreq, settings)
    found = find_artifacts(measured, sfreq, sound) & sound
    warm_up = min(round(WARM_UP_S * sfreq), len(before) // 4)
    judged = sound & (np.arange(len(sound)) >= warm_up)
    if seed is not None:
        # The recording's own artifacts are not a right answer: a method does well to remove them.
        judged &= clear_of(found, sfreq)
        if found.any():
            notes.append(
                f"The recording has {len(spans_of(found))} artifact(s) of its own, {found.mean():.0%} of "
                "the time. Those moments are not judged, except by the decoder."
            )
        eeg, found = _contaminated(eeg, measured, columns, seed, min(5.0, warm_up / sfreq), settings)
        before, truth = _prefiltered(eeg, settings)[0][:, columns] - level, before
        measured = _without_drift(before, sfreq, settings)
    during = pieces_of(found & judged, sfreq, 0.2)
    clear, gaps = clear_of(found, sfreq) & judged, ~found & judged
    # Where artifacts follow each other closely, harm is measured in their tails, with allowance for those.
    calm = clear if clear.sum() >= 3 * LEAST_QUIET_S * sfreq else gaps
    usual = baseline(measured, sfreq, found, during, pieces_of(calm, sfreq, 0.3, 0.5))
    if tense := [names[c] for c in columns[usual.tense]]:
        notes.append(
            f"Even between artifacts, {listing(tense)} show{'s' * (len(tense) == 1)} the flat spectrum of "
            "muscle or of a poor contact. Removing that is not counted as a change to clean signal."
        )
    return Scene(
        eeg=eeg,
        start=start,
        settings=settings,
        columns=columns,
        channels=[names[c] for c in columns],
        level=level,
        before=before,
        truth=truth,
        references=_references(eeg, settings),
        seed=seed,
        sound=sound,
        warm_up=warm_up,
        artifacts=found,
        during=during,
        between=pieces_of(clear, sfreq, 0.5) or pieces_of(gaps, sfreq, 0.5),
        baseline=usual,
        notes=notes,
    )


def _low_edge(settings: Settings) -> float:
    """Of the signal that a method gets, in Hz. With no prefilter, it is taken to have no drift."""
    if not settings.cleaning.prefilter:
        return LOWEST_HZ
    return PrefilterSettings(**settings.stages.get("prefilter", {})).low


def _without_drift(x: np.ndarray, sfreq: float, settings: Settings) -> np.ndarray:
    """Behind a low edge each blink has a tail of seconds, which leaves no clean signal to compare with."""
    if _low_edge(settings) >= LOWEST_HZ:
        return x
    return signal.sosfilt(signal.butter(2, LOWEST_HZ, "highpass", fs=sfreq, output="sos"), x, axis=0)


def _references(eeg: Signal, settings: Settings) -> np.ndarray:
    data = eeg.data[:, [eeg.ch_names.index(name) for name in eeg.refs]]
    if eeg.refs:
        data = _prefiltered(replace(eeg, data=data, ch_names=eeg.refs, refs=()), settings)[0]
        data = _without_drift(data, eeg.sfreq, settings)
    return data - np.median(data, axis=0)


def _prefiltered(eeg: Signal, settings: Settings) -> tuple[np.ndarray, np.ndarray, int | None]:
    """The EEG channels, where they are faulty, and the mains frequency that was heard."""
    cleaner = changed(settings, model=None).cleaner(eeg.sfreq, eeg.ch_names, eeg.refs, "none")
    filtered, faulty = clean_signal(eeg, cleaner)
    return filtered.data, faulty, cleaner.mains


def _contaminated(
    eeg: Signal, clean: np.ndarray, columns: np.ndarray, seed: int, start: float, settings: Settings
) -> tuple[Signal, np.ndarray]:
    """The recording with clenches, blinks and glances added, and a mask of when."""
    track, during = artifacts(
        np.random.default_rng(seed),
        clean,
        eeg.sfreq,
        len(eeg.refs),
        kinds=("muscle", "eye"),
        n_habits=8,
        start=start,
        pause=ADDED_PAUSE_S,
        size=ADDED_SIZE,
        low_edge=min(LOWEST_HZ, _low_edge(settings)),  # so that a blink keeps its slow part
    )
    scalp = np.flatnonzero([name not in eeg.refs for name in eeg.ch_names])[columns]
    data = eeg.data.copy()
    data[:, [*scalp, *map(eeg.ch_names.index, eeg.refs)]] += track
    return replace(eeg, data=data), during
