"""What a recording's times and counter say: its rate, and by a live stream's checks its gaps."""

from __future__ import annotations

import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import chain, pairwise, repeat

import numpy as np

from rtclean.channels.names import listing
from rtclean.errors import MAX_SFREQ, MIN_SFREQ, UserError
from rtclean.io.recording import Recording, Timing, regrouped
from rtclean.text import counted
from rtclean.timestamps.corrector import INTERVAL_S, LONG_HOLE_S, TimestampCorrector
from rtclean.timestamps.counter import SampleCounter
from rtclean.timestamps.origin import Arrival

USUAL_RATES = np.r_[
    [32, 50, 64, 100, 125, 128, 160, 200, 220, 250, 256, 300, 400, 500, 512, 600, 1000, 1024, 1200, 1600],
    [2000, 2048, 2400, 2500, 4000, 4096, 4800, 5000, 8000, 8192, 9600, 10000, 16000, 16384, 19200, 38400],
]
# How a header spells each unit of time, as a regular expression.
TIME_UNITS = {
    1.0: "s|secs?|seconds",
    1e-3: "ms|msecs?|millis|milliseconds",
    1e-6: "[uµμ]s|[uµμ]secs?|micros|microseconds",
    1e-9: "ns|nsecs?|nanos|nanoseconds",
}
_UNIT_NAMES = {1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_MIN_PART_S = 0.2  # rows that are stamped within less than this came in a burst, and are no epoch
_MIN_INTERVALS = 16  # the rate is known after about half as many, so a short file gets shorter ones
_MAX_WARNINGS = 3
_MIN_LEAP_S = 0.05


def with_timing(recording: Recording, counter: int | None) -> Recording:
    """The recording with its gaps, and with notes on them and on its rate. `counter` is a column."""
    timing = recording.timing
    if counter is not None or timing is None:
        # Rounding undoes the error of a format that stores counts as scaled integers.
        counts = None if counter is None else (chunk[:, counter].round() for chunk in recording.chunks())
        stamps = recording.timestamps() if recording.timestamps else None
        # Gaps that the format itself marks stand. Those that came from the times are found again.
        marked = timing.gaps if timing and stamps is None else {}
        timing = check_timing(stamps, counts, recording.sfreq, recording.n_samples)
        timing = Timing(dict(sorted((timing.gaps | marked).items())), timing.warnings)
    notes = [f"Warning: {warning}" for warning in timing.warnings]
    if gaps := timing.gaps:
        times = listing([f"{row / recording.sfreq:.2f} s" for row in gaps], 5)
        lost = f" with {counted(sum(gaps.values()), 'lost sample')}" if all(gaps.values()) else ""
        notes.append(
            f"Warning: {counted(len(gaps), 'gap')}{lost}, at {times}. The parts were joined, and markers "
            "keep their samples."
        )
    return replace(recording, timing=timing, notes=[*recording.notes, *notes])


def check_timing(
    timestamps: Iterable[np.ndarray] | None, counts: Iterable[np.ndarray] | None, sfreq: float, n_samples: int
) -> Timing:
    """`timestamps`, in seconds, and `counts` are (n,) arrays of any length that cover the recording."""
    if timestamps is None and counts is None:
        return Timing({}, [])
    size = max(8, min(round(INTERVAL_S * sfreq), n_samples // _MIN_INTERVALS))
    stamp_blocks = repeat(None) if timestamps is None else _with_leaps(regrouped(timestamps, size), sfreq)
    count_blocks = repeat(None) if counts is None else regrouped(counts, size)
    corrector = TimestampCorrector(sfreq, "recorded")
    counter = SampleCounter()
    recent: deque[np.ndarray] = deque(maxlen=5)
    gaps: Counter[int] = Counter()
    warnings: list[str] = []
    for index, (block, numbers) in enumerate(zip(stamp_blocks, count_blocks, strict=False)):
        by_counter = {} if numbers is None else counter.missed(numbers.tolist())
        if block is None:
            gaps.update({index * size + row: lost for row, lost in by_counter.items()})
            continue
        stamps, leaps = block
        known = leaps if numbers is None else by_counter
        recent.append(stamps)
        _, events = corrector.place(stamps, Arrival(index * INTERVAL_S), known, counter.cycle)
        for row, event in events:
            if event.kind == "gap":
                if row not in known:
                    row = _locate_gap(list(recent), row, event.missed / sfreq)
                gaps[index * size + row] += event.missed
            elif event.message not in warnings and len(warnings) < _MAX_WARNINGS:
                warnings.append(event.message)
    return Timing(dict(sorted(gaps.items())), warnings)


def _with_leaps(blocks: Iterable[np.ndarray], sfreq: float) -> Iterator[tuple[np.ndarray, dict[int, int]]]:
    """Each block, with how many samples are missing before those rows at which steady times leap.

    A live check needs some seconds to be sure of a gap, so it misses those that follow each other closely.
    Here the next block shows that the samples were not merely late, since none catches up.
    """
    last = np.nan
    for stamps, following in pairwise(chain(blocks, [np.empty(0)])):
        steps = np.diff(np.r_[last, stamps, following].clip(-1e14, 1e14)) * sfreq  # in samples
        last = stamps[-1]
        is_leap = steps > max(10, _MIN_LEAP_S * sfreq)
        is_steady = len(following) > 0 and not (np.abs(steps[~is_leap] - 1) > 0.6).any()
        rows = np.flatnonzero(is_leap[: len(stamps)]).tolist() if is_steady and is_leap.mean() < 0.1 else []
        yield stamps, {row: round(steps[row]) - 1 for row in rows}


def _locate_gap(blocks: list[np.ndarray], row: int, seconds: float) -> int:
    """Where a loss that was noticed at `row` of the last block lies; unsteady stamps show it late."""
    n_before = sum(map(len, blocks[:-1]))
    stamps = np.concatenate(blocks)[: n_before + row + 1]
    steps = np.nan_to_num(np.diff(stamps.clip(-1e30, 1e30)))
    if not len(steps) or steps[-1] > seconds / 2:
        return row
    return int(steps.argmax()) + 1 - n_before


@dataclass(frozen=True)
class TimeColumn:
    """What a table's times say."""

    sfreq: float | None  # None if the times do not settle it
    doubt: str = ""  # why not, or what was assumed
    step: float = np.nan  # between two rows, in the column's own unit
    is_even: bool = False  # whether the times say nothing more than the rate and the first of them
    unit: float | None = None  # in seconds, if the times are good enough to be checked
    start: datetime | None = None


def unix_unit(stamp: float) -> float | None:
    """Seconds in one unit of `stamp`, if it is a Unix time between 2001 and 2096."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 < stamp * unit < 4e9), None)


def read_time_column(stamps: np.ndarray, unit: str, known_sfreq: float | None = None) -> TimeColumn:
    """`stamps` has one time for each row, NaN where there is none; `unit` is the header's, or empty."""
    rows = np.flatnonzero(np.isfinite(stamps))
    if len(rows) < 2 or not 0 < np.ptp(stamps[rows] / 2) < 1e30:
        return TimeColumn(None, "the time column does not advance")
    first = stamps[rows[0]]
    times = np.interp(np.arange(rows[0], rows[-1] + 1), rows, stamps[rows] - first)
    if len(times) > 10 and np.mean(np.diff(times) < 0) > 0.9:
        raise UserError("The time column runs backwards. Sort the rows from the oldest to the newest.")
    stated = next((size for size, names in TIME_UNITS.items() if re.fullmatch(names, unit, re.I)), None)
    lag = min(500, max(1, len(times) // 10))  # more than a packet of rows that share a stamp
    pace = np.median(times[lag:] - times[:-lag]) / lag
    unix = unix_unit(first)
    # A device's own clock passes through such numbers too, but in a smaller unit, so it seems far too slow.
    if unix and pace * unix > (0.1 if stated else 1.5):
        unix = None
    start = datetime.fromtimestamp(first * unix, UTC) if unix else None
    seconds = unix or stated
    packet = _packet_size(times)
    # Pauses may have lengthened the pace several times.
    step, n_pauses, scatter = _fit_step(times[::packet], seconds or _likely_unit(pace / 5))
    step /= packet
    scatter += (packet - 1) * step
    if not step > 0:
        return TimeColumn(None, "the time column does not advance", start=start)
    error = 1.5 * scatter / (step * len(times))  # of the rate, as a share of it
    if error > 0.1:
        return TimeColumn(None, "the time column is too coarse or uneven to tell", start=start)

    is_even = not n_pauses and scatter < 0.9 * step
    column = TimeColumn(None, step=step, is_even=is_even, start=start)
    if seconds is None and 1 / step < 0.98 * MIN_SFREQ:
        # Too slow for seconds. Steps of 1 are as likely to count samples as milliseconds.
        seconds = _likely_unit(step)
        rate = _rounded(1 / (step * seconds), error, is_even)
        is_usual = rate in USUAL_RATES and abs(step - 1) >= 1e-6
        is_known = known_sfreq is not None and abs(rate / known_sfreq - 1) < 0.03
        if seconds == 1 or not (is_usual or is_known):
            return replace(column, doubt=f"the time column rises by {step:.6g} a row, in an unknown unit")
        column = replace(column, doubt=f"its times were taken as {_UNIT_NAMES[seconds]}")
    seconds = seconds or 1.0
    sfreq = _rounded(1 / (step * seconds), error, is_even)
    if not MIN_SFREQ <= sfreq <= MAX_SFREQ:
        return replace(column, doubt=f"the time column gives {sfreq:g} Hz")
    return replace(column, sfreq=sfreq, unit=seconds)


def _likely_unit(step: float) -> float:
    """Seconds in the unit in which rows that are `step` apart have a rate from 7 to 7000 Hz."""
    return next((unit for unit in TIME_UNITS if step * unit < 0.15), 1e-9)


def _packet_size(times: np.ndarray) -> int:
    """How many rows share each time, if that is always the same and no packet catches up; otherwise 1."""
    steps = np.diff(times)
    ends = np.flatnonzero(steps)
    sizes = np.diff(ends)
    if len(sizes) < 20 or np.ptp(sizes) or steps[ends].min() < 0.4 * np.median(steps[ends]):
        return 1
    return int(sizes[0])


def _fit_step(times: np.ndarray, unit: float) -> tuple[float, int, float]:
    """The step fitted outside pauses, the number of pauses, and how far the times stray from a line.

    No single step will do: 256 Hz written to the millisecond mostly steps by 4, which is 250 Hz.
    `unit` is the seconds in one unit of the times, as far as that is known.
    """
    steps = np.diff(times)
    # In a file of epochs, any long stretch holds a pause, so a rough step is taken with those left out.
    typical = np.median(steps)
    is_long = np.abs(steps) > 10 * typical
    has_epochs = is_long.mean() < 0.1 and typical * len(steps) * unit > _MIN_PART_S * is_long.sum()
    if not has_epochs:
        is_long = np.abs(steps) > max(LONG_HOLE_S / unit, 3 * np.median(np.abs(steps[steps != 0])))
    unpaused = np.concatenate(([0], np.cumsum(steps[~is_long])))
    lag = max(1, len(unpaused) // 10)
    rough = max(np.median(unpaused[lag:] - unpaused[:-lag]) / lag, 0.0)
    steady = np.mean(np.abs(steps - rough) < 0.6 * rough) > 0.9
    # Where samples arrive in bursts or times are coarse, long steps are normal.
    max_step = 10 * rough if steady else max(300 * rough, 3 * np.median(np.abs(steps[steps != 0])))
    pauses = np.abs(steps) > max_step
    if pauses.all():
        return 0.0, 0, 0.0
    joined = np.concatenate(([0], np.cumsum(steps[~pauses])))
    rows = np.arange(len(joined))
    step = float(np.polyfit(rows, joined, 1)[0])
    return step, int(pauses.sum()), float(np.ptp(joined - step * rows))


def _rounded(sfreq: float, error: float, is_even: bool) -> float:
    """The simplest rate that the times allow. An amplifier's clock is never exactly the computer's."""
    usual = float(USUAL_RATES[np.argmin(np.abs(USUAL_RATES - sfreq))])
    if abs(usual / sfreq - 1) <= max(error, 0.0005 if is_even else 0.012):
        return usual
    for digits in range(7):
        if abs(round(sfreq, digits) / sfreq - 1) <= error + 1e-9:
            return round(sfreq, digits)
    return sfreq
