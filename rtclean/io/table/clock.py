"""The sampling rate that a column of times implies."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from rtclean.errors import MAX_SFREQ, MIN_SFREQ, UserError

USUAL_RATES = np.r_[
    [32, 50, 64, 100, 125, 128, 160, 200, 220, 250, 256, 300, 400, 500, 512, 600, 1000, 1024, 1200, 1600],
    [2000, 2048, 2400, 2500, 4000, 4096, 4800, 5000, 8000, 8192, 9600, 10000, 16000, 16384, 19200, 38400],
]
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}


@dataclass(frozen=True)
class Clock:
    sfreq: float | None  # None if the times do not settle it
    doubt: str = ""  # why not, or what was assumed
    step: float = np.nan  # between two rows, in the column's own unit
    even: bool = False  # whether the times say nothing more than the rate and the first of them
    unit: float | None = None  # in seconds, if the times are good enough to be checked
    start: datetime | None = None


def unix_unit(stamp: float) -> float | None:
    """Seconds in one unit of `stamp`, if it is a Unix time between 2001 and 2096."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 < stamp * unit < 4e9), None)


def read_clock(stamps: np.ndarray, unit: str) -> Clock:
    """`stamps` has one time for each row, NaN where there is none; `unit` is the header's, or empty."""
    rows = np.flatnonzero(np.isfinite(stamps))
    if len(rows) < 2 or not 0 < np.ptp(stamps[rows] / 2) < 1e30:
        return Clock(None, "the time column does not advance")
    unix = unix_unit(stamps[rows[0]])
    start = datetime.fromtimestamp(stamps[rows[0]] * unix, UTC) if unix else None
    times = np.interp(np.arange(rows[0], rows[-1] + 1), rows, stamps[rows] - stamps[rows[0]])
    if len(times) > 10 and np.mean(np.diff(times) < 0) > 0.9:
        raise UserError("The time column runs backwards. Sort the rows from the oldest to the newest.")
    step, jumps, scatter = _step(times)
    if not step > 0:
        return Clock(None, "the time column does not advance", start=start)
    even = not jumps and scatter < 0.9 * step
    error = 1.5 * scatter / (step * len(times))  # of the rate, as a share of it
    if error > 0.1:
        return Clock(None, "the time column is too coarse or uneven to tell", start=start)

    seconds, doubt = unix or _SECONDS.get(unit.lower()), ""
    if seconds is None and 1 / step < 0.98 * MIN_SFREQ:
        # Too slow for seconds. Steps of 1 are as likely to count samples as milliseconds.
        seconds, doubt = 1e-3, "its times were taken as milliseconds"
        if abs(step - 1) < 1e-6 or step < 0.15 or _rounded(1000 / step, error, even) not in USUAL_RATES:
            return Clock(None, f"the time column rises by {step:.6g} a row, in an unknown unit", step, even)
    sfreq = _rounded(1 / (step * (seconds or 1.0)), error, even)
    if not MIN_SFREQ <= sfreq <= MAX_SFREQ:
        return Clock(None, f"the time column gives {sfreq:g} Hz", step, even, start=start)
    return Clock(sfreq, doubt, step, even, seconds or 1.0, start)


def _step(times: np.ndarray) -> tuple[float, int, float]:
    """The step fitted outside pauses, the number of pauses, and how far the times stray from a line.

    No single step will do: 256 Hz written to the millisecond mostly steps by 4, which is 250 Hz.
    """
    steps = np.diff(times)
    lag = max(1, len(steps) // 10)
    rough = max(np.median(times[lag:] - times[:-lag]) / lag, 0.0)
    steady = np.mean(np.abs(steps - rough) < 0.6 * rough) > 0.9
    # Where samples arrive in bursts or times are coarse, long steps are normal.
    longest = 10 * rough if steady else max(300 * rough, 3 * np.median(np.abs(steps[steps != 0])))
    pauses = np.abs(steps) > longest
    if pauses.all():
        return 0.0, 0, 0.0
    joined = np.concatenate(([0], np.cumsum(steps[~pauses])))
    rows = np.arange(len(joined))
    step = float(np.polyfit(rows, joined, 1)[0])
    return step, int(pauses.sum()), float(np.ptp(joined - step * rows))


def _rounded(sfreq: float, error: float, even: bool) -> float:
    """The simplest rate that the times allow. An amplifier's clock is never exactly the computer's."""
    usual = float(USUAL_RATES[np.argmin(np.abs(USUAL_RATES - sfreq))])
    if abs(usual / sfreq - 1) <= max(error, 0.0005 if even else 0.012):
        return usual
    near = (round(sfreq, digits) for digits in range(7))
    return next((rate for rate in near if abs(rate / sfreq - 1) <= error + 1e-9), sfreq)
