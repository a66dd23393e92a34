"""Opens a recording with the reader for its format, and checks what comes back."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rtclean.channels.declared import claims
from rtclean.channels.names import Channel
from rtclean.channels.roles import ChannelMap, ChannelSettings, map_channels, relabelled
from rtclean.channels.triggers import TriggerLine
from rtclean.errors import UserError, check_size
from rtclean.io.bci2000 import read_bci2000
from rtclean.io.bids import check_fetched
from rtclean.io.bids_reading import with_tables
from rtclean.io.mains import with_mains
from rtclean.io.matlab import read_matlab
from rtclean.io.neuroelectrics import read_easy
from rtclean.io.npz import read_npz
from rtclean.io.openbci_sd import is_sd_card, read_sd_card
from rtclean.io.recording import MAX_MARKERS, Recording, joined
from rtclean.io.table import read_table
from rtclean.io.timing import with_timing
from rtclean.io.write_brainvision import with_comment
from rtclean.io.xdf import read_xdf
from rtclean.provenance import Provenance
from rtclean.signal import Marker, Signal

if TYPE_CHECKING:
    from mne.io import BaseRaw

MNE_SUFFIXES = (".edf", ".bdf", ".gdf", ".fif", ".vhdr", ".ahdr", ".set", ".cnt", ".nedf")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
SUFFIXES = (*MNE_SUFFIXES, ".xdf", ".npz", ".mat", ".dat", ".easy", *TABLE_SUFFIXES)
# The files that lie beside a recording's main file, under its name. Any of them opens the recording.
_PARTS = {
    ".vhdr": (".eeg", ".dat", ".vmrk"),
    ".ahdr": (".eeg", ".dat", ".amrk"),
    ".set": (".fdt",),
    ".cnt": (".trg", ".evt", ".seg"),
    ".easy": (".info",),
}


def load_signal(
    path: str | Path, settings: ChannelSettings | None = None, sfreq: float | None = None
) -> Signal:
    """Read a whole recording, leaving out every channel that is neither EEG nor a reference."""
    return read_signal(*open_mapped(path, settings, sfreq))


def open_raw(raw: BaseRaw, settings: ChannelSettings | None = None) -> tuple[Recording, ChannelMap]:
    """`open_mapped` for a Raw. Markers count from the Raw's first sample."""
    from rtclean.io.through_mne import recording_of

    recording = recording_of(raw)
    check_size(recording.sfreq, len(recording.channels))
    recording = _with_markers_checked(recording)
    layout = map_channels(recording.channels, settings, recording.opening(), recording.sfreq)
    return _with_layout(recording, layout), layout


def read_signal(recording: Recording, layout: ChannelMap) -> Signal:
    """The EEG and references of what `open_mapped` gave."""
    return Signal(
        data=joined(map(layout.microvolts, recording.chunks()), recording.n_samples, len(layout.ch_names)),
        sfreq=recording.sfreq,
        ch_names=layout.ch_names,
        refs=layout.refs,
        markers=recording.markers,
        notes=(*recording.notes, *layout.notes, *layout.warnings),
        gaps=recording.gaps,
        provenance=Provenance.stated_in(recording.description),
        mains=recording.mains,
    )


def open_mapped(
    path: str | Path, settings: ChannelSettings | None, sfreq: float | None, labels: Sequence[str] = ()
) -> tuple[Recording, ChannelMap]:
    """A recording, and what its columns are under these settings."""
    recording = open_recording(path, sfreq, labels)
    try:
        layout = map_channels(recording.channels, settings, recording.opening(), recording.sfreq)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
    return _with_layout(recording, layout), layout


def open_recording(path: str | Path, sfreq: float | None = None, labels: Sequence[str] = ()) -> Recording:
    """Open a recording without loading its samples, where the format allows.

    Args:
        path: The file. `FILE.xdf#NAME` chooses a stream, and `FILE.mat#NAME` a variable.
        sfreq: The sampling rate in Hz, for a file that does not state one or states a wrong one.
        labels: Names in place of the file's own: for its electrodes, or for every column.
    """
    file, stream = locate(path)
    with _explained(file):
        if sfreq is not None:
            check_size(sfreq, 1)
        check_fetched(file, *(file.with_suffix(part) for part in _PARTS.get(_suffix(file), ())))
        recording = with_tables(_read(file, stream, sfreq), file)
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

    return _with_markers_checked(replace(recording, chunks=chunks))


