"""Joins the parts of an EDF+D or BDF+D file, a recording that may have been paused.

MNE joins the samples, but leaves each annotation at its time on the clock, which ran on during the pauses.
"""

import re
from collections.abc import Iterator

import mne
import numpy as np

from rtclean.errors import UserError

# One entry of an annotation signal: its onset, perhaps a duration, and texts that each end in \x14.
_ENTRY = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)")
_MIN_PAUSE_S = 0.0011  # some programs write times only to the millisecond


def read_pauses(raw: mne.io.BaseRaw) -> tuple[dict[int, int], mne.Annotations]:
    """How many samples are missing before each row that follows a pause, and the annotations once joined.

    An annotation that was made during a pause goes to the first sample after it.
    """
    sfreq = raw.info["sfreq"]
    record_starts, onsets, durations, texts = [], [], [], []
    for entries in _entries_by_record(raw):
        # A record's first entry gives the time at which the record starts.
        record_starts.append(float(entries[0][0]) if entries else np.nan)
        for onset, duration, listed in entries:
            for text in filter(None, listed.split(b"\x14")):
                onsets.append(float(onset))
                durations.append(float(duration or 0))
                texts.append(_decoded(text))
    starts = np.array(record_starts)
    record_size = int(raw.n_times) // len(starts)
    pauses = np.diff(starts) - record_size / sfreq
    if not (pauses > -0.5 * record_size / sfreq).all():
        if texts:
            raise UserError(
                "The header says that the recording may have pauses (EDF+D or BDF+D), but the times of its "
                "records are missing or do not rise, so its markers cannot be placed."
            )
        return {}, raw.annotations
    paused = np.flatnonzero(pauses > max(_MIN_PAUSE_S, 0.5 / sfreq))
    gaps = {int(record + 1) * record_size: round(pauses[record] * sfreq) for record in paused}

    def joined(times: np.ndarray) -> np.ndarray:
        """Seconds on the clock -> seconds of signal."""
        records = np.searchsorted(starts[1:], times, "right")
        inside = times - starts[records]
        before_last = records < len(starts) - 1
        inside[before_last] = np.minimum(inside[before_last], record_size / sfreq)
        return records * record_size / sfreq + inside

    first = joined(np.array(onsets))
    return gaps, mne.Annotations(first, joined(np.add(onsets, durations)) - first, texts)


def _entries_by_record(raw: mne.io.BaseRaw) -> Iterator[list[tuple[bytes, bytes, bytes]]]:
    header = raw._raw_extras[0]
    # Where each signal begins in a record, in bytes. The last is the record's length.
    edges = (np.cumsum([0, *header["n_samps"]], dtype=np.int64) * header["dtype_byte"]).tolist()
    with raw.filenames[0].open("rb") as file:
        for record in range(header["n_records"]):
            entries = []
            for signal in header["tal_idx"]:
                file.seek(header["data_offset"] + record * edges[-1] + edges[signal])
                entries += _ENTRY.findall(file.read(edges[signal + 1] - edges[signal]))
            yield entries


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:  # older EDF writers do not use UTF-8
        return text.decode("latin-1")
