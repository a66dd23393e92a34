"""Limits on what the network may remove. It was trained for the least error, which favours removing much.

Powers are (groups, bands, channels), with a group's EEG channels first and then the references.
"""

import numpy as np

CENTRES_HZ = np.array([1.5, 4, 7, 10, 14, 19, 26, 36, 52, 80])  # of the bands
SLOW, FAST = CENTRES_HZ < 8, CENTRES_HZ > 16
MUSCLE = CENTRES_HZ > 30
MOVEMENT = (CENTRES_HZ > 2) & SLOW  # above drift and below alpha
# Times the resting level. Nothing is removed below the first, and all that the network asks above the second.
EXCESS = (2.0, 5.0)
# The shares of a slow wave's power, at a reference or by the eyes, from which it counts as an artifact.
AT_REFERENCE, AT_EYES = (0.08, 0.16), (0.65, 0.85)
LOUDEST_PART = 30.0  # times rest. More is a fault on one channel, which must not spread to the others
MUSCLE_WEIGHT = 3.0  # fast power in the EEG counts this many times as much as power at a reference
# A resting level above these, in µV on the EEG and twice that on a reference, was learnt in an artifact.
TENSE_UV, MOVING_UV = 7.0, 10.0
TENSE = (
    "The signal at rest looks like muscle, so much of that stays in. Have the person relax for a few seconds."
)
MOVING = (
    "The signal at rest looks like movement, so much of that stays in. "
    "Have the person keep still for a few seconds."
)


def _ramp(x: np.ndarray, edges: tuple[float, float]) -> np.ndarray:
    """0 up to the first edge, rising to 1 at the second."""
    return np.clip((x - edges[0]) / (edges[1] - edges[0]), 0, 1)


def along_rhythms(x: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """The part of (..., groups, bands, rows, EEG) in the directions that are strong at rest.

    `baseline` is the EEG's covariance at rest. Those directions hold most of a band's power. In the weak
    ones the network leaves enough already, and more would mislead a spatial filter such as CSP.
    """
    power = np.einsum("...ii->...i", baseline)[..., None]
    size = np.linalg.norm(baseline / np.sqrt(power * power.mT), axis=(-2, -1), keepdims=True)
    part = x @ (baseline / power / size)
    loudness = np.square(part).mean(axis=-2, keepdims=True) / power.mT
    return part / np.sqrt(np.maximum(1, loudness / LOUDEST_PART))


def in_excess(loudness: np.ndarray) -> np.ndarray:
    """(groups, bands): 0 where a band and those beside it are as at rest, up to 1 where one is louder.

    `loudness` is the EEG's power in resting levels. Its channels are judged together, as they are filtered.
    """
    loudest = loudness.max(axis=2)
    nearby = loudest.copy()
    nearby[:, 1:] = np.maximum(nearby[:, 1:], loudest[:, :-1])
    nearby[:, :-1] = np.maximum(nearby[:, :-1], loudest[:, 1:])
    return _ramp(nearby, EXCESS)


def from_outside_brain(loudness: np.ndarray, level: np.ndarray, by_eyes: np.ndarray) -> float:
    """0 for a slow wave that is widespread and that only the scalp shows, such as a K-complex; otherwise 1.

    `level` is the resting level in µV². `by_eyes` marks the EEG channels near the eyes, (groups, EEG).
    """
    n_eeg = by_eyes.shape[1]
    excess = np.maximum(loudness - EXCESS[0], 0) * level
    slow = excess[:, ~FAST, :n_eeg].sum(axis=1)
    wave = np.sort(slow, axis=None)[-2:].min()  # the second largest, since one channel alone may be a pop
    if wave == 0:
        return 1.0
    reference = excess[..., n_eeg:].sum(axis=1).max()
    muscle = excess[:, MUSCLE, :n_eeg].sum(axis=1).max()
    seen = _ramp((reference + MUSCLE_WEIGHT * muscle) / wave, AT_REFERENCE)
    return float(max(seen, _ramp(slow[by_eyes].max(initial=0) / wave, AT_EYES)))


def doubt_about(level: np.ndarray, n_eeg: int) -> str:
    """A sentence for the user if the resting level, in µV², is too large to be rest; otherwise empty."""
    for bands, limit_uv, sentence in ((MUSCLE, TENSE_UV, TENSE), (MOVEMENT, MOVING_UV, MOVING)):
        sizes = np.sqrt(level[:, bands].sum(axis=1))
        if sizes[:, n_eeg:].max() > 2 * limit_uv and np.median(sizes[:, :n_eeg]) > limit_uv:
            return sentence
    return ""
