"""Whether a decoder is being given the signal that it was calibrated on."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

from rtclean.provenance import Provenance, mismatch

if TYPE_CHECKING:
    from rtclean.decoding.calibration import Calibration
    from rtclean.sources.stream import InputInfo

SEARCH_S = 0.7
FIRST_LOW_HZ = 1.0  # the default high-pass edge of the release whose calibrations state no chain


def source_warnings(info: InputInfo, calibration: Calibration | None) -> list[str]:
    """For a source that has just been opened. It may search LSL, which takes a moment."""
    warnings, known = [], calibration if calibration and calibration.states_provenance else None
    if not info.provenance and (others := _cleaned_sources(info)):
        step = "calibrate on cleaned signal, then decode" if known and not known.provenance else "decode"
        warnings.append(
            f"{info.name} is the raw signal, and a cleaned one is there: {step} {' or '.join(others)}."
        )
    if known and (
        problem := mismatch(info.name, info.provenance, "the calibration's signal", known.provenance)
    ):
        warnings.append(f"{problem} Decisions may be wrong. {_remedy(info.provenance, known.provenance)}")
    low = info.provenance.values.get("prefilter.low") if info.provenance else None
    if calibration and not known and isinstance(low, float) and low < FIRST_LOW_HZ:
        warnings.append(
            f"{info.name} is high-passed at {low:g} Hz, but this calibration dates from when the default was "
            f"{FIRST_LOW_HZ:g} Hz. Decisions may be wrong. Calibrate again, or clean with "
            f"--set prefilter.low={FIRST_LOW_HZ:g}."
        )
    return warnings


def _remedy(given: Provenance | None, wanted: Provenance | None) -> str:
    """Names the flags, where settings are all that differs."""
    if not given or not wanted:
        return "Clean both alike, or calibrate again."
    differing = {
        name: value for name, value in wanted.values.items() if given.values.get(name, value) != value
    }
    if len(differing) < len(given.differences(wanted)):
        return "Calibrate again, unless you can clean both alike."
    flags = " ".join(f"--set {name}={json.dumps(value)}" for name, value in differing.items())
    return f"Clean with {flags}, or calibrate again."


def _cleaned_sources(info: InputInfo) -> list[str]:
    from rtclean.sources import lsl

    live = [f"lsl:{s.name}" for s in lsl.find_streams(SEARCH_S) if s.is_cleaned(info.source_id)]
    return [*live, *(f"{info.source_id}#{name}" for name in info.cleaned_streams)]
