"""What every reader returns and every writer takes."""

from __future__ import annotations

import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import IO, Any, NamedTuple

import numpy as np

from rtclean.channels.declared import claims
from rtclean.channels.names import Channel
from rtclean.migrations import VERSIONS, check_version
from rtclean.signal import Marker

# How rtclean's annotations begin. MNE drops epochs only under those that begin with BAD.
SPAN = "rtclean:cleaned"
DOUBT = "rtclean:doubt "
STATEMENT = "rtclean:settings "

MAX_MARKERS = 500_000  # from one column; any more and it is a signal
_VALUES_PER_CHUNK = 250_000
# MNE's Epochs refuses two annotations on one sample, so ours step aside, by fewer samples than this.
_MAX_SHIFT = 16


class Timing(NamedTuple):
    gaps: dict[int, int]  # how many samples were lost before each of these rows, in order
    warnings: list[str]


@dataclass(frozen=True)
class History:
    """What has been done to the EEG. During cleaning, the lists are complete once every sample is read."""

    band: tuple[float, float] = (0.0, math.inf)  # Hz
    notches: list[int] = field(default_factory=list)  # Hz
    spans: list[list[float]] = field(default_factory=list)  # [start, stop] in seconds, where rtclean removed
    doubts: list[tuple[float, float, str]] = field(default_factory=list)  # start, stop, and why

    def filtered(self, low: float, high: float) -> History:
        return replace(self, band=(max(low, self.band[0]), min(high, self.band[1])))


