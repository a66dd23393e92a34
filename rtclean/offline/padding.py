"""Makes up the signal before a recording's start, so that a filter has settled by the first real sample."""

from collections.abc import Sequence

import numpy as np

HUM_FIT_S, HUM_FADE_S = 0.5, 4.0


def before_start(opening: np.ndarray, sfreq: float, count: int, hum_freqs: Sequence[float]) -> np.ndarray:
    """(samples, channels) -> the (count, channels) that could have come before.

    This is a mirror image, but for drift and hum, which run straight on. In a mirror the drift would
    turn round and the hum would jump in phase, and a filter rings on both.
    """
    times = np.arange(count + 1)[:, None] / sfreq
    slope = _drift(opening, sfreq)
    level = opening - slope * np.arange(len(opening))[:, None] / sfreq
    mirror = np.pad(level, ((count, 0), (0, 0)), "reflect")[count::-1] - slope * times
    if hum_freqs and len(opening) >= HUM_FIT_S * sfreq:
        near = times[times[:, 0] < HUM_FADE_S]
        fade = np.cos(np.pi / 2 * near / HUM_FADE_S) ** 2
        mirror[: len(near)] -= 2 * fade * _odd_hum(level[: round(HUM_FIT_S * sfreq)], near, hum_freqs)
    return mirror[:0:-1]


def _drift(opening: np.ndarray, sfreq: float) -> np.ndarray:
    """(channels,) in µV a second. Medians, so that a blink or a step does not count."""
    lag = min(round(sfreq), len(opening) // 2)  # a whole second holds whole cycles of hum
    if not lag:
        return np.zeros(opening.shape[1])
    return np.median(opening[lag:] - opening[:-lag], axis=0) * sfreq / lag


def _odd_hum(x: np.ndarray, times: np.ndarray, freqs: Sequence[float]) -> np.ndarray:
    """The part of the hum in `x` that a mirror would get the wrong way up, at `times` (n, 1) in seconds."""
    angles = 2 * np.pi * times * freqs
    # The terms with `times` in them follow hum that is a little off its frequency.
    odd = np.hstack([np.sin(angles), times * np.cos(angles)])
    others = np.hstack([np.cos(angles), times * np.sin(angles), np.ones_like(times), times])
    weights = np.linalg.lstsq(np.hstack([odd, others])[: len(x)], x, rcond=None)[0]
    return odd @ weights[: odd.shape[1]]
