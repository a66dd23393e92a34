"""Opens a recording with the reader for its format, and checks what comes back."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtclean.channels.roles import relabelled
from rtclean.errors import UserError, check_size
from rtclean.io.bci2000 import read_bci2000
from rtclean.io.neuroelectrics import read_easy
from rtclean.io.npz import read_npz
from rtclean.io.openbci_sd import is_sd_card, read_sd_card
from rtclean.io.recording import Recording
from rtclean.io.table import read_table
from rtclean.io.triggers import trigger_columns, with_triggers
from rtclean.io.xdf import read_xdf

MNE_SUFFIXES = (".edf", ".bdf", ".gdf", ".fif", ".vhdr", ".ahdr", ".set", ".cnt", ".nedf")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
SUFFIXES = (*MNE_SUFFIXES, ".xdf", ".npz", ".dat", ".easy", *TABLE_SUFFIXES)
# The other parts of a recording, which have its name. Each opens the whole.
_PARTS = {
    ".vhdr": (".eeg", ".dat", ".vmrk"),
    ".ahdr": (".eeg", ".dat", ".amrk"),
    ".set": (".fdt",),
    ".cnt": (".trg", ".evt", ".seg"),
    ".easy": (".info",),
}


def open_recording(path: str | Path, sfreq: float | None = None, labels: Sequence[str] = ()) -> Recording:
    """Open a recording without loading its samples, where the format allows.

    Args:
        path: The file. `FILE.xdf#NAME` chooses one of an XDF file's streams.
        sfreq: The sampling rate in Hz, for a file that does not state one or states a wrong one.
        labels: Names in place of the file's own: for its electrodes, or for every column.
    """
    file, stream = locate(path)
    with _explained(file):
        if sfreq is not None:
            check_size(sfreq, 1)
        recording = _read(file, stream, sfreq)
        if sfreq is not None and abs(sfreq / recording.sfreq - 1) > 1e-9:
            recording.notes.append(f"The file says {recording.sfreq:g} Hz; using {sfreq:g} Hz as asked.")
            recording.sfreq = float(sfreq)
        check_size(recording.sfreq, len(recording.channels))
        if not recording.n_samples:
            raise UserError("The file holds no samples.")
        if labels:
            recording.channels = relabelled(recording.channels, labels, recording.opening(), recording.sfreq)

    def chunks() -> Iterator[np.ndarray]:
        with _explained(file):
            yield from recording.chunks()

    inside = [marker for marker in recording.markers if 0 <= marker[0] < recording.n_samples]
    if outside := len(recording.markers) - len(inside):
        recording.notes.append(f"Left out {outside} marker(s) outside the recording.")
    return with_triggers(
        replace(recording, chunks=chunks, markers=inside), trigger_columns(recording.channels)
    )


def locate(path: str | Path) -> tuple[Path, str | None]:
    """The file to open, and the XDF stream that `path` names after a #."""
    text, stream = str(path), None
    at = text.lower().find(".xdf#")
    if at >= 0 and not Path(text).exists():
        text, stream = text[: at + 4], text[at + 5 :]
    file = Path(text).expanduser()
    mains = [file.with_suffix(main) for main, others in _PARTS.items() if file.suffix.lower() in others]
    if (main := next(filter(Path.exists, mains), None)) and not _begins(file, b"HeaderLen", b"BCI2000V"):
        file = main
    return file, stream


def parts(path: str | Path) -> list[Path]:
    """Every file that opening `path` may read: a header may name others, and a long FIF has several."""
    file = locate(path)[0]
    suffix = _suffix(file)
    plain = file.with_suffix("") if file.suffix.lower() == ".gz" else file
    found = [file, *(plain.with_suffix(part) for part in _PARTS.get(suffix, ()))]
    if suffix in (".vhdr", ".ahdr", ".set", ".fif"):
        from rtclean.io.through_mne import named_files

        found += named_files(file, suffix)
    return found


def _begins(file: Path, *marks: bytes) -> bool:
    with suppress(OSError), file.open("rb") as opened:
        return opened.read(16).startswith(marks)
    return False


def _suffix(file: Path) -> str:
    """FIF and text may be compressed."""
    inner = Path(file.stem).suffix.lower()
    packed = file.suffix.lower() == ".gz" and inner in (".fif", ".easy", *TABLE_SUFFIXES)
    return inner if packed else file.suffix.lower()


def _read(file: Path, stream: str | None, sfreq: float | None) -> Recording:
    if not file.is_file():
        raise UserError("This is a folder, not a recording." if file.is_dir() else "There is no such file.")
    if not file.stat().st_size:
        raise UserError("The file is empty.")
    suffix = _suffix(file)
    if suffix == ".cnt" and _begins(file, b"RIFF", b"RF64"):
        from rtclean.io.ant import read_ant  # not before, since it is also run as a program

        return read_ant(file)
    if suffix in MNE_SUFFIXES:
        from rtclean.io.through_mne import read_with_mne  # MNE takes a second to import

        return read_with_mne(file, suffix)
    if suffix == ".npz":
        return read_npz(file, sfreq)
    if suffix == ".xdf":
        return read_xdf(file, stream, sfreq)
    if suffix == ".dat":
        return read_bci2000(file, sfreq)
    if suffix == ".easy":
        return read_easy(file)
    if suffix in TABLE_SUFFIXES:
        return read_sd_card(file) if is_sd_card(file) else read_table(file, sfreq)
    if mains := [file.stem + main for main, others in _PARTS.items() if suffix in others]:
        raise UserError(f"This is one part of a recording, and {' or '.join(mains)} is not beside it.")
    raise UserError(f"Cannot read {suffix or 'nameless'} files. Available: {', '.join(SUFFIXES)}.")


@contextmanager
def _explained(file: Path) -> Iterator[None]:
    """Name the file in every error. MNE raises anything at all on a damaged one."""
    try:
        yield
    except UserError as error:
        raise UserError(str(error) if str(file) in str(error) else f"{file}: {error}") from None
    except OSError as error:
        raise UserError(f"Cannot read {error.filename or file}: {error.strerror or error}.") from None
    except Exception as error:
        reason = str(error).rstrip(".") or type(error).__name__
        raise UserError(
            f"{file} is damaged or not a continuous recording in its format: {reason}."
        ) from error