@dataclass
class Recording:
    """A file's description, and its samples on demand.

    Attributes:
        sfreq: Sampling rate in Hz.
        channels: Every column, with the kind and unit that its values are in.
        n_samples: The number of rows.
        chunks: Starts a pass through the samples, as (n, columns) arrays of any length.
        markers: (sample, text), in order, those of the trigger channels included.
        durations: Seconds, for the markers that last.
        notes: What the reader had to assume or leave out, for the user.
        start: When the recording began, if the file says.
        mne_raw: The file as MNE opened it, if it did, for electrode positions and the like.
        triggered: The markers that a trigger channel holds.
        description: What rtclean stated about this signal when it wrote it, such as its `kind` and `method`.
        cleaned_streams: The names of an XDF file's streams that rtclean cleaned.
        history: How the EEG was filtered and cleaned.
        timestamps: Starts a pass through each sample's own time in seconds, if the file has them.
        timing: What those times and the sample counter show, once they have been checked.
        mains: 50 or 60 Hz, if the file states it. Hum at the other frequency overrules the file.
        event_table: The rows of its BIDS events table, if it has one. Trigger channels then add no markers.
    """

    sfreq: float
    channels: tuple[Channel, ...]
    n_samples: int
    chunks: Callable[[], Iterable[np.ndarray]]
    markers: list[Marker] = field(default_factory=list)
    durations: dict[Marker, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    start: datetime | None = None
    mne_raw: Any = None
    triggered: frozenset[Marker] = frozenset()
    description: dict[str, str] = field(default_factory=dict)
    cleaned_streams: tuple[str, ...] = ()
    history: History = field(default_factory=History)
    timestamps: Callable[[], Iterable[np.ndarray]] | None = None
    timing: Timing | None = None
    mains: int | None = None
    event_table: list[dict[str, str]] = field(default_factory=list)

    @property
    def gaps(self) -> tuple[int, ...]:
        """The rows before which samples are missing."""
        return tuple(self.timing.gaps) if self.timing else ()

    def blocks(self, size: int) -> Iterator[np.ndarray]:
        """The samples as (size, columns) float64, the last block shorter, without holding the whole file."""
        return regrouped(self.chunks(), size)

    def annotations(self, *notes: str) -> list[tuple[float, float, str]]:
        """Markers, cleaned spans, doubts and, at the start, `notes`: (onset, duration, text) in seconds."""
        found = [(at / self.sfreq, self.durations.get((at, text), 0.0), text) for at, text in self.markers]
        taken = {at for at, _ in self.markers}
        own = [(0.0, 0.0, note) for note in notes]
        own += [(start, stop, SPAN) for start, stop in self.history.spans]
        own += [(start, stop, DOUBT + why) for start, stop, why in self.history.doubts]
        for start, stop, text in own:
            first = round(start * self.sfreq)
            nearby = range(first, min(first + _MAX_SHIFT, self.n_samples))
            sample = next((at for at in nearby if at not in taken), first)
            taken.add(sample)
            found.append((sample / self.sfreq, max(0.0, stop - sample / self.sfreq), text))
        return sorted(found, key=lambda annotation: annotation[0])

    def opening(self) -> np.ndarray:
        """The first ten seconds, by which columns and units are judged.

        A column that is judged by its values but hardly changes in those seconds, like an electrode that
        starts at its rail, gives a later stretch in which it changes more.
        """
        blocks = self.blocks(min(round(10 * self.sfreq), 4 * chunk_rows(len(self.channels))))
        opening = next(blocks).copy()
        claimed = claims(self.channels)
        columns = [i for i, claim in enumerate(claimed) if not claim.firm]
        eeg = [i for i, claim in enumerate(claimed) if claim.firm and claim.role == "eeg"]
        if not any(_count_changes(opening[:, i]) for i in eeg):
            columns += eeg
        while True:
            columns = [i for i in columns if _count_changes(opening[:, i]) < len(opening) / 10]
            block = next(blocks, None) if columns else None
            if block is None:
                return opening
            for i in columns:
                if _count_changes(block[:, i]) > _count_changes(opening[:, i]):
                    opening[:, i] = np.pad(block[:, i], (len(opening) - len(block), 0), "edge")

    def read(self) -> np.ndarray:
        """Every sample, as (n_samples, columns) float64."""
        return joined(self.chunks(), self.n_samples, len(self.channels))


def joined(chunks: Iterable[np.ndarray], n_rows: int, n_columns: int) -> np.ndarray:
    """As `np.concatenate`, but without holding every chunk beside the result."""
    data = np.empty((n_rows, n_columns))
    start = 0
    for chunk in chunks:
        data[start : start + len(chunk)] = chunk
        start += len(chunk)
    return data


def regrouped(arrays: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """The same rows as float64, `size` at a time but for the last."""
    rest = None
    for array in arrays:
        rest = array.astype(float) if rest is None else np.concatenate((rest, array), dtype=float)
        whole = len(rest) - len(rest) % size
        for at in range(0, whole, size):
            yield rest[at : at + size]
        rest = rest[whole:]
    if rest is not None and len(rest):
        yield rest


def _count_changes(column: np.ndarray) -> int:
    values = column[np.isfinite(column)]
    return int(np.count_nonzero(values[1:] != values[:-1]))


def chunk_rows(width: int) -> int:
    """How many rows of `width` columns to handle at a time: about 2 MB."""
    return max(256, _VALUES_PER_CHUNK // max(1, width))


def chunks_of(data: np.ndarray) -> Callable[[], Iterator[np.ndarray]]:
    """`Recording.chunks` for samples that are already in memory."""
    size = chunk_rows(data.shape[1])
    return lambda: (data[at : at + size] for at in range(0, len(data), size))


def stored_rows(file: IO[bytes], start: int, row: np.dtype, count: int) -> Iterator[np.ndarray]:
    """`count` rows from the byte `start` on, a chunk at a time. Passes may share the file."""
    size = chunk_rows(row.itemsize // 2)
    for at in range(0, count, size):
        file.seek(start + at * row.itemsize)
        yield np.frombuffer(file.read(min(size, count - at) * row.itemsize), row)


def marker_text(value: Any) -> str:
    """A marker as text, in which the code 13.0 is "13"."""
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else str(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def as_ascii(text: str) -> str:
    """For the headers of EDF and FIF: letters lose their accents, and other signs become "?"."""
    letters = unicodedata.normalize("NFKD", text).replace("μ", "u")
    return re.sub(r"[^ -~]", "?", "".join(c for c in letters if not unicodedata.combining(c)))


def numbered(names: Iterable[str], max_length: int = 1000) -> list[str]:
    """`names` cut to `max_length` characters, with -2, -3... on those that repeat."""
    wanted = [name[:max_length].rstrip() for name in names]
    reserved = set(wanted)
    counts = dict.fromkeys(wanted, 1)  # the last number that was tried for each name
    taken: dict[str, None] = {}
    for name in wanted:
        choice = name
        while choice in taken or (choice != name and choice in reserved):
            counts[name] += 1
            ending = f"-{counts[name]}"
            choice = name[: max_length - len(ending)] + ending
        taken[choice] = None
    return list(taken)


def statement(description: dict[str, str]) -> str:
    """A cleaned recording's description as one line of JSON, behind the words that mark it."""
    about = {
        "format": VERSIONS["cleaned file"],
        **description,
        "settings": json.loads(description["settings"]),
    }
    return STATEMENT + json.dumps(about, separators=(",", ":"))


def stated_in(texts: Iterable[str]) -> dict[str, str]:
    """The description in the first of `texts` that is a `statement`."""
    for text in texts:
        if not text.startswith(STATEMENT):
            continue
        try:
            about = dict(json.loads(text.removeprefix(STATEMENT)))
        except (ValueError, TypeError, RecursionError):
            continue
        check_version("cleaned file", about.pop("format", 1))
        return {key: value if isinstance(value, str) else json.dumps(value) for key, value in about.items()}
    return {}
