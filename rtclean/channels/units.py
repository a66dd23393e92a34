"""Units of voltage, as stated or as told from a signal's size."""

import math
import re

import numpy as np

from rtclean.channels.behaviour import MAX_VALUE, spectrum

PLAUSIBLE_UV = (0.1, 2000.0)  # the RMS of a scalp channel, without drift and hum
UNITS = {"V": 1e6, "mV": 1e3, "µV": 1.0, "nV": 1e-3}


def unit_factor(unit: str) -> float | None:
    """What turns a value in `unit` into µV; None if it is no unit of voltage."""
    text = re.sub(r"[\s_()\[\]-]+(?=\D|$)", "", unit.strip()).casefold()
    if re.fullmatch(r"0|-[369]", text):  # mne-lsl writes the power of ten
        return 10.0 ** (int(text) + 6)
    match = re.fullmatch(r"(\d{0,9}\.?\d{1,20}(?:e-?\d\d?)?)?(|m|milli|u|μ|micro|n|nano)v(olts?)?", text)
    if not match:
        return None
    factor = {"": 1e6, "m": 1e3, "milli": 1e3, "n": 1e-3, "nano": 1e-3}.get(match[2], 1.0)
    count = float(match[1] or 1)
    return count * factor if count else None


def signal_size(x: np.ndarray, sfreq: float) -> float | None:
    """The RMS of a typical channel of (n, channels), without drift and hum; None if none of them moves."""
    stride = max(1, math.ceil(x.shape[1] / 32))  # 32 channels are enough
    columns = x.T[::stride].astype(float)
    spectra = [spectrum(column[np.abs(column) < MAX_VALUE], sfreq) for column in columns]
    # A test signal may be nothing but a slow or a 50 Hz wave.
    sizes = [max(s.size, s.slow / 50, s.hum / 50) for s in spectra if s.size]
    return float(np.median(sizes)) if sizes else None


def guess_factor(x: np.ndarray, sfreq: float) -> float:
    """The factor to µV for (n, channels) of EEG in an unknown unit."""
    size = signal_size(x, sfreq)
    if size is None or not 1e-6 * PLAUSIBLE_UV[0] <= size < PLAUSIBLE_UV[0]:
        return 1.0
    return 1e3 if size >= 4e-4 else 1e6  # as volts, it would be over 400 µV


def guess_note(factor: float) -> str:
    if factor == 1:
        return "taking the values as µV (--unit overrides this)."
    return (
        f"by their size the values are {unit_name(factor)}, and are converted to µV (--unit overrides this)."
    )


def size_warning(x: np.ndarray, sfreq: float) -> str | None:
    """Says so if (n, channels), supposedly EEG in µV, has a size that no EEG has."""
    size = signal_size(x, sfreq)
    if size is None or PLAUSIBLE_UV[0] <= size <= PLAUSIBLE_UV[1]:
        return None
    return (
        f"The signal's size is implausible: about {size:.3g} µV, where EEG has 5 to 100. "
        "If its unit is wrong, give the right one with --unit (V, mV, uV or nV)."
    )


def unit_name(factor: float) -> str:
    return next((name for name, value in UNITS.items() if value == factor), f"steps of {factor:g} µV")
