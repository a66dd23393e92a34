"""`rtclean.read_raw` and `rtclean.clean_raw`: what the commands do to a file, for MNE's Raw."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from mne.io import BaseRaw, RawArray

from rtclean.cleaner import Options
from rtclean.errors import UserError
from rtclean.io.reading import open_raw
from rtclean.io.recording import DOUBT, SPAN
from rtclean.io.write_fif import as_raw
from rtclean.offline.clean_file import cleaned_recording, output_channels, output_factors
from rtclean.settings import settings_of

log = logging.getLogger("rtclean")
Names = Sequence[str] | None


def read_raw(
    path: str | Path,
    *,
    sfreq: float | None = None,
    unit: str | None = None,
    labels: Names = None,
    eeg: Names = None,
    triggers: Names = None,
) -> RawArray:
    """Any recording that the commands read, in memory, in volts, and with its markers as annotations.

    Args:
        path: The file. `FILE.xdf#NAME` chooses one of an XDF file's streams.
        sfreq, unit, labels, eeg, triggers: As the flags of these names, for a file that does not say.
    """
    settings = settings_of(sfreq=sfreq, unit=unit, labels=labels, eeg=eeg, triggers=triggers)
    recording, layout = settings.changed(decimate=1).recording(path)
    factors = output_factors(layout)
    scaled = replace(
        recording,
        channels=output_channels(layout),
        chunks=lambda: (chunk * factors for chunk in recording.chunks()),
    )
    _report([*recording.notes, *layout.notes], layout.warnings)
    return as_raw(scaled)


def clean_raw(
    raw: BaseRaw,
    method: str | None = None,
    refs: Names = None,
    as_live: bool = False,
    *,
    eeg: Names = None,
    prefilter: bool = True,
    model: str | Path | None = None,
    mains: int | None = None,
    options: Options | None = None,
) -> RawArray:
    """A new Raw, with the EEG cleaned as `rtclean clean` cleans it. `raw` is not changed.

    Args:
        raw: It need not be loaded. Its bad channels, and those that are not EEG, are copied.
        method: One method or a chain; by default wiener-net.
        refs: The reference channels, beside those that are typed or named EOG or EMG.
        as_live: Give what the live service would publish, as a live decoder needs.
        eeg: The only channels to clean, whatever their names and types.
        prefilter, model, mains, options: As for `Cleaner`.
    """
    if not isinstance(raw, BaseRaw):
        raise UserError(
            f"clean_raw takes an MNE Raw, not {type(raw).__name__}. Read a file with rtclean.read_raw, and "
            "clean epochs with rtclean.EpochCleaner."
        )
    settings = settings_of(
        options, method=method, refs=refs, eeg=eeg, prefilter=prefilter, model=model, mains=mains
    ).fitted_to_ica()
    recording, layout = open_raw(raw, settings.input)
    lowered = settings.lowered(recording, layout, as_live)
    cleaned, findings = cleaned_recording(lowered, layout, settings, as_live)
    new = as_raw(cleaned)
    if cleaned.sfreq == recording.sfreq:
        _copy_exactly(raw, new, layout.columns("ref", "trigger", "other"))
    else:
        log.warning(f"The cleaned Raw has {cleaned.sfreq:g} Hz, not {recording.sfreq:g}.")
    _report([*cleaned.notes, *layout.notes, *findings.warnings()], layout.warnings)
    return new


def _copy_exactly(old: BaseRaw, new: RawArray, channels: Sequence[int]) -> None:
    """The annotations and these channels, which have been rounded to samples and converted to µV and back."""
    if channels:
        new[channels, :] = old.get_data(channels, verbose="error")
    new.annotations.delete(np.flatnonzero(~_is_ours(new)))
    kept = old.annotations[~_is_ours(old)]
    new.annotations.append(kept.onset, kept.duration, kept.description, kept.ch_names, extras=kept.extras)


def _is_ours(raw: BaseRaw) -> np.ndarray:
    return np.array([text.startswith((SPAN, DOUBT)) for text in raw.annotations.description], bool)


def _report(notes: Iterable[str], warnings: Iterable[str]) -> None:
    for note in notes:
        log.log(logging.WARNING if note.startswith("Warning") else logging.INFO, note)
    for warning in warnings:
        log.warning(f"Warning: {warning}")
