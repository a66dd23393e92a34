"""A fitted decoder, its file, and its use on a source.

The file is versioned JSON that holds names and numbers, and no code. `transforms` has the fitted arrays of
the steps in pipeline.py, and `classifier` those of one in classifiers.py or theses/networks.py. Each class
there names its arrays and gives their shapes. `dead_channels` has the fields of `Imputer`. `rest` has the
`transforms` and `classifier` of a second pipeline. `class_means` is for recentring.py.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rtclean.decoding.base import (
    TINY,
    UNSURE,
    Arrays,
    Verdict,
    check_source,
    columns_of,
    describe_dead,
    find_dead,
    interpolate_nans,
    is_live_channel,
    shrunk,
)
from rtclean.decoding.commands import log_odds_of
from rtclean.decoding.dataset import Dataset
from rtclean.decoding.features import measure
from rtclean.decoding.flicker import LONGER, N_TUNED_HARMONICS, NoiseTracker
from rtclean.decoding.recentring import Recentrer, calm_class_means
from rtclean.decoding.settings import COVARIANCES, INTERVAL_S, THRESHOLD, PipelineSettings
from rtclean.decoding.speller import LABELS
from rtclean.errors import UserError, check_size
from rtclean.migrations import DECODER_FORMAT, VERSIONS, read_decoder_calibration
from rtclean.provenance import Provenance

if TYPE_CHECKING:
    from rtclean.decoding.pipeline import DecoderPipeline

# Decisions go on without dead channels if those are few and cost little.
MAX_DEAD_SHARE = 0.25  # of the channels; one is always allowed
MAX_LOSS_SHARE = 1 / 3  # of the lead over chance
SMALL_LOSS = 3.0  # points of the score, which may always be lost


@dataclass(frozen=True)
class Imputer:
    """Knows how to predict a dead channel from the others, and what that cost on held-out windows.

    The scores are `Accuracy.score`, in percent.
    """

    usual: Arrays  # what `usual_measures` gave
    chance: float
    intact: float  # the score with every channel
    without: tuple[float, ...]  # the score without each channel

    def expected(self, dead: np.ndarray) -> float:
        """The score without these channels, if their losses add up."""
        losses = np.maximum(0, self.intact - np.array(self.without))
        return self.intact - float(losses[dead].sum())

    def can_spare(self, dead: np.ndarray) -> bool:
        few = dead.sum() <= max(1, MAX_DEAD_SHARE * len(dead)) and not dead.all()
        max_loss = max(SMALL_LOSS, MAX_LOSS_SHARE * (self.intact - self.chance))
        return bool(few and self.intact - self.expected(dead) <= max_loss)


def usual_measures(features: str, measures: np.ndarray) -> Arrays:
    """How the channels go together: a covariance for each band, or one of the standardised measures."""
    x = measures.reshape(-1, *measures.shape[2:])
    if features in COVARIANCES:
        # Each window counts alike, so that one blink does not decide the covariance.
        power = np.trace(x, axis1=-2, axis2=-1)[..., None, None] + TINY
        return {"covariance": (x / power).mean(axis=0) * np.median(power, axis=0)}
    mean = x.mean(axis=0, dtype=float)
    spread = x.std(axis=0, dtype=float) + 1e-9
    z = ((x - mean) / spread).reshape(-1, x.shape[-1])
    return {"mean": mean, "spread": spread, "covariance": z.T @ z / len(z)}


def imputed(usual: Arrays, measures: np.ndarray, dead: np.ndarray) -> np.ndarray:
    """The measures with those of the `dead` channels replaced by their expectation, given the others."""
    covariance = usual["covariance"]
    live = np.flatnonzero(~dead)
    rows = covariance[..., live, :]
    predictor = np.zeros_like(covariance)  # x @ predictor keeps the live channels and predicts the dead
    predictor[..., live, :] = np.where(dead, np.linalg.solve(shrunk(rows[..., live], 1e-3), rows), 0)
    predictor[..., live, live] = 1
    if "mean" in usual:
        return (measures - usual["mean"]) / usual["spread"] @ predictor * usual["spread"] + usual["mean"]
    # A prediction has less power than the channel had, so what it misses is added back.
    missed = np.eye(len(dead)) - predictor
    return predictor.swapaxes(1, 2) @ measures @ predictor + missed.swapaxes(1, 2) @ covariance @ missed


def class_means_of(data: Dataset, rows: np.ndarray | slice = slice(None)) -> np.ndarray | None:
    """What a decoder needs to follow drift, from these rows. None if its settings do not let it."""
    settings = data.settings
    # A state lasts for minutes, and may change the signal as a whole, so it cannot be told from drift.
    if settings.recentre and settings.kind == "imagery" and settings.features in COVARIANCES:
        return calm_class_means(data.measures[rows], data.classes[rows])
    return None


@dataclass(frozen=True)
class Calibration:
    sfreq: float
    channels: tuple[str, ...]
    labels: tuple[str, ...]
    pipeline: DecoderPipeline
    flash_markers: tuple[str, ...] = ()
    provenance: Provenance | None = None  # how its signal was cleaned; None for raw
    states_provenance: bool = True  # False if it is not known how
    imputer: Imputer | None = None
    odds_scale: float = 1.0  # see `FlashAccuracy`
    markers: Mapping[str, str] = field(default_factory=dict)  # see `Dataset`
    threshold: float = THRESHOLD
    rest_pipeline: DecoderPipeline | None = None  # for commands: it has rest as one more class, the last
    class_means: np.ndarray | None = None  # covariances, with rest's if it is known; None follows no drift

    @property
    def settings(self) -> PipelineSettings:
        return self.pipeline.settings

    @classmethod
    def fit(cls, data: Dataset) -> Calibration:
        """The decoder alone. `fitting.calibrate` also checks and scores it, and adds the rest."""
        from rtclean.decoding.pipeline import DecoderPipeline

        pipeline = DecoderPipeline(data.settings).fit(data.measures, data.classes, data.trials)
        fitted = cls(data.sfreq, data.channels, data.labels, pipeline, data.flash_markers)
        return replace(fitted, markers=data.markers, class_means=class_means_of(data))

    def to_json(self) -> str:
        fields = {
            "format": DECODER_FORMAT,
            "version": VERSIONS["decoder calibration"],
            "sfreq": self.sfreq,
            "channels": self.channels,
            "labels": self.labels,
            "flash_markers": self.flash_markers,
            "odds_scale": self.odds_scale,
            "cleaning": self.provenance.description() if self.provenance else None,
            "settings": self.settings.model_dump(),
            "markers": self.markers,
            "threshold": self.threshold,
            **_fitted_arrays(self.pipeline),
            "rest": _fitted_arrays(self.rest_pipeline) if self.rest_pipeline else None,
            "class_means": self.class_means,
            "dead_channels": vars(self.imputer) if self.imputer else None,
        }
        if not self.states_provenance:
            del fields["cleaning"]
        return json.dumps(fields, allow_nan=False, default=np.ndarray.tolist)

    @classmethod
    def load(cls, path: str | Path) -> Calibration:
        stored = read_decoder_calibration(Path(path))
        try:
            calibration = cls._from_fields(stored)
            calibration._check()
        except (AttributeError, LookupError, TypeError, ValueError, OverflowError) as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else str(error).splitlines()[0]
            raise UserError(f"The calibration {path} is damaged ({reason}). Calibrate again.") from None
        return calibration

    @classmethod
    def _from_fields(cls, stored: dict[str, Any]) -> Calibration:
        labels = tuple(map(str, stored["labels"]))
        settings = PipelineSettings.model_validate(stored["settings"])
        imputer = None
        if dead := stored["dead_channels"]:
            without = tuple(map(float, dead["without"]))
            imputer = Imputer(_arrays(dead["usual"]), float(dead["chance"]), float(dead["intact"]), without)
        return cls(
            sfreq=float(stored["sfreq"]),
            channels=tuple(map(str, stored["channels"])),
            labels=labels,
            pipeline=_restored(settings, stored, len(labels)),
            flash_markers=tuple(map(str, stored["flash_markers"])),
            provenance=Provenance.stated_in(stored["cleaning"] or {}),
            states_provenance=stored["cleaning_known"],
            imputer=imputer,
            odds_scale=float(stored["odds_scale"]),
            markers={str(text): str(label) for text, label in stored["markers"].items()},
            threshold=float(stored["threshold"]),
            rest_pipeline=_restored(settings, stored["rest"], len(labels) + 1) if stored["rest"] else None,
            class_means=np.array(stored["class_means"], float) if stored["class_means"] else None,
        )

    def _check(self) -> None:
        n_channels = len(self.channels)
        check_size(self.sfreq, n_channels)
        if len({*self.labels, UNSURE}) <= len(self.labels):
            raise ValueError(f"its labels must differ from each other and from {UNSURE!r}")
        if self.settings.kind == "p300" and self.labels != LABELS:
            raise ValueError(f"the labels of p300 must be {', '.join(LABELS)}")
        if not 0 < self.odds_scale <= 1:
            raise ValueError("odds_scale must be above 0, and at most 1")
        if not 0 <= self.threshold <= 1 or not set(self.markers.values()) <= set(self.labels):
            raise ValueError("its threshold must be from 0 to 1, and its markers must name its labels")
        # Deciding a window of noise finds a misshapen array here, and not in the middle of a session.
        window = np.random.default_rng(0).normal(0, 10, (self.settings.size(self.sfreq), n_channels))
        with np.errstate(all="ignore"):
            tries = [measure(window, self.sfreq, self.settings)[None]]
            means = self.class_means
            if means is not None and (means.shape[1:] != tries[0].shape[2:] or not np.isfinite(means).all()):
                raise ValueError("its class means do not fit its features")
            if self.imputer:
                dead = np.arange(n_channels) == 0
                self.imputer.expected(dead)
                tries.append(imputed(self.imputer.usual, tries[0], dead))
            for scores in map(self.pipeline.predict_proba, tries):
                if scores.shape != (1, len(self.labels)) or not np.isclose(scores.sum(), 1):
                    raise ValueError("its weights do not give one score for each label")
            if self.rest_pipeline and self.rest_pipeline.predict_proba(tries[0]).size != len(self.labels) + 1:
                raise ValueError("its model of rest does not fit its labels")


class CalibratedDecoder:
    """A `Decoder` for a source that has a calibration's rate and channels, in any order and among others."""

    def __init__(
        self, sfreq: float, ch_names: Sequence[str], calibration: Calibration, interval: float = INTERVAL_S
    ) -> None:
        """`interval` is the seconds between the windows that `decide` gets."""
        check_source("The calibration", calibration.channels, calibration.sfreq, ch_names, sfreq)
        settings = calibration.settings
        self.calibration = calibration
        self.labels = calibration.labels
        self.channels = calibration.channels
        self.columns = columns_of(calibration.channels, ch_names)
        self.size = self.history = settings.size(calibration.sfreq)
        self._sfreq = calibration.sfreq
        self._recentrer = Recentrer(interval)
        self._tracker = None
        if settings.features == "response":
            self._sfreq = sfreq  # a flicker's bin is so narrow that even a small difference matters
            self._tracker = NoiseTracker(sfreq, settings.freqs, N_TUNED_HARMONICS, interval)
            self.history = round(LONGER * self.size)

    def scores(self, window: np.ndarray, removed: np.ndarray | None = None) -> np.ndarray:
        """Of one window alone. All are 0 if a channel is dead and cannot be spared."""
        measures, _ = self._measure(window, removed)
        if measures is None:
            return np.zeros(len(self.labels))
        return self.calibration.pipeline.predict_proba(measures)[0]

    def decide(self, window: np.ndarray, removed: np.ndarray | None = None, learn: bool = True) -> Verdict:
        calibration = self.calibration
        last = slice(-self.size, None)
        measures, dead = self._measure(window[last], None if removed is None else removed[last])
        if measures is None:
            return Verdict(np.zeros(len(self.labels)), None)
        if calibration.class_means is not None:
            if learn and not dead.any():
                self._recentrer.learn(measures[0].mean(axis=0), calibration.class_means)
            measures = self._recentrer.corrected(measures)
        scores = calibration.pipeline.predict_proba(measures)[0]
        if self._tracker:
            responses = calibration.pipeline.classifier_.responses_
            return Verdict(scores, self._tracker.log_odds(window[:, self.columns], learn, responses))
        if calibration.rest_pipeline:
            return Verdict(scores, log_odds_of(calibration.rest_pipeline.predict_proba(measures)[0, :-1]))
        return Verdict(scores, log_odds_of(scores))

    def trouble(self, window: np.ndarray, removed: np.ndarray | None = None) -> str:
        _, dead = self._prepare(window, removed)
        if not dead.any():
            return ""
        imputer = self.calibration.imputer
        if imputer and imputer.can_spare(dead):
            figure = "AUC" if self.calibration.settings.kind == "p300" else "accuracy"
            outcome = (
                f"Decisions go on from the other channels; expect an {figure} near "
                f"{imputer.expected(dead):.0f}% in place of {imputer.intact:.0f}%."
            )
        else:
            outcome = "Every decision is none until that is fixed, or you calibrate again with --channels."
        return describe_dead(self.channels, dead, outcome)

    def _measure(
        self, window: np.ndarray, removed: np.ndarray | None
    ) -> tuple[np.ndarray | None, np.ndarray]:
        """What the pipeline takes for one window, or None if too much is dead; and the dead channels."""
        x, dead = self._prepare(window, removed)
        imputer = self.calibration.imputer
        if dead.any() and not (imputer and imputer.can_spare(dead)):
            return None, dead
        measures = measure(x, self._sfreq, self.calibration.settings)[None]
        if imputer and dead.any():
            measures = imputed(imputer.usual, measures, dead)
        return measures, dead

    def _prepare(self, window: np.ndarray, removed: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The calibration's channels of a window, and which of them are dead."""
        x = interpolate_nans(window.take(self.columns, axis=1))
        if not self.calibration.imputer:  # any dead channel stops its decisions, so only a flat one counts
            return x, ~is_live_channel(x)
        return x, find_dead(x, None if removed is None else removed[:, self.columns])


def _fitted_arrays(pipeline: DecoderPipeline) -> dict[str, Arrays]:
    return {"transforms": pipeline.transform_arrays(), "classifier": pipeline.classifier_.to_arrays()}


def _restored(settings: PipelineSettings, stored: dict[str, Any], n_classes: int) -> DecoderPipeline:
    from rtclean.decoding.pipeline import DecoderPipeline

    transforms, classifier = _arrays(stored["transforms"]), _arrays(stored["classifier"])
    return DecoderPipeline(settings).restore(transforms, classifier, n_classes)


def _arrays(lists: dict[str, Any]) -> Arrays:
    return {name: np.array(values, float) for name, values in lists.items()}
