"""Units of voltage, as stated or as told from a signal's size."""

import re

import numpy as np

PLAUSIBLE_UV = (0.1, 3000.0)  # the spread of a scalp channel over a second or so, hum included
UNITS = {"V": 1e6, "mV": 1e3, "µV": 1.0, "nV": 1e-3}


def unit_factor(unit: str) -> float | None:
    """What turns a value in `unit` into µV; None if it is no unit of voltage."""
    text = re.sub(r"[\s_()\[\]-]+(?=\D|$)", "", unit.strip()).casefold()
    if re.fullmatch(r"0|-[369]", text):  # mne-lsl writes the power of ten
        return 10.0 ** (int(text) + 6)
    match = re.fullmatch(r"(\d{0,9}\.?\d{1,20})?(|m|milli|u|μ|micro|n|nano)v(olts?)?", text)
    if not match:
        return None
    factor = {"": 1e6, "m": 1e3, "milli": 1e3, "n": 1e-3, "nano": 1e-3}.get(match[2], 1.0)
    return float(match[1] or 1) * factor or None


def spread(x: np.ndarray) -> float | None:
    """How far a typical channel of (n, channels) strays from its DC level; None if every one is flat."""
    spreads = []
    for column in x.T:
        values = column[np.isfinite(column)].astype(float)
        if len(values) > 1:
            spreads.append(1.48 * np.median(np.abs(values - np.median(values))))
    moving = [value for value in spreads if value > 0]
    return float(np.median(moving)) if moving else None


def guess_factor(x: np.ndarray) -> float:
    """The factor to µV for (n, channels) of EEG in an unknown unit."""
    size = spread(x)
    if size is None or size >= PLAUSIBLE_UV[0]:
        return 1.0
    return 1e3 if size >= 1e-3 else 1e6


def guess_note(factor: float) -> str:
    if factor == 1:
        return "taking the values as µV (--unit overrides this)."
    return (
        f"by their size the values are {unit_name(factor)}, and are converted to µV (--unit overrides this)."
    )


def size_warning(x: np.ndarray) -> str | None:
    """Says so if (n, channels), supposedly EEG in µV, has a size that no EEG has."""
    size = spread(x)
    if size is None or PLAUSIBLE_UV[0] <= size <= PLAUSIBLE_UV[1]:
        return None
    return (
        f"The signal's size is implausible: about {size:.3g} µV, where EEG has 5 to 100. "
        "If its unit is wrong, give the right one with --unit (V, mV, uV or nV)."
    )


def unit_name(factor: float) -> str:
    return next((name for name, value in UNITS.items() if value == factor), f"steps of {factor:g} µV")
