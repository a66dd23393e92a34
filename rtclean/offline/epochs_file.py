"""Cleans a file of epochs."""

from pathlib import Path

from rtclean import __version__
from rtclean.errors import UserError
from rtclean.io.decimate import file_factor
from rtclean.io.epochs import open_epochs
from rtclean.io.recording import stated_in
from rtclean.output import written_whole
from rtclean.provenance import Provenance
from rtclean.settings import Settings


def clean_epochs_file(
    source: str, target: Path, settings: Settings, as_live: bool
) -> tuple[str, tuple[str, ...]]:
    """Writes `target`, and returns a summary and notes. The epochs must fit in memory."""
    # MNE and scikit-learn each take a second to import.
    from rtclean.io.write_fif import add_statement
    from rtclean.offline.transformer import EpochCleaner

    if target.suffix.lower() != ".fif":
        raise UserError(f"{source} holds epochs, which only FIF can keep. Write {target.stem}-epo.fif.")
    flags = {"--as-live": as_live, "--sfreq": settings.input.sfreq, "--labels": settings.input.labels}
    for flag, given in flags.items():
        if given:
            raise UserError(f"{source} holds epochs, and {flag} is for a continuous recording.")
    epochs = open_epochs(source)
    notes = [
        "Each epoch was cleaned on its own, with rest learnt from all. No band-pass or notch was applied."
    ]
    sfreq = epochs.info["sfreq"]
    factor = settings.input.decimate or file_factor(sfreq, settings.stages_in_use, as_live)
    if factor > 1:
        epochs.resample(sfreq / factor, verbose="error")
        notes.append(f"{sfreq:g} Hz is decimated by {factor} to {sfreq / factor:g} Hz.")

    fitted = EpochCleaner(epochs.info["sfreq"], epochs.ch_names).fit_with(epochs, settings)
    cleaner = fitted.cleaner_.cleaner
    epochs.apply_function(fitted.transform, picks="all", channel_wise=False, verbose="error")
    text = epochs.info["description"] or ""
    provenance = cleaner.provenance.marked_offline().after(Provenance.stated_in(stated_in(text.splitlines())))
    about = {"kind": "clean", "version": __version__, "mode": "offline", **provenance.description()}
    add_statement(epochs.info, about)
    with written_whole(target) as scratch:
        lower_case = scratch.with_suffix(".fif")  # MNE refuses .FIF
        epochs.save(lower_case, verbose="error")
        lower_case.replace(scratch)
    seconds = len(epochs.times) / epochs.info["sfreq"]
    summary = (
        f"{len(epochs)} epoch(s) of {seconds:.3g} s at {epochs.info['sfreq']:g} Hz, method {cleaner.method}"
    )
    return summary, (*fitted.layout_.notes, *notes)
