"""A fitted decoder and its file: versioned JSON that holds names and numbers, and no code.

`transforms` are applied in this order, where present: `limits` (each channel's largest RMS, for xDAWN),
`filters` (bands × channels × filters for CSP, channels × filters for xDAWN), the mean `responses` (times ×
filters), `whitener` (the inverse root of the mean covariance), `centre` and `scale`, `kept` (feature
numbers) and `axes` (features × axes). Without a spatial step, feature i belongs to channel i mod their count.

`classifier` holds these. Scores are the softmax of its output, or the neighbours' shares for knn.
    lda, logistic   weights (features × classes), bias
    qda             means, whiteners (classes × features × features), bias
    svm             points (support vectors × features), weights (support vectors × classes), bias, gamma
    knn             points (windows × features), classes (one-hot)
    mlp             hidden, hidden_bias, weights, bias
    dense           w0 to w3, b0 to b3
    cnn, deep-cnn   conv0, conv1 (rows: the step before, this one, the next), hidden, output; each has a _bias
    rnn, gru, lstm  input, input_bias, state, output, output_bias. Columns for gru: reset, update, candidate.
                    For lstm: input, forget (1 is added), output, candidate

Version 2 adds `cleaning`, `dead_channels` (see `Imputer`), and for p300 `flash_markers` and `odds_scale`.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtclean.channels.names import name_key
from rtclean.decoding.base import (
    MOST_MISSING,
    UNSURE,
    Arrays,
    columns_of,
    dying,
    interpolate_nans,
    is_live_channel,
    name_dead,
)
from rtclean.decoding.dataset import Dataset
from rtclean.decoding.dead_channels import Imputer, imputed
from rtclean.decoding.features import measure
from rtclean.decoding.pipeline import Pipeline, fit_pipeline
from rtclean.decoding.settings import PipelineSettings
from rtclean.decoding.speller import LABELS
from rtclean.errors import UserError, check_size
from rtclean.migrations import DECODER_FORMAT, VERSIONS, read_decoder_calibration
from rtclean.provenance import Provenance


def _lists(arrays: Arrays) -> dict[str, Any]:
    return {name: a.tolist() for name, a in arrays.items()}


def _arrays(lists: dict[str, Any]) -> Arrays:
    return {name: np.array(values, float) for name, values in lists.items()}


@dataclass(frozen=True)
class Calibration:
    sfreq: float
    channels: tuple[str, ...]
    labels: tuple[str, ...]
    pipeline: Pipeline
    flash_markers: tuple[str, ...] = ()
    provenance: Provenance | None = None  # how its signal was cleaned; None for raw
    states_provenance: bool = True  # False if it is not known how
    imputer: Imputer | None = None
    odds_scale: float = 1.0  # see `FlashAccuracy`

    @classmethod
    def fit(cls, data: Dataset) -> Calibration:
        """The decoder alone. `fitting.calibrate` also checks and scores it, and adds the rest."""
        pipeline = fit_pipeline(data.settings, data.measures, data.classes, data.trials)
        return cls(data.sfreq, data.channels, data.labels, pipeline, data.flash_markers)

    def to_json(self) -> str:
        fields = {
            "format": DECODER_FORMAT,
            "version": VERSIONS["decoder calibration"],
            "sfreq": self.sfreq,
            "channels": self.channels,
            "labels": self.labels,
            "flash_markers": self.flash_markers,
            "odds_scale": self.odds_scale,
            **(
                {"cleaning": self.provenance and self.provenance.description()}
                if self.states_provenance
                else {}
            ),
            "settings": self.pipeline.settings.model_dump(),
            "transforms": _lists(self.pipeline.transforms),
            "classifier": _lists(self.pipeline.classifier),
            "dead_channels": self.imputer and vars(self.imputer) | {"usual": _lists(self.imputer.usual)},
        }
        return json.dumps(fields, allow_nan=False)

    @classmethod
    def load(cls, path: str | Path) -> Calibration:
        stored = read_decoder_calibration(Path(path))
        try:
            settings = PipelineSettings.model_validate(stored["settings"])
            pipeline = Pipeline(settings, _arrays(stored["transforms"]), _arrays(stored["classifier"]))
            channels, labels = (tuple(map(str, stored[part])) for part in ("channels", "labels"))
            check_size(stored["sfreq"], len(channels))
            if len({*labels, UNSURE}) <= len(labels):
                raise ValueError(f"its labels must differ from each other and from {UNSURE!r}")
            if settings.kind == "p300" and labels != LABELS:
                raise ValueError(f"the labels of p300 must be {', '.join(LABELS)}")
            if not 0 < stored["odds_scale"] <= 1:
                raise ValueError("odds_scale must be above 0, and at most 1")
            if imputer := stored["dead_channels"] or None:
                figures = float(imputer["chance"]), float(imputer["intact"])
                imputer = Imputer(_arrays(imputer["usual"]), *figures, tuple(map(float, imputer["without"])))
            calibration = cls(
                float(stored["sfreq"]),
                channels,
                labels,
                pipeline,
                tuple(map(str, stored["flash_markers"])),
                Provenance.stated_in(stored["cleaning"] or {}),
                stored["cleaning_known"],
                imputer,
                float(stored["odds_scale"]),
            )
            calibration._try_out()
        except (AttributeError, LookupError, TypeError, ValueError, OverflowError) as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else str(error).splitlines()[0]
            raise UserError(f"The calibration {path} is damaged ({reason}). Calibrate again.") from None
        return calibration

    def _try_out(self) -> None:
        """Trial decisions find any array that is missing or misshapen now, and not mid-session."""
        settings, n = self.pipeline.settings, len(self.channels)
        with np.errstate(all="ignore"):
            window = np.random.default_rng(0).normal(0, 10, (settings.size(self.sfreq), n))
            tries = [measure(window, self.sfreq, settings)[None]]
            if self.imputer:
                self.imputer.expected(dead := np.arange(n) == 0)
                tries.append(imputed(self.imputer.usual, tries[0], dead))
            for scores in map(self.pipeline.scores, tries):
                if scores.shape != (1, len(self.labels)) or not np.isclose(scores.sum(), 1):
                    raise ValueError("its weights do not give one score for each label")


class CalibratedDecoder:
    """Runs a calibration on a source that has its rate and its channels, in any order and among others."""

    def __init__(self, sfreq: float, ch_names: Sequence[str], calibration: Calibration) -> None:
        present = {name_key(name) for name in ch_names}
        missing = [name for name in calibration.channels if name_key(name) not in present]
        if missing:
            raise UserError(
                f"The calibration needs channels that the source lacks: {', '.join(missing)}. The source has "
                f"{', '.join(ch_names)}. Calibrate with this montage, or with --channels that both share."
            )
        if abs(sfreq / calibration.sfreq - 1) > 0.01:
            raise UserError(
                f"The calibration was made at {calibration.sfreq:g} Hz and the source runs at {sfreq:g} Hz. "
                "Set the amplifier to the same rate, or calibrate again."
            )
        self.labels, self.channels = calibration.labels, calibration.channels
        self.size = calibration.pipeline.settings.size(calibration.sfreq)
        self.calibration = calibration
        self._columns = columns_of(calibration.channels, ch_names)

    def scores(self, window: np.ndarray, removed: np.ndarray | None = None) -> np.ndarray:
        """See `Decoder`. With a dead channel that cannot be spared they would be wrong, so all are 0."""
        pipeline, imputer = self.calibration.pipeline, self.calibration.imputer
        x = interpolate_nans(window.take(self._columns, axis=1))
        dead = self._dead(x, removed)
        if dead.any() and not (imputer and imputer.can_spare(dead)):
            return np.zeros(len(self.labels))
        measures = measure(x, self.calibration.sfreq, pipeline.settings)[None]
        return pipeline.scores(
            imputed(imputer.usual, measures, dead) if imputer and dead.any() else measures
        )[0]

    def trouble(self, window: np.ndarray, removed: np.ndarray | None = None) -> str:
        """See `Decoder`."""
        dead, imputer = (
            self._dead(interpolate_nans(window.take(self._columns, axis=1)), removed),
            self.calibration.imputer,
        )
        if imputer and imputer.can_spare(dead):
            figure = "AUC" if self.calibration.pipeline.settings.kind == "p300" else "accuracy"
            outcome = (
                f"Decisions go on from the other channels; expect an {figure} near "
                f"{imputer.expected(dead):.0f}% in place of {imputer.intact:.0f}%."
            )
        else:
            outcome = "Every decision is none until that is mended, or you calibrate again with --channels."
        return name_dead(self.channels, dead, outcome)

    def _dead(self, x: np.ndarray, removed: np.ndarray | None) -> np.ndarray:
        dead = ~is_live_channel(x)
        if self.calibration.imputer:  # one without decides as it always has
            dead |= dying(x)
            if (
                removed is not None
            ):  # a cleaner flags a faulty channel with 1, even one that it fills from others
                dead |= (removed[:, self._columns] >= 1).mean(axis=0) > MOST_MISSING
        return dead
