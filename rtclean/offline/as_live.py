"""Feeds a recording to a Cleaner, as the live service would."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rtclean.cleaner import Cleaned, Cleaner
from rtclean.signal import Signal

STEP_S = 0.5  # a Cleaner has one doubt for each step, so this is how exactly doubts are timed
BLOCK = 4096  # samples to handle at a time


def clean_signal(signal: Signal, cleaner: Cleaner) -> tuple[Signal, np.ndarray]:
    """The signal as the service would publish it, and a mask of its shape, True where the input was faulty.

    `cleaner` must be new, and made for the signal's rate and channels.
    """
    blocks = (signal.data[start : start + BLOCK] for start in range(0, len(signal.data), BLOCK))
    steps = list(clean_as_live(cleaner, blocks, signal.gaps))
    cleaned = replace(
        signal,
        data=np.vstack([step.data for step in steps]),
        ch_names=tuple(cleaner.out_names),
        refs=(),
        provenance=cleaner.provenance.after(signal.provenance),
    )
    return cleaned, np.vstack([step.faulty for step in steps])


def clean_as_live(cleaner: Cleaner, blocks: Iterable[np.ndarray], gaps: Iterable[int]) -> Iterator[Cleaned]:
    """`blocks` are (n, channels) in µV, and `gaps` are the rows before which samples are missing."""
    for chunk, after_gap in split_at_gaps(blocks, gaps):
        yield cleaner.step(chunk, after_gap=after_gap)
    yield cleaner.finish()


def split_at_gaps(blocks: Iterable[np.ndarray], gaps: Iterable[int]) -> Iterator[tuple[np.ndarray, bool]]:
    """The same rows in chunks that span no gap, and whether each comes just after one."""
    rows, start = np.array(sorted(gaps), int), 0
    for block in blocks:
        first, last = np.searchsorted(rows, [start, start + len(block)])
        for i, chunk in enumerate(np.split(block, rows[first:last] - start)):
            yield chunk, i > 0
        start += len(block)
