"""Compares a session's raw and cleaned signal as `rtclean evaluate` would, a stretch at a time."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from rtclean.decoding.trials import OWN_MARKERS
from rtclean.errors import UserError
from rtclean.evaluation.advice import UNCLEANED
from rtclean.evaluation.comparison import Comparison, Output, compare_outputs
from rtclean.evaluation.scene import WARM_UP_S, set_scene
from rtclean.experiments.protocol import CUED
from rtclean.experiments.recorded import RecordedSession
from rtclean.experiments.recording import nearest_rows, stamps_of, trial_markers
from rtclean.settings import Settings
from rtclean.signal import Marker, Signal

MAX_VALUES = 3_000_000  # samples times channels in a stretch. A comparison holds about eight copies
SETTLING_S = 5.0  # of signal before the first trial, for the prefilter

Scores = dict[str, Any]


def compare_signals(
    session: RecordedSession, raw: Signal, cleaned: Signal, settings: Settings
) -> tuple[Scores, Comparison]:
    """The scores of "raw" and "cleaned" from the first trial to the last, and a comparison to draw."""
    kept, service, kind = session.kept, session.facts["service"], session.protocol.kind
    # Cued trials have their own scores, and their markers would have them decoded again.
    markers = [] if kind in CUED else trial_markers(raw, kept)

    first, last = np.searchsorted(stamps_of(raw), (kept[0].onsets[0], kept[-1].onsets[-1] + 0.5)).tolist()

    def compare(start: int, stop: int, markers: Sequence[Marker]) -> Comparison:
        own = _with_cue_at(start, markers)
        # A comparison does not judge its start, so a later stretch begins that much earlier.
        start = max(0, start - round((SETTLING_S if start == first else WARM_UP_S) * raw.sfreq))
        eeg = replace(raw, markers=own).crop(start, stop)
        scene = set_scene(eeg, settings, start / raw.sfreq)
        output = Output(service["method"], cleaned.data[start:stop], service["delay_ms"] / 1000)
        return replace(compare_outputs(scene, [output]), notes=scene.notes)

    stretches = _stretches(raw, first, last, [trial.onsets[0] for trial in kept])
    if len(stretches) == 1:
        comparison = compare(*stretches[0], markers)
        return _scores(comparison), comparison

    parts = {}
    for stretch in stretches:
        with suppress(UserError):  # a stretch in which the cap was off costs no other
            parts[stretch] = _scores(compare(*stretch, [] if kind == "p300" else markers))
    worst = max(parts, key=lambda stretch: parts[stretch]["raw"]["power_ratio"] or 0, default=stretches[0])
    comparison = compare(*worst, markers)
    scores = _mean(list(parts.values()))
    for name, result in _results(comparison).items():
        result.scores.log_power_by_kind = scores[name]["log_power_by_kind"]  # its table is of the session
    start_s, stop_s = (row / raw.sfreq for row in worst)
    note = (
        f"The powers and SNRs are means over {len(parts)} stretches of the session, out of {len(stretches)}. "
        f"The figures show the one with the largest artifacts, from {start_s:.0f} to {stop_s:.0f} s."
    )
    return scores, replace(comparison, notes=[*comparison.notes, note])


def _stretches(raw: Signal, first: int, last: int, trial_starts: Sequence[float]) -> list[tuple[int, int]]:
    """Rows, in parts of about one length. Only a long trial is cut."""
    longest = max(MAX_VALUES / len(raw.ch_names), 2 * WARM_UP_S * raw.sfreq)
    n_parts = max(1, math.ceil((last - first) / longest))
    starts = np.array(nearest_rows(stamps_of(raw), raw.sfreq, trial_starts))
    edges = []
    for edge in np.linspace(first, last, n_parts + 1)[1:-1]:
        nearest = starts[np.abs(starts - edge).argmin()]
        edges.append(int(nearest if abs(nearest - edge) < (last - first) / n_parts / 4 else edge))
    return list(pairwise([first, *edges, last]))


def _with_cue_at(start: int, markers: Sequence[Marker]) -> list[Marker]:
    """The markers from this row on, after the cue that is in force there."""
    earlier = [(start, text) for at, text in markers if at < start and not text.startswith(OWN_MARKERS)]
    return earlier[-1:] + [(at, text) for at, text in markers if at >= start]


def _results(comparison: Comparison) -> dict[str, Any]:
    *_, cleaned = comparison.results.values()  # with the method `none`, it is the uncleaned signal too
    return {"raw": comparison.results[UNCLEANED], "cleaned": cleaned}


def _scores(comparison: Comparison) -> Scores:
    found = {}
    for name, result in _results(comparison).items():
        scores = result.scores
        snrs = {
            freq: {"calm": snr["between"], "clenched": snr["during"]}
            for freq, snr in (scores.snr_ssvep or {}).items()
        }
        found[name] = {
            "power_ratio": scores.power_ratio,
            "harm": scores.harm,
            "snr_ssvep": snrs or None,
            "log_power_by_kind": scores.log_power_by_kind,
        }
    return found


def _mean(values: Sequence[Any]) -> Any:
    """Of numbers, or key by key of dicts. What is None or missing does not count."""
    known = [value for value in values if value is not None]
    if not known:
        return None
    if isinstance(known[0], dict):
        keys = dict.fromkeys(key for value in known for key in value)
        return {key: _mean([value.get(key) for value in known]) for key in keys}
    return float(np.mean(known))
