"""Feeds a recording to a Cleaner, as the live service would."""

from collections.abc import Iterable, Iterator

import numpy as np

from rtclean.cleaner import Cleaned, Cleaner

STEP_S = 0.5  # a Cleaner has one doubt for each step, so this is how exactly doubts are timed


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
