"""From markers to labelled stretches of signal."""

import glob
import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from rtclean.errors import UserError
from rtclean.io.marker_types import is_housekeeping, plain_marker

Markers = Sequence[tuple[int, str]]  # (sample, text)
OWN_MARKERS = "rtclean:"  # how the service's notes in a recording begin; they are no cues
REST = "rest"  # ends a trial
IDLE = (REST, "idle", "t0")
TRIAL = "rtclean:trial"  # begins a trial of an experiment
SPOILT = "rtclean:spoilt"  # voids every marker since the last TRIAL


class LabelledSpan(NamedTuple):
    start: int  # samples
    stop: int
    label: str

    def window_starts(self, size: int, hop: int) -> range:
        return range(self.start, self.stop - size + 1, hop)


def unspoilt(markers: Markers) -> Markers:
    """Without the trials that an experiment marked as spoilt."""
    kept: list[tuple[int, str]] = []
    trial_start = None
    for at, text in markers:
        if text.startswith(TRIAL):
            trial_start = len(kept)
        elif text == SPOILT and trial_start is not None:
            del kept[trial_start:]
            trial_start = None
        kept.append((at, text))
    return kept


def cues(markers: Markers) -> Markers:
    """The markers that may have told the person to do something."""
    return [
        (int(at), plain_marker(text.strip()))
        for at, text in unspoilt(markers)
        if not text.startswith(OWN_MARKERS) and not is_housekeeping(text)
    ]


def is_rest(text: str) -> bool:
    """Whether a marker that starts no trial says that the person rests. PhysioNet's says T0."""
    return text == "0" or text.casefold() in IDLE


def idle_labels(kind: str, labels: Iterable[str]) -> list[str]:
    """The classes that mean doing nothing, and so give no command. For `state`, rest is a state like any."""
    return [label for label in labels if label.casefold() in IDLE and kind != "state"]


def default_classes(markers: Markers) -> dict[str, str]:
    """Every cue's text as its own label. `rest` is a class only where there would be no second one."""
    classes = {text: text for _, text in cues(markers)}
    if len(classes) > 2:
        classes.pop(REST, None)
    return classes


def matches(text: str, pattern: str) -> bool:
    """Whether a marker reads `pattern`, in which * stands for any text. No other character is special."""
    if "*" not in pattern:
        return text == pattern
    return fnmatchcase(text, "*".join(map(glob.escape, pattern.split("*"))))


def matched_classes(classes: Mapping[str, str], markers: Markers) -> dict[str, str]:
    """Marker text -> label, with each pattern replaced by the texts that it matches, if there are any.

    A marker that is named in full keeps its own label.
    """
    texts = dict.fromkeys(text for _, text in cues(markers))
    classes = {plain_marker(pattern): label for pattern, label in classes.items()}
    found: dict[str, str] = {}
    for pattern, label in classes.items():
        matched = [text for text in texts if text not in classes and matches(text, pattern)]
        if pattern in texts or not matched:
            matched = [pattern]
        for text in matched:
            if found.setdefault(text, label) != label:
                raise UserError(
                    f"The marker {text!r} fits both {found[text]!r} and {label!r}. "
                    "Make the patterns in --classes longer."
                )
    return found


def frequency_of(text: str) -> float | None:
    """The flicker frequency that a marker such as `13`, `13.0` or `8.57 Hz` names. 0 is rest, so None."""
    match = re.fullmatch(r"(\d{1,2}(?:\.\d*)?)\s*(?:hz)?", text.strip().casefold())
    return float(match[1]) if match and float(match[1]) >= 5 else None  # smaller numbers are event codes


def named_frequencies(texts: Iterable[str]) -> list[float]:
    return sorted({freq for freq in map(frequency_of, texts) if freq})


def frequency_labels(markers: Markers, freqs: Sequence[float]) -> dict[str, str]:
    """Marker text -> label, for the markers that name one of `freqs`."""
    wanted = {f"{freq:g}" for freq in freqs}
    named = {text: f"{frequency_of(text) or 0:g}" for _, text in cues(markers)}
    return {text: label for text, label in named.items() if label in wanted}


def describe_markers(markers: Markers) -> str:
    """A sentence for a message, with each text and how often it occurs."""
    counts = Counter(text.strip() for _, text in markers)
    listed = [f"{text!r} ({count})" for text, count in counts.most_common(20)]
    if len(counts) > 20:
        listed.append("...")
    sentence = f"Markers found: {', '.join(listed) or 'none'}."
    if len(counts) > 5 and max(counts.values()) == 1:
        sentence += " No two are alike, so name each class by a pattern, such as --classes '*left*=left'."
    return sentence


def find_trials(
    markers: Markers,
    n_samples: int,
    sfreq: float,
    start: float,
    end: float | None,
    labels: Mapping[str, str],
    to_rest: bool = False,
) -> list[LabelledSpan]:
    """The stretch from `start` to `end` seconds after each marker, cut short by the next marker.

    `labels` maps the text of each marker that starts a trial to its label. With an `end`, only `rest` and
    those markers cut a trial short, so a stray key press does not. Without one, any marker ends it.
    With `to_rest`, a trial that `rest` ends runs on to it, past `end`.
    """
    ordered = sorted(cues(markers), key=lambda marker: marker[0])
    stops = [(at, text) for at, text in ordered if end is None or text in labels or text == REST]
    trials = []
    for at, text in ordered:
        following = bisect_right(stops, at, key=lambda marker: marker[0])
        stop, ended_by = stops[following] if following < len(stops) else (n_samples, "")
        if end is not None and not (to_rest and ended_by == REST):
            stop = min(stop, at + round(end * sfreq))
        first = max(0, at + round(start * sfreq))
        stop = min(stop, n_samples)
        if text in labels and first < stop:
            trials.append(LabelledSpan(first, stop, labels[text]))
    return list(dict.fromkeys(trials))  # a cue that was marked twice is one trial


def trial_folds(y: np.ndarray, trials: np.ndarray, n_folds: int, seed: int = 0) -> np.ndarray:
    """A fold for each window, such that a trial is never split and each class is spread evenly."""
    rng = np.random.default_rng(seed)
    shuffled = np.concatenate([rng.permutation(np.unique(trials[y == k])) for k in np.unique(y)])
    folds = np.zeros(len(y), int)
    for place, trial in enumerate(shuffled):
        folds[trials == trial] = place % n_folds
    return folds
