"""The mains frequency that a recording states, checked against its hum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rtclean.channels.roles import ChannelMap
from rtclean.io.recording import Recording


def with_mains(recording: Recording, layout: ChannelMap) -> Recording:
    """With the `line_freq` of its FIF file or its BIDS tables.

    Converters fill that in with a default, so hum at the other frequency counts for more.
    """
    stated = None if recording.mne_raw is None else recording.mne_raw.info["line_freq"]
    if stated not in (50, 60):
        return recording
    heard = _heard(layout.microvolts(recording.opening()), recording.sfreq)
    if heard not in (None, stated):
        note = f"Warning: The mains is stated as {stated:g} Hz, but the hum is at {heard} Hz, which is used."
        return replace(recording, mains=heard, notes=[*recording.notes, note])
    return replace(recording, mains=int(stated))


def _heard(x: np.ndarray, sfreq: float) -> int | None:
    """The frequency of the hum in (n, channels) µV, as the prefilter would find it."""
    from rtclean.methods.prefilter import INTERVAL_S, MAINS, HumDetector  # SciPy is slow to import

    detector = HumDetector(sfreq, min(max(MAINS), sfreq / 2 - 2), None)
    size = round(INTERVAL_S * sfreq)
    for start in range(0, len(x) - size + 1, size):
        detector.update(np.nan_to_num(x[start : start + size], posinf=0, neginf=0))
    return detector.mains
