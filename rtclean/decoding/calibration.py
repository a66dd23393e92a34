"""A fitted decoder and its file: versioned JSON that holds names and numbers, and no code."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtclean.channels.names import name_key
from rtclean.core.errors import UserError
from rtclean.core.limits import check_size
from rtclean.core.versioned_json import read_calibration
from rtclean.decoding.base import UNSURE, alive, columns_of, mended
from rtclean.decoding.dataset import Dataset
from rtclean.decoding.features import measure
from rtclean.decoding.pipeline import Pipeline, fit_pipeline
from rtclean.decoding.settings import PipelineSettings

FORMAT, VERSION = "rtclean-decoder", 1


@dataclass(frozen=True)
class Calibration:
    sfreq: float
    channels: tuple[str, ...]
    labels: tuple[str, ...]
    pipeline: Pipeline

    @classmethod
    def fit(cls, data: Dataset) -> Calibration:
        pipeline = fit_pipeline(data.settings, data.measures, data.classes, data.trials)
        return cls(data.sfreq, data.channels, data.labels, pipeline)

    def ranked_channels(self) -> list[str]:
        """In the order that the selector first took a feature of theirs; empty if it cannot tell."""
        t = self.pipeline.transforms
        kept = t["kept"] if "kept" in t and "filters" not in t else ()
        return list(dict.fromkeys(self.channels[int(i) % len(self.channels)] for i in kept))

    def to_json(self) -> str:
        return json.dumps(
            {
                "format": FORMAT,
                "version": VERSION,
                "sfreq": self.sfreq,
                "channels": self.channels,
                "labels": self.labels,
                "settings": self.pipeline.settings.model_dump(),
                "transforms": {name: a.tolist() for name, a in self.pipeline.transforms.items()},
                "classifier": {name: a.tolist() for name, a in self.pipeline.classifier.items()},
            },
            allow_nan=False,
        )

    @classmethod
    def load(cls, path: str | Path) -> Calibration:
        stored = read_calibration(Path(path), FORMAT, VERSION, "a decoder's calibration")
        try:
            transforms, classifier = (
                {name: np.array(values, float) for name, values in stored[part].items()}
                for part in ("transforms", "classifier")
            )
            pipeline = Pipeline(PipelineSettings.model_validate(stored["settings"]), transforms, classifier)
            channels, labels = (tuple(map(str, stored[part])) for part in ("channels", "labels"))
            check_size(stored["sfreq"], len(channels))
            if len({*labels, UNSURE}) <= len(labels):
                raise ValueError(f"its labels must differ from each other and from {UNSURE!r}")
            calibration = cls(float(stored["sfreq"]), channels, labels, pipeline)
            # One trial decision finds any array that is missing or misshapen now, and not mid-session.
            decoder = CalibratedDecoder(calibration.sfreq, channels, calibration)
            with np.errstate(all="ignore"):
                scores = decoder.scores(np.random.default_rng(0).normal(0, 10, (decoder.size, len(channels))))
            if scores.shape != (len(labels),) or not np.isclose(scores.sum(), 1):
                raise ValueError("its weights do not give one score for each label")
        except (AttributeError, LookupError, TypeError, ValueError, OverflowError) as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else str(error).splitlines()[0]
            raise UserError(f"The calibration {path} is damaged ({reason}). Calibrate again.") from None
        return calibration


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
        self._calibration = calibration
        self._columns = columns_of(calibration.channels, ch_names)

    def scores(self, window: np.ndarray, removed: np.ndarray | None = None) -> np.ndarray:
        """See `Decoder`. With a flat channel the classifier would be confidently wrong, so all are 0."""
        x, pipeline = mended(window.take(self._columns, axis=1)), self._calibration.pipeline
        if not alive(x).all():
            return np.zeros(len(self.labels))
        return pipeline.scores(measure(x, self._calibration.sfreq, pipeline.settings)[None])[0]
