"""Scores one signal of a comparison, and keeps what the figures need of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from rtclean.evaluation import measures
from rtclean.evaluation.advice import UNCLEANED, Evidence
from rtclean.evaluation.kinds import Powers, powers_by_kind, windows_by_kind
from rtclean.evaluation.scene import Scene, without_drift
from rtclean.evaluation.spans import spans_of
from rtclean.evaluation.task import Snr, Task

EXCERPT_S = 8.0
EXCERPT_CHANNELS = 8
SPECTROGRAM_S = 30.0
LARGE_ERROR = 2  # times the EEG's RMS


class Scores(BaseModel):
    """As they stand in the JSON file. None is a number that this recording cannot give."""

    power_during_uv2: float | None = None
    power_between_uv2: float | None = None
    power_ratio: float | None = None  # in artifacts, over the uncleaned signal's power between them
    harm: float | None = None  # the change to clean signal that no artifact explains, as a share of its RMS
    estimated_error: float | None = None  # `error`, as far as the uncleaned signal can show it
    artifacts_left: int | None = None  # how many large ones are still mostly there; a mean can hide those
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
    """The part that the figures show. It is chosen before any method runs, so it favours none."""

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
    spectra: dict[str, np.ndarray]  # "during" and "between" artifacts, where there are such pieces
    response: np.ndarray | None  # (samples, channels): the mean P300
    left_s: list[float]  # when the large artifacts are that it left, the worst first


def choose_excerpt(scene: Scene, task: Task | None) -> Excerpt:
    """Around a fairly large artifact, and during a flicker if there is one."""
    x = scene.baseline.before
    watching = task.watching if task else np.zeros(len(x), bool)
    pieces = [piece for piece in scene.during if watching[piece].all()] or scene.during
    by_power = sorted(pieces, key=lambda piece: float(np.mean(x[piece] ** 2)))
    centre = by_power[len(pieces) * 3 // 4] if pieces else slice(len(x) // 2, len(x))

    def around(seconds: float) -> slice:
        size = min(round(seconds * scene.sfreq), len(x))
        start = min(max(centre.start - size // 2, scene.warm_up), len(x) - size)
        return slice(start, start + size)

    order = np.argsort(-np.mean(x[centre] ** 2, axis=0), kind="stable")
    evenly = np.linspace(0, len(order) - 1, min(len(order), EXCERPT_CHANNELS)).round().astype(int)
    long_channel = task.flicker_channel() if task and watching.any() else int(order[0])
    return Excerpt(around(EXCERPT_S), order[evenly].tolist(), around(SPECTROGRAM_S), long_channel)


class Scorer:
    """Scores any number of signals on the same moments and the same trials."""

    def __init__(self, scene: Scene, task: Task | None) -> None:
        self._scene = scene
        self._task = task
        self._kinds = windows_by_kind(scene)
        self._truth = None if scene.truth is None else without_drift(scene.truth, scene.sfreq, scene.settings)
        self._raw_errors = self._errors(scene.baseline.before)
        self.excerpt = choose_excerpt(scene, task)

    def score_uncleaned(self) -> Result:
        """Only this result has the references' powers, since no method returns the references."""
        result = self.score(UNCLEANED, self._scene.before)
        of_references = powers_by_kind(self._scene.references, self._scene.eeg.refs, self._kinds)
        for kind, powers in (result.scores.log_power_by_kind or {}).items():
            powers.update(of_references[kind])
        return result

    def score(self, method: str, x: np.ndarray, delay: float = 0.0) -> Result:
        """`x` has the form of `scene.before`, and `delay` is in seconds."""
        scene = self._scene
        measured = without_drift(x, scene.sfreq, scene.settings)
        scores = self._power_scores(measured)
        scores.delay_ms = 1000 * delay
        harms = scene.baseline.harms(measured)
        if len(harms):
            scores.harm = float(harms.mean())
        errors = self._errors(measured)
        left_s = self._left(errors)
        if scene.during:
            scores.estimated_error = float(measures.geometric_mean(1 + scene.baseline.errors(measured)) - 1)
            scores.artifacts_left = len(left_s)
        error = scores.estimated_error
        if scene.during and self._truth is not None:
            error = scores.error = float(errors.mean())
            against_truth = measures.rmse_mape_r2(measured, self._truth, scene.during)
            scores.rmse_uv, scores.mape_percent, scores.r2 = against_truth
        hits = None
        if self._task:
            scores.snr_ssvep = self._task.snr(x)
            if decoded := self._task.decode(x):
                scores.accuracy_percent, scores.auc, hits = decoded
        pieces = {"during": scene.during, "between": scene.between}
        return Result(
            method=method,
            scores=scores,
            evidence=Evidence(error, errors, harms, hits=hits, delay_ms=scores.delay_ms),
            traces=x[self.excerpt.span][:, self.excerpt.channels],
            long_trace=x[self.excerpt.long_span, self.excerpt.long_channel].copy(),
            spectra={when: measures.spectrum(measured, p, scene.sfreq) for when, p in pieces.items() if p},
            response=self._task.response(x) if self._task else None,
            left_s=left_s,
        )

    def _errors(self, x: np.ndarray) -> np.ndarray:
        """For each piece of artifact: the true error where that is known, and otherwise the estimated one."""
        if self._truth is None:
            return self._scene.baseline.errors(x)
        return measures.relative_errors(x, self._truth, self._scene.during)

    def _left(self, errors: np.ndarray) -> list[float]:
        """In seconds: the large artifacts that are still large, and have kept over half of their error."""
        scene = self._scene
        starts = np.array([piece.start for piece in scene.during])
        left = []
        for span in spans_of(scene.artifacts):
            pieces = slice(*np.searchsorted(starts, [span.start, span.stop]))
            worst = errors[pieces].max(initial=0)
            before = self._raw_errors[pieces].max(initial=0)
            if before > LARGE_ERROR and worst > max(LARGE_ERROR, before / 2):
                at = int(starts[pieces][errors[pieces].argmax()])
                left.append((worst, scene.start + at / scene.sfreq))
        return [seconds for _, seconds in sorted(left, reverse=True)]

    def _power_scores(self, x: np.ndarray) -> Scores:
        scene = self._scene
        scores = Scores(
            power_during_uv2=measures.power(x, scene.during),
            power_between_uv2=measures.power(x, scene.between),
            log_power_by_kind=powers_by_kind(x, scene.channels, self._kinds) or None,
        )
        rest = measures.power(scene.baseline.before, scene.between)
        if scores.power_during_uv2 and rest:
            scores.power_ratio = scores.power_during_uv2 / rest
            channel_rest = measures.channel_power(scene.baseline.before, scene.between)
            excess_db = 10 * np.log10(measures.channel_power(x, scene.during) / channel_rest)
            scores.channel_excess_db = dict(zip(scene.channels, excess_db.tolist(), strict=True))
        return scores
