"""From markers to labelled stretches of signal."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

Markers = Sequence[tuple[int, str]]  # (sample, text)
OWN_MARKERS = "rtclean:"  # how the service's notes in a recording begin; they are no cues
REST = "rest"  # ends a trial
TRIAL, SPOILT = "rtclean:trial", "rtclean:spoilt"  # the second voids all since the first


class LabelledSpan(NamedTuple):
    start: int  # samples
    stop: int
    label: str


def unspoilt(markers: Markers) -> Markers:
    """Without the trials that an experiment marked as spoilt, and repeated."""
    kept: list[tuple[int, str]] = []
    began = None
    for at, text in markers:
        if text == SPOILT and began is not None:
            del kept[began:]
        began = len(kept) if text.startswith(TRIAL) else None if text == SPOILT else began
        kept.append((at, text))
    return kept


def cues(markers: Markers) -> Markers:
    return [(int(at), text.strip()) for at, text in unspoilt(markers) if not text.startswith(OWN_MARKERS)]


def default_classes(markers: Markers) -> list[str]:
    """Every cue's text. `rest` is among them only where there would otherwise be no second class."""
    texts = list(dict.fromkeys(text for _, text in cues(markers)))
    tasks = [text for text in texts if text != REST]
    return tasks if len(tasks) >= 2 else texts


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
    to_rest: bool = False,
) -> list[LabelledSpan]:
    """The stretch from `start` to `end` seconds after each marker, cut short by the next marker.

    `labels` chooses the markers by their text, and renames them if it is a mapping. With an `end`, only
    `rest` and chosen markers cut a trial short, so a stray key press does not. Without one, any marker
    ends it. With `to_rest`, a trial that `rest` ends runs on to it, past `end`.
    """
    ordered = sorted(cues(markers), key=lambda marker: marker[0])
    if not isinstance(labels, Mapping):
        labels = {text: text for text in (default_classes(ordered) if labels is None else labels)}
    stops = [(at, text) for at, text in ordered if end is None or text in labels or text == REST]
    trials, following = [], 0
    for at, text in ordered:
        while following < len(stops) and stops[following][0] <= at:
            following += 1
        stop, ended_by = stops[following] if following < len(stops) else (n_samples, "")
        if end is not None and not (to_rest and ended_by == REST):
            stop = min(stop, at + round(end * sfreq))
        first, stop = max(0, at + round(start * sfreq)), min(stop, n_samples)
        if text in labels and first < stop:
            trials.append(LabelledSpan(first, stop, labels[text]))
    return list(dict.fromkeys(trials))  # a cue that was marked twice is one trial
