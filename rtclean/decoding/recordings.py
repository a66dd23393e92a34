"""Reads the recordings of a calibration, cleans them if asked, and says which signal that gives."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtclean.channels.names import listing, name_key
from rtclean.decoding.base import columns_of
from rtclean.decoding.dataset import Run
from rtclean.errors import UserError
from rtclean.io import read_signal
from rtclean.provenance import Provenance, cleaned_how, is_offline, mismatch
from rtclean.settings import Settings
from rtclean.signal import Signal


class Recordings(NamedTuple):
    """Of one person, with one montage and no reference channels."""

    runs: Sequence[Run]
    names: Sequence[str]  # one for each run
    sfreq: float
    ch_names: Sequence[str]
    provenance: Provenance | None = None  # how they were cleaned
    warnings: Sequence[str] = ()
    bads: Sequence[str] = ()  # channels that are left out of all, since one of the files marks them as bad


def load_recordings(files: Sequence[Path], settings: Settings, say: Callable[[str], object]) -> Recordings:
    """In the first file's order of channels. They are cleaned only if the settings name a method or model."""
    if len({path.resolve() for path in files}) < len(files):
        raise UserError("A recording is named twice, so it would be tested against itself.")
    runs: list[Run] = []
    warnings, said = [], set[str]()
    opened = [settings.recording(path) for path in files]
    bads = list(dict.fromkeys(layout.channels[i].name for _, layout in opened for i in layout.bads))
    for path, (recording, layout) in zip(files, opened, strict=True):
        eeg = _without(read_signal(recording, layout), bads)
        stated = eeg.provenance
        facts = f"{len(eeg.data) / eeg.sfreq:.0f} s at {eeg.sfreq:g} Hz, {cleaned_how(stated)}"
        say("\n  ".join((f"{path}: {facts}.", *(note for note in eeg.notes if note not in said))))
        said.update(note for note in eeg.notes if not note.startswith("Warning"))
        names = [name for name in eeg.ch_names if name not in eeg.refs]
        if not runs:
            sfreq, ch_names = eeg.sfreq, names
        if abs(eeg.sfreq / sfreq - 1) > 0.01 or {*map(name_key, names)} != {*map(name_key, ch_names)}:
            raise UserError(
                f"{path} ({eeg.sfreq:g} Hz; {listing(names)}) does not match {files[0]} ({sfreq:g} Hz; "
                f"{listing(ch_names)}). Choose channels that they share with --eeg."
            )
        if settings.cleaning.method or settings.cleaning.model:
            data, applied = _cleaned(eeg, settings, say)
            provenance: Provenance | None = applied.after(stated)
            if stated:
                warnings.append(f"{path} was {cleaned_how(stated)} already, and is now cleaned again.")
        else:
            data, provenance = eeg.data[:, [eeg.ch_names.index(name) for name in names]], stated
        if is_offline(stated):
            warnings.append(
                f"{path} was cleaned offline, which does not match any live signal, so live decisions may "
                "be wrong. Clean the raw recording with `rtclean clean --as-live`, and calibrate on that."
            )
        if not provenance and recording.cleaned_streams:
            warnings.append(
                f"The raw signal of {path} is read, though it holds a cleaned one. To calibrate on that, "
                f"give {str(path).partition('#')[0]}#{recording.cleaned_streams[0]}."
            )
        if not runs:
            first = provenance
        elif problem := mismatch(str(path), provenance, str(files[0]), first):
            warnings.append(problem)
        runs.append(Run(data[:, columns_of(ch_names, names)], eeg.markers))
    return Recordings(runs, [str(path) for path in files], sfreq, ch_names, first, warnings, bads)


def _without(eeg: Signal, bads: Sequence[str]) -> Signal:
    keys = {name_key(name) for name in bads}
    dropped = [name for name in eeg.ch_names if name_key(name) in keys]
    if not dropped:
        return eeg
    kept = [i for i, name in enumerate(eeg.ch_names) if name not in dropped]
    return replace(
        eeg,
        data=eeg.data[:, kept],
        ch_names=tuple(eeg.ch_names[i] for i in kept),
        refs=tuple(name for name in eeg.refs if name not in dropped),
        notes=(*eeg.notes, f"Left out, since another file marks them as bad: {listing(dropped)}."),
    )


def _cleaned(eeg: Signal, settings: Settings, say: Callable[[str], object]) -> tuple[np.ndarray, Provenance]:
    from rtclean.offline.as_live import clean_signal

    cleaner = settings.cleaner(eeg.sfreq, eeg.ch_names, eeg.refs)
    say(f"Cleaning it with {cleaner.provenance}.")
    cleaned, faulty = clean_signal(eeg, cleaner)
    # A method that mixes channels fills a dead one with the others' signal, which would hide it.
    return np.where(faulty, np.nan, cleaned.data), cleaner.provenance
