"""One row of the comparison: a signal's numbers, and what the figures need of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from rtclean.evaluation import measures
from rtclean.evaluation.advice import Evidence
from rtclean.evaluation.scene import Scene
from rtclean.evaluation.sources import Powers, powers_by_kind, windows_by_kind
from rtclean.evaluation.task import Snr, Task

EXCERPT_S, EXCERPT_QUANTILE, EXCERPT_CHANNELS = 8.0, 0.75, 8
SPECTROGRAM_S = 30.0


class Scores(BaseModel):
    """As they stand in the JSON file. None is a number that this recording cannot give."""

    power_during_uv2: float | None = None
    power_between_uv2: float | None = None
    power_ratio: float | None = None  # in artifacts, over the uncleaned signal's power between them
    harm: float | None = None  # the change to clean signal that no artifact explains, as a share of its RMS
    estimated_error: float | None = None  # `error`, as far as the uncleaned signal can show it
    error: float | None = None
    rmse_uv: float | None = None
    mape_percent: float | None = None
    r2: float | None = None
    accuracy_percent: float | None = None
    auc: float | None = None  # of single P300 flashes
    snr_ssvep: Snr | None = None
    delay_ms: float = 0.0
    cpu_percent: float | None = None  # of one core
    channel_excess_db: dict[str, float] | None = None  # power_ratio, channel by channel
    log_power_by_kind: Powers | None = None


class Excerpt(NamedTuple):
    """What the figures show. It is chosen before any method runs, so it flatters none."""

    span: slice
    channels: list[int]  # the most affected first
    long_span: slice  # of the spectrograms
    long_channel: int


@dataclass(frozen=True)
class Result:
    method: str
    scores: Scores
    evidence: Evidence
    traces: np.ndarray  # (the excerpt's samples, its channels)
    long_trace: np.ndarray  # (samples,)
    spectra: tuple[np.ndarray | None, np.ndarray | None]  # in artifacts and between them
    response: np.ndarray | None  # (samples, channels): the mean P300


def choose_excerpt(scene: Scene, task: Task | None) -> Excerpt:
    """Around a fairly large artifact, and during a flicker if there is one."""
    x = scene.measured(scene.before)
    watching = task.watching if task else np.zeros(len(x), bool)
    pieces = [piece for piece in scene.during if watching[piece].all()] or scene.during
    ranked = sorted(pieces, key=lambda piece: float(np.mean(x[piece] ** 2)))
    centre = ranked[int(EXCERPT_QUANTILE * len(ranked))] if ranked else slice(len(x) // 2, len(x))

    def around(seconds: float) -> slice:
        size = min(round(seconds * scene.sfreq), len(x))
        start = int(np.clip(centre.start - size // 2, min(scene.warm_up, len(x) - size), len(x) - size))
        return slice(start, start + size)

    order = np.argsort(-np.mean(x[centre] ** 2, axis=0), kind="stable")
    places = np.linspace(0, len(order) - 1, min(len(order), EXCERPT_CHANNELS)).round().astype(int)
    channel = task.flicker_channel() if task and watching.any() else int(order[0])
    return Excerpt(around(EXCERPT_S), order[places].tolist(), around(SPECTROGRAM_S), channel)


class Judge:
    """Scores any number of signals on the same moments and the same trials."""

    def __init__(self, scene: Scene, task: Task | None) -> None:
        self._scene, self._task = scene, task
        self.excerpt, self.kinds = choose_excerpt(scene, task), windows_by_kind(scene)
        self._before = scene.measured(scene.before)
        self._truth = None if scene.truth is None else scene.measured(scene.truth)

    def __call__(self, method: str, x: np.ndarray, delay: float = 0.0) -> Result:
        """`x` has the form of `scene.before`, and `delay` is in seconds."""
        scene, task, excerpt = self._scene, self._task, self.excerpt
        measured = scene.measured(x)
        scores, hits = self._powers(measured), None
        errors, harms = scene.baseline.errors(measured), scene.baseline.harms(measured)
        scores.delay_ms, scores.harm = 1000 * delay, float(harms.mean()) if len(harms) else None
        error = scores.estimated_error = float(measures.typical(1 + errors) - 1) if len(errors) else None
        if self._truth is not None and (known := measures.fidelity(measured, self._truth, scene.during)):
            scores = scores.model_copy(update=known._asdict())
            error, errors = known.error, measures.relative_errors(measured, self._truth, scene.during)
        if task:
            scores.snr_ssvep = task.snr(x)
            if decoded := task.decode(x):
                scores.accuracy_percent, scores.auc, hits = decoded
        return Result(
            method,
            scores,
            Evidence(error, errors, harms, hits, scores.delay_ms),
            x[excerpt.span][:, excerpt.channels],
            x[excerpt.long_span, excerpt.long_channel].copy(),
            (
                measures.spectrum(measured, scene.during, scene.sfreq),
                measures.spectrum(measured, scene.between, scene.sfreq),
            ),
            task.response(x) if task else None,
        )

    def _powers(self, x: np.ndarray) -> Scores:
        scene = self._scene
        during, between = scene.during, scene.between
        inside, rest = measures.power(x, during), measures.power(self._before, between)
        scores = Scores(power_during_uv2=inside, power_between_uv2=measures.power(x, between))
        if inside and rest:
            scores.power_ratio = inside / rest
            excess = measures.channel_power(x, during) / measures.channel_power(self._before, between)
            scores.channel_excess_db = dict(
                zip(scene.channels, (10 * np.log10(excess)).tolist(), strict=True)
            )
        if self.kinds:
            scores.log_power_by_kind = powers_by_kind(x, scene.channels, self.kinds)
            if x is self._before:  # no method returns the references
                for kind, powers in powers_by_kind(scene.references, scene.eeg.refs, self.kinds).items():
                    scores.log_power_by_kind[kind] |= powers
        return scores
