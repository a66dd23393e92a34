"""A recording at a lower rate."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from rtclean.errors import check_size
from rtclean.io.recording import Recording, Timing, chunk_rows
from rtclean.methods.base import MAX_NETWORK_SFREQ, NETWORKS
from rtclean.methods.dsp.resample import CUTOFF, Decimator, default_factor
from rtclean.signal import Marker


def file_factor(sfreq: float, stages: Callable[[], list[str]], as_live: bool) -> int:
    """What a file's rate is divided by unasked: as a live source's is, or else only if a stage needs it.

    `stages` gives those in use. It is called only for a high rate, since it may have to open a model.
    """
    is_too_fast = sfreq > MAX_NETWORK_SFREQ and any(stage in NETWORKS for stage in stages())
    return default_factor(sfreq) if as_live or is_too_fast else 1


def decimated(recording: Recording, signal: Sequence[int], factor: int) -> Recording:
    """Every `factor`th row. Only the `signal` columns are low-passed first, so that codes stay codes."""
    if factor == 1:
        return recording
    sfreq = recording.sfreq / factor
    width = len(recording.channels)
    check_size(sfreq, width)
    n_samples = math.ceil(recording.n_samples / factor)

    def chunks() -> Iterator[np.ndarray]:
        decimator = Decimator(factor)
        waiting = np.empty((0, width))  # kept rows whose filtered values are still to come
        for block in recording.blocks(factor * max(1, chunk_rows(width) // factor)):
            filtered, _ = decimator.process(block[:, signal], np.zeros(len(block)))
            rows, waiting = np.split(np.concatenate((waiting, block[::factor])), [len(filtered)])
            rows[:, signal] = filtered
            yield rows
        if rest := decimator.flush():
            waiting[:, signal] = rest[0]
            yield waiting

    def moved(marker: Marker) -> Marker:
        """To the next row that is kept, which is where a trigger channel shows it."""
        sample, text = marker
        return min(math.ceil(sample / factor), n_samples - 1), text

    gaps = recording.timing.gaps if recording.timing else {}
    return replace(
        recording,
        sfreq=sfreq,
        n_samples=n_samples,
        chunks=chunks,
        markers=[moved(marker) for marker in recording.markers],
        durations={moved(marker): seconds for marker, seconds in recording.durations.items()},
        notes=[*recording.notes, f"{recording.sfreq:g} Hz is decimated by {factor} to {sfreq:g} Hz."],
        timestamps=None,
        timing=Timing({math.ceil(row / factor): math.ceil(lost / factor) for row, lost in gaps.items()}, []),
        history=recording.history.filtered(0, CUTOFF * sfreq),
        triggered=frozenset(),  # a short pulse may have fallen between the rows
    )
