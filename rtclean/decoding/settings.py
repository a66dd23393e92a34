"""The choices of a decoder that is fitted on a recording."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from rtclean.errors import validated

Kind = Literal["ssvep", "imagery", "state"]
Features = Literal["csp", "fbcsp", "fft", "variance", "bandpower", "wavelet", "ar", "moments", "snr"]
Selector = Literal["none", "t", "fisher", "forward"]
Classifier = Literal["lda", "qda", "svm", "knn", "mlp", "dense", "gru"]

KIND_DEFAULTS: dict[str, dict[str, Any]] = {
    "ssvep": {"features": "snr", "classifier": "svm", "start": 1.0, "end": 5.0},
    "imagery": {"features": "fbcsp", "classifier": "lda", "start": 0.5, "end": 4.0},
    "state": {"features": "moments", "classifier": "dense", "start": 1.0, "band": (4.0, 40.0)},
}


class PipelineSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    kind: Kind
    features: Features
    classifier: Classifier
    selector: Selector = "none"
    keep: int = Field(10, ge=1, le=200, description="Features that the selector keeps")
    project: bool = Field(False, description="Project onto the LDA axes before classifying")
    neighbours: int = Field(10, ge=1, description="k of k-NN")
    window: float = Field(2.0, ge=0.5, le=30, description="Seconds of signal behind each decision")
    band: tuple[float, float] = Field((8.0, 30.0), description="Hz")
    freqs: tuple[float, ...] = Field((), description="Flicker frequencies for the snr features, Hz")
    start: float = Field(ge=0, description="Seconds from a marker to the start of its trial")
    end: float | None = Field(None, description="Seconds to its end; by default the next marker")

    @model_validator(mode="after")
    def _consistent(self) -> PipelineSettings:
        low, high = self.band
        if not 0 < low <= high - 4:
            raise ValueError(f"the band, {low:g} to {high:g} Hz, must start above 0 and be 4 Hz wide or more")
        if self.end is not None and self.end - self.start < self.window:
            raise ValueError(
                f"a window of {self.window:g} s does not fit between --start {self.start:g} "
                f"and --end {self.end:g}"
            )
        if self.features == "snr" and (not self.freqs or min(self.freqs) <= 0):
            raise ValueError("the snr features need flicker frequencies; give --freqs")
        if self.features == "snr" and self.window / self.steps < 1:
            raise ValueError("the snr features need windows of 1 s or more, and cannot feed the gru")
        return self

    @property
    def steps(self) -> int:
        """Pieces that a window is cut into: half seconds for the GRU, which reads a sequence."""
        return max(2, int(2 * self.window)) if self.classifier == "gru" else 1


def pipeline_settings(kind: str, **choices: Any) -> PipelineSettings:
    """The defaults of `kind`, changed by those of `choices` that are not None."""
    given = {name: value for name, value in choices.items() if value is not None}
    return validated(PipelineSettings, {"kind": kind, **KIND_DEFAULTS.get(kind, {}), **given})
