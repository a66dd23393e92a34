"""From markers to labelled stretches of signal."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

Markers = Sequence[tuple[int, str]]  # (sample, text)
OWN_MARKERS = "rtclean:"  # how the service's notes in a recording begin; they are no cues


class Trial(NamedTuple):
    start: int  # samples
    stop: int
    label: str


def cues(markers: Markers) -> Markers:
    return [(int(at), text.strip()) for at, text in markers if not text.startswith(OWN_MARKERS)]


def frequency_of(text: str) -> float | None:
    """The flicker frequency that a marker such as `13`, `13.0` or `8.57 Hz` names. 0 is rest, so None."""
    match = re.fullmatch(r"(\d{1,2}(?:\.\d*)?)\s*(?:hz)?", text.strip().casefold())
    return float(match[1]) if match and float(match[1]) >= 5 else None  # smaller numbers are event codes


def marked_frequencies(markers: Markers) -> list[float]:
    return sorted({freq for _, text in markers if (freq := frequency_of(text))})


def frequency_labels(markers: Markers, freqs: Sequence[float]) -> dict[str, str]:
    """Marker text -> label, for the markers that name one of `freqs`."""
    wanted = {f"{freq:g}" for freq in freqs}
    named = {text.strip(): f"{frequency_of(text) or 0:g}" for _, text in markers}
    return {text: label for text, label in named.items() if label in wanted}


def describe_markers(markers: Markers) -> str:
    """For a message: each text and how often it occurs."""
    counts = Counter(text.strip() for _, text in markers)
    listed = ", ".join(f"{text!r} ({count})" for text, count in counts.most_common(20))
    return (listed + ", ..." if len(counts) > 20 else listed) or "none"


def find_trials(
    markers: Markers,
    n_samples: int,
    sfreq: float,
    start: float,
    end: float | None,
    labels: Mapping[str, str] | Sequence[str] | None = None,
) -> list[Trial]:
    """The stretch from `start` to `end` seconds after each marker, cut short by the next marker.

    `labels` chooses the markers by their text, and renames them if it is a mapping. With an `end`, only
    chosen markers cut a trial short, so a stray key press does not. Without one, any marker ends it.
    """
    ordered = sorted(cues(markers), key=lambda marker: marker[0])
    if not isinstance(labels, Mapping):
        labels = {text: text for text in ([text for _, text in ordered] if labels is None else labels)}
    stops = [at for at, text in ordered if end is None or text in labels]
    trials, following = [], 0
    for at, text in dict.fromkeys(ordered):
        while following < len(stops) and stops[following] <= at:
            following += 1
        stop = min([*stops[following : following + 1], n_samples])
        stop = stop if end is None else min(stop, at + round(end * sfreq))
        first = max(0, at + round(start * sfreq))
        if text in labels and first < stop:
            trials.append(Trial(first, stop, labels[text]))
    return trials
