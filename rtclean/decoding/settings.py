"""The choices that a decoder offers. Light to import, since the commands' flags are made from them."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from rtclean.channels.roles import Names
from rtclean.errors import UserError, validated
from rtclean.text import split_list

THRESHOLD = 0.6  # the default score below which a decoder is unsure
# Of signal before a flash and after its response, on which the P300's filter settles.
LEAD_S, TAIL_S = 1.0, 0.3
GRID = ("ABCDEF", "GHIJKL", "MNOPQR", "STUVWX", "YZ1234", "56789_")

Kind = Literal["ssvep", "imagery", "state", "p300"]
Algorithm = Literal["local", "fbcca", "cca"]
Features = Literal[
    "csp", "fbcsp", "riemann", "xdawn",
    "fft", "variance", "bandpower", "wavelet", "dwt", "ar", "moments", "snr",
]  # fmt: skip
Selector = Literal["none", "t", "fisher", "forward", "genetic"]
Classifier = Literal[
    "lda", "qda", "logistic", "svm", "knn", "mlp", "dense", "cnn", "deep-cnn", "rnn", "lstm", "gru"
]
Kernel = Literal["rbf", "linear", "poly2", "poly3"]
SEQUENCE_READERS = ("cnn", "deep-cnn", "rnn", "lstm", "gru")

KIND_DEFAULTS: dict[str, dict[str, Any]] = {
    "ssvep": {"features": "snr", "classifier": "svm", "start": 1.0, "end": 5.0},
    "imagery": {"features": "csp", "classifier": "lda", "start": 0.5, "end": 4.0},
    "state": {"features": "moments", "classifier": "lda", "start": 1.0, "band": (4.0, 40.0)},
    "p300": {"features": "xdawn", "classifier": "lda", "start": 0.0, "window": 0.8, "band": (1.0, 20.0)},
}
# Settings that mean something only beside one choice.
NEEDS = {
    "kernel": ("classifier", "svm"),
    "population": ("selector", "genetic"),
    "generations": ("selector", "genetic"),
    "grid": ("kind", "p300"),
}


def marker_classes(text: str | None) -> dict[str, str]:
    """Marker text -> label."""
    pairs = [item.rpartition("=") for item in split_list(text or "")]
    classes = {(marker if renamed else label).strip(): label.strip() for marker, renamed, label in pairs}
    if not all((*classes, *classes.values())):
        raise UserError(f"--classes takes MARKER or MARKER=LABEL, such as T1=left,T2=right, not {text!r}.")
    return classes


def grid_rows(value: Any) -> tuple[str, ...]:
    rows = tuple(map(str, split_list(value))) if isinstance(value, str | list | tuple) else ()
    symbols = "".join(rows)
    if len({*map(len, rows)}) != 1 or not 2 <= len(set(symbols)) == len(symbols) <= 250:
        raise UserError("--grid takes rows of one length, such as ABC,DEF, with 2 to 250 different symbols.")
    return rows


def given(**choices: Any) -> dict[str, Any]:
    return {name: value for name, value in choices.items() if value is not None}


Numbers = Annotated[tuple[float, ...], BeforeValidator(split_list)]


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
    population: int = Field(100, ge=4, le=5000, description="Individuals in the genetic search")
    generations: int = Field(30, ge=1, le=1000, description="Its generations")
    project: bool = Field(False, description="Project onto the LDA axes before classifying")
    kernel: Kernel = "rbf"
    neighbours: int = Field(10, ge=1, description="k of k-NN")
    window: float = Field(2.0, ge=0.5, le=30, description="Seconds of signal behind each decision")
    band: Numbers = Field((8.0, 30.0), min_length=2, max_length=2, description="Hz")
    freqs: Numbers = Field((), description="Flicker frequencies for the snr features, Hz")
    detrend: bool = Field(True, description="For the snr features: take each second's slope out first")
    start: float = Field(ge=0, description="Seconds from a marker to the start of its trial")
    end: float | None = Field(None, description="Seconds to its end; by default the next marker")
    grid: Annotated[tuple[str, ...], BeforeValidator(grid_rows)] = Field(
        GRID, description="The speller's rows"
    )

    @model_validator(mode="after")
    def _consistent(self) -> PipelineSettings:
        low, high = self.band
        if not 0 < low <= high - 4:
            raise ValueError(f"the band, {low:g} to {high:g} Hz, must start above 0 and be 4 Hz wide or more")
        if (self.kind == "p300") != (self.features == "xdawn"):
            raise ValueError("p300 takes the xdawn features, and no other kind does")
        if self.kind == "p300" and (self.end is not None or self.steps > 1):
            raise ValueError("p300 reads one --window for each flash, so it takes no --end and no sequence")
        if self.end is not None and self.end - self.start < self.window:
            raise ValueError(
                f"a window of {self.window:g} s does not fit between --start {self.start:g} "
                f"and --end {self.end:g}"
            )
        if self.features == "snr" and (not self.freqs or min(self.freqs) <= 0):
            raise ValueError("the snr features need flicker frequencies; give --freqs")
        if self.features == "snr" and self.window / self.steps < 1:
            raise ValueError("the snr features need windows of 1 s or more, and cannot feed a sequence")
        return self

    @property
    def steps(self) -> int:
        """Pieces that a window is cut into: half seconds for a network that reads a sequence."""
        return max(2, int(2 * self.window)) if self.classifier in SEQUENCE_READERS else 1

    def size(self, sfreq: float) -> int:
        """The samples that a decision reads."""
        parts = (LEAD_S, self.window, TAIL_S) if self.kind == "p300" else (self.window,)
        return sum(round(seconds * sfreq) for seconds in parts)


def pipeline_settings(kind: str, **choices: Any) -> PipelineSettings:
    """The defaults of `kind`, changed by `choices`."""
    defaults = {"kind": kind, **KIND_DEFAULTS.get(kind, {})}
    settings = validated(PipelineSettings, defaults | choices)
    for name, (other, value) in NEEDS.items():
        if name in choices and getattr(settings, other) != value:
            raise UserError(f"--{name} is for the {other} {value}, not {getattr(settings, other)}.")
    return settings
