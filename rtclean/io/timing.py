"""Puts a recording's timestamps and sample counter through the checks that a live stream gets."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from itertools import repeat

import numpy as np

from rtclean.channels.names import listing
from rtclean.io.recording import Recording, Timing, regrouped
from rtclean.timestamps.corrector import INTERVAL_S, TimestampCorrector
from rtclean.timestamps.counter import SampleCounter
from rtclean.timestamps.origin import Arrival

_LEAST_INTERVALS = 16  # the rate is known after about half as many, so a short file gets shorter ones
_MOST_WARNINGS = 3


def with_timing(recording: Recording, counter: int | None) -> Recording:
    """The recording with its gaps, and with notes on them and on its rate. `counter` is a column."""
    timing = recording.timing
    if counter is not None or timing is None:
        # Rounding undoes the error of a format that stores counts as scaled integers.
        counts = None if counter is None else (chunk[:, counter].round() for chunk in recording.chunks())
        stamps = recording.timestamps() if recording.timestamps else None
        timing = check_timing(stamps, counts, recording.sfreq, recording.n_samples)
    notes = [f"Warning: {warning}" for warning in timing.warnings]
    if gaps := timing.gaps:
        times = listing([f"{row / recording.sfreq:.2f} s" for row in gaps], 5)
        lost = sum(gaps.values())
        notes.append(
            f"Warning: {len(gaps)} gap{'s' * (len(gaps) > 1)} with {lost} lost sample{'s' * (lost > 1)}, at "
            f"{times}. The parts were joined, and markers keep their samples."
        )
    return replace(recording, timing=timing, notes=[*recording.notes, *notes])


def check_timing(
    timestamps: Iterable[np.ndarray] | None, counts: Iterable[np.ndarray] | None, sfreq: float, n_samples: int
) -> Timing:
    """`timestamps`, in seconds, and `counts` are (n,) arrays of any length that cover the recording."""
    timing = Timing({}, [])
    if timestamps is None and counts is None:
        return timing
    size = max(8, min(round(INTERVAL_S * sfreq), n_samples // _LEAST_INTERVALS))
    corrector, counter = TimestampCorrector(sfreq, "recorded"), SampleCounter()
    recent: deque[np.ndarray] = deque(maxlen=5)
    blocks = (repeat(None) if parts is None else regrouped(parts, size) for parts in (timestamps, counts))
    for turn, (stamps, numbers) in enumerate(zip(*blocks, strict=False)):
        lost = counter.missed(numbers.tolist()) if numbers is not None else {}
        if stamps is not None:
            recent.append(stamps)
            counted, lost = lost, {}
            for row, event in corrector.place(stamps, Arrival(turn * INTERVAL_S), counted, counter.cycle)[1]:
                if event.kind == "gap":
                    row = row if row in counted else _hole(recent, row, event.missed / sfreq)
                    lost[row] = lost.get(row, 0) + event.missed
                elif event.message not in timing.warnings and len(timing.warnings) < _MOST_WARNINGS:
                    timing.warnings.append(event.message)
        for row, missed in lost.items():
            timing.gaps[turn * size + row] = timing.gaps.get(turn * size + row, 0) + missed
    return timing._replace(gaps=dict(sorted(timing.gaps.items())))


def _hole(recent: Iterable[np.ndarray], row: int, seconds: float) -> int:
    """Where a loss that was noticed at `row` of the last block lies; unsteady stamps show it late."""
    *earlier, _ = blocks = list(recent)
    before = sum(map(len, earlier))
    stamps = np.concatenate(blocks)[: before + row + 1]
    steps = np.nan_to_num(np.diff(stamps.clip(-1e30, 1e30)))
    return row if not len(steps) or steps[-1] > seconds / 2 else int(steps.argmax()) + 1 - before
