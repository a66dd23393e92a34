"""The choices that a decoder offers. Light to import, since the commands' flags are made from them."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from rtclean.channels.roles import Names
from rtclean.core.errors import UserError, validated

THRESHOLD = 0.6  # the default score below which a decoder is unsure

Kind = Literal["ssvep", "imagery", "state"]
Algorithm = Literal["local", "fbcca", "cca"]
Features = Literal["csp", "fbcsp", "fft", "variance", "bandpower", "wavelet", "ar", "moments", "snr"]
Selector = Literal["none", "t", "fisher", "forward"]
Classifier = Literal["lda", "qda", "svm", "knn", "mlp", "dense", "gru"]

KIND_DEFAULTS: dict[str, dict[str, Any]] = {
    "ssvep": {"features": "snr", "classifier": "svm", "start": 1.0, "end": 5.0},
    "imagery": {"features": "csp", "classifier": "lda", "start": 0.5, "end": 4.0},
    "state": {"features": "moments", "classifier": "dense", "start": 1.0, "band": (4.0, 40.0)},
}


def split(value: Any) -> Any:
    """Takes "13,17" as well as [13, 17]."""
    return [item.strip() for item in value.split(",") if item.strip()] if isinstance(value, str) else value


def marker_classes(text: str | None) -> dict[str, str]:
    """Marker text -> label."""
    pairs = [item.rpartition("=") for item in split(text or "")]
    classes = {(marker if renamed else label).strip(): label.strip() for marker, renamed, label in pairs}
    if not all((*classes, *classes.values())):
        raise UserError(f"--classes takes MARKER or MARKER=LABEL, such as T1=left,T2=right, not {text!r}.")
    return classes


def given(**choices: Any) -> dict[str, Any]:
    return {name: value for name, value in choices.items() if value is not None}


Numbers = Annotated[tuple[float, ...], BeforeValidator(split)]


class SsvepSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    freqs: Numbers = Field(max_length=200, description="The targets' flicker frequencies, Hz")
    window: float = Field(2.0, ge=0.5, le=30, description="Seconds of signal behind each decision")
    algorithm: Algorithm = Field("local", description="Local noise, filter-bank CCA or plain CCA")
    harmonics: int = Field(2, ge=1, le=8, description="Multiples of each frequency to look for")
    channels: Names = Field((), description="Channels to use; by default the occipital ones")

    @field_validator("freqs")
    @classmethod
    def _distinct(cls, freqs: Numbers) -> tuple[float, ...]:
        if not freqs or min(freqs) < 2 or len({f"{f:g}" for f in freqs}) < len(freqs):
            raise ValueError("give one or more different frequencies, from 2 Hz up")
        return freqs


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
    band: Numbers = Field((8.0, 30.0), min_length=2, max_length=2, description="Hz")
    freqs: Numbers = Field((), description="Flicker frequencies for the snr features, Hz")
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
    """The defaults of `kind`, changed by `choices`."""
    return validated(PipelineSettings, {"kind": kind, **KIND_DEFAULTS.get(kind, {}), **choices})