def locate(path: str | Path) -> tuple[Path, str | None]:
    """The file to open, and the XDF stream or MATLAB variable that `path` names after a #."""
    named = re.fullmatch(r"(.*?\.(?:xdf|mat))#(.*)", str(path), re.I | re.S)
    if named and not Path(path).exists():
        return Path(named[1]).expanduser(), named[2]
    file = Path(path).expanduser()
    for main in _main_files(file):
        # BCI2000 and BrainVision both use .dat.
        if main.exists() and not _begins(file, b"HeaderLen", b"BCI2000V"):
            return main, None
    return file, None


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


def _main_files(file: Path) -> list[Path]:
    """Those of which `file` may be a part."""
    return [file.with_suffix(main) for main, others in _PARTS.items() if file.suffix.lower() in others]


def _begins(file: Path, *marks: bytes) -> bool:
    with suppress(OSError), file.open("rb") as opened:
        return opened.read(16).startswith(marks)
    return False


def _suffix(file: Path) -> str:
    """The format's, in small letters. FIF and text may be compressed."""
    inner = Path(file.stem).suffix.lower()
    if file.suffix.lower() == ".gz" and inner in (".fif", ".easy", *TABLE_SUFFIXES):
        return inner
    return file.suffix.lower()


def _read(file: Path, stream: str | None, sfreq: float | None) -> Recording:
    if not file.is_file():
        raise UserError("This is a folder, not a recording." if file.is_dir() else "There is no such file.")
    if not file.stat().st_size:
        raise UserError("The file is empty.")
    suffix = _suffix(file)
    if suffix == ".cnt" and _begins(file, b"RIFF", b"RF64"):
        from rtclean.io.cnt import read_ant  # imported late, because that module is also run as a program

        return read_ant(file)
    if suffix in MNE_SUFFIXES:
        from rtclean.io.through_mne import read_with_mne  # MNE takes a second to import

        recording = read_with_mne(file, suffix)
        return with_comment(recording, file) if suffix == ".vhdr" else recording
    if suffix == ".npz":
        return read_npz(file, sfreq)
    if suffix == ".mat":
        return read_matlab(file, stream, sfreq)
    if suffix == ".xdf":
        return read_xdf(file, stream, sfreq)
    if suffix == ".dat":
        return read_bci2000(file, sfreq)
    if suffix == ".easy":
        return read_easy(file)
    if suffix in TABLE_SUFFIXES:
        return read_sd_card(file) if is_sd_card(file) else read_table(file, sfreq)
    if mains := [main.name for main in _main_files(file)]:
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


def _with_markers_checked(recording: Recording) -> Recording:
    """Without the markers outside it, and with those of the trigger channels that need no settings."""
    inside = [(sample, text) for sample, text in recording.markers if 0 <= sample < recording.n_samples]
    if n_outside := len(recording.markers) - len(inside):
        recording.notes.append(f"Left out {n_outside} marker(s) outside the recording.")
    columns = [] if recording.event_table else _trigger_columns(recording.channels)
    return _with_triggers(replace(recording, markers=inside), columns)


def _with_layout(recording: Recording, layout: ChannelMap) -> Recording:
    """With its mains, the gaps that its counter and times show, and the other trigger channels' markers."""
    recording = with_mains(recording, layout)
    others = set(layout.columns("trigger")) - set(_trigger_columns(recording.channels))
    return _with_triggers(with_timing(recording, layout.counter), sorted(others))


def _trigger_columns(channels: Sequence[Channel]) -> list[int]:
    return [i for i, claim in enumerate(claims(channels)) if claim.role == "trigger"]


def _with_triggers(recording: Recording, columns: Sequence[int]) -> Recording:
    """With its markers in order, and one more for each code in these columns."""
    max_codes = min(MAX_MARKERS, max(1000, 0.9 * recording.n_samples))
    lines = {column: TriggerLine(recording.sfreq) for column in columns}
    codes: dict[int, list[Marker]] = {column: [] for column in columns}
    if columns:
        start = 0
        for chunk in recording.chunks():
            for column, line in lines.items():
                if len(codes[column]) <= max_codes:
                    codes[column] += line.codes(chunk[:, column], range(start, start + len(chunk)))
            start += len(chunk)
    notes = list(recording.notes)
    triggered: list[Marker] = []
    for column, line in lines.items():
        name = recording.channels[column].name
        codes[column] += line.flush()
        if len(codes[column]) > max_codes:
            notes.append(f"{name} changes too often to be taken as markers.")
            continue
        triggered += codes[column]
        if note := line.note(name):
            notes.append(note)
    stated = set(recording.markers)
    markers = recording.markers + [marker for marker in dict.fromkeys(triggered) if marker not in stated]
    markers.sort(key=lambda marker: marker[0])
    return replace(recording, markers=markers, notes=notes, triggered=recording.triggered | set(triggered))
