"""One row of the comparison: a signal's numbers, and what the figures need of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from rtclean.evaluation import measures
from rtclean.evaluation.scene import EvaluationSignal
from rtclean.evaluation.task import Snr, Task

UNCLEANED = "none"
EXCERPT_S, EXCERPT_QUANTILE, EXCERPT_CHANNELS = 8.0, 0.75, 8


class Scores(BaseModel):
    """As they stand in the JSON file. None is a number that this recording cannot give."""

    power_during_uv2: float | None = None
    power_between_uv2: float | None = None
    power_ratio: float | None = None  # in artifacts, over the uncleaned signal's power between them
    harm: float | None = None  # how much the signal between artifacts is changed, as a share of its RMS
    error: float | None = None
    rmse_uv: float | None = None
    mape_percent: float | None = None
    r2: float | None = None
    accuracy_percent: float | None = None
    snr_ssvep: Snr | None = None
    delay_ms: float = 0.0
    cpu_percent: float | None = None  # of one core
    channel_excess_db: dict[str, float] | None = None  # power_ratio, channel by channel


class Excerpt(NamedTuple):
    span: slice
    channels: list[int]  # the most affected first


@dataclass(frozen=True)
class Result:
    method: str
    scores: Scores
    traces: np.ndarray  # (the excerpt's samples, its channels)
    spectra: tuple[np.ndarray | None, np.ndarray | None]  # in artifacts and between them


def choose_excerpt(scene: EvaluationSignal) -> Excerpt:
    """Around a fairly large artifact. It is chosen before any method runs, so it flatters none."""
    x, size = scene.before, min(round(EXCERPT_S * scene.sfreq), len(scene.before))
    ranked = sorted(scene.during, key=lambda piece: float(np.mean(x[piece] ** 2)))
    centre = ranked[int(EXCERPT_QUANTILE * len(ranked))] if ranked else slice(len(x) // 2, len(x))
    start = int(np.clip(centre.start - size // 2, min(scene.warm_up, len(x) - size), len(x) - size))
    order = np.argsort(-np.mean(x[centre] ** 2, axis=0), kind="stable")
    places = np.linspace(0, len(order) - 1, min(len(order), EXCERPT_CHANNELS)).round().astype(int)
    return Excerpt(slice(start, start + size), order[places].tolist())


def judge(method: str, x: np.ndarray, scene: EvaluationSignal, task: Task | None, excerpt: Excerpt) -> Result:
    """`x` has the form of `scene.before`."""
    during, between = scene.during, scene.between
    inside, rest = measures.power(x, during), measures.power(scene.before, between)
    known = None if scene.truth is None else measures.fidelity(x, scene.truth, during)
    scores = Scores(
        power_during_uv2=inside,
        power_between_uv2=measures.power(x, between),
        harm=measures.relative_difference(x, scene.before, between),
        **(known._asdict() if known else {}),
    )
    if inside and rest:
        scores.power_ratio = inside / rest
        excess = measures.channel_power(x, during) / measures.channel_power(scene.before, between)
        scores.channel_excess_db = dict(zip(scene.channels, (10 * np.log10(excess)).tolist(), strict=True))
    if task:
        scores.accuracy_percent = (task.uncleaned if x is scene.before else task.accuracy(x)).percent
        scores.snr_ssvep = task.snr(x)
    spectra = measures.spectrum(x, during, scene.sfreq), measures.spectrum(x, between, scene.sfreq)
    return Result(method, scores, x[excerpt.span][:, excerpt.channels], spectra)
