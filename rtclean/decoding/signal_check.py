"""Whether a decoder is being given the signal that it was calibrated on."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rtclean.core.chain import mismatch

if TYPE_CHECKING:
    from rtclean.acquisition.stream import InputInfo
    from rtclean.decoding.calibration import Calibration

SEARCH_S = 0.7


def source_warnings(info: InputInfo, calibration: Calibration | None) -> list[str]:
    """For a source that has just been opened. It may search LSL, which takes a moment."""
    warnings, known = [], calibration if calibration and calibration.states_chain else None
    if not info.chain and (others := _cleaned_sources(info)):
        step = "calibrate on cleaned signal, then decode" if known and not known.chain else "decode"
        warnings.append(
            f"{info.name} is the raw signal, and a cleaned one is there: {step} {' or '.join(others)}."
        )
    if known and (problem := mismatch(info.name, info.chain, "the calibration's signal", known.chain)):
        warnings.append(f"{problem} Decisions may be wrong. Clean both alike, or calibrate again.")
    return warnings


def _cleaned_sources(info: InputInfo) -> list[str]:
    from rtclean import lsl

    live = [f"lsl:{s.name}" for s in lsl.find_streams(SEARCH_S) if s.is_cleaned(info.source_id)]
    return [*live, *(f"{info.source_id}#{name}" for name in info.cleaned_streams)]
