"""The choices that a decoder offers. Light to import, since the commands' flags are made from them."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from rtclean.channels.roles import Names
from rtclean.errors import UserError, refuse_flags, validated
from rtclean.text import split_list

THRESHOLD = 0.6  # the default score below which a decoder is unsure
DWELL_S = {"ssvep": 0.75, "imagery": 1.0, "state": 1.0}  # the defaults
INTERVAL_S = 0.125  # between two windows
# The P300's filter settles on this much signal before a flash, and after its response.
LEAD_S = 1.0
TAIL_S = 0.3
GRID = ("ABCDEF", "GHIJKL", "MNOPQR", "STUVWX", "YZ1234", "56789_")

Kind = Literal["ssvep", "imagery", "state", "p300"]
Features = Literal[
    "csp", "fbcsp", "riemann", "xdawn", "response",
    "fft", "variance", "bandpower", "wavelet", "dwt", "ar", "moments", "snr",
]  # fmt: skip
Selector = Literal["none", "t", "fisher", "forward", "genetic"]
Classifier = Literal[
    "lda", "qda", "logistic", "svm", "knn", "tuned",
    "mlp", "dense", "cnn", "deep-cnn", "rnn", "lstm", "gru",
]  # fmt: skip
COVARIANCES = ("csp", "fbcsp", "riemann")
SEQUENCE_NETWORKS = ("cnn", "deep-cnn", "rnn", "lstm", "gru")

KIND_DEFAULTS: dict[str, dict[str, Any]] = {
    "ssvep": {"features": "response", "classifier": "tuned", "start": 1.0, "end": 5.0},
    "imagery": {"features": "csp", "classifier": "lda", "start": 0.5, "end": 4.0},
    "state": {"features": "moments", "classifier": "lda", "start": 1.0, "band": (4.0, 40.0)},
    "p300": {"features": "xdawn", "classifier": "lda", "start": 0.0, "window": 0.8, "band": (1.0, 20.0)},
}
# The tuned decoder is one whole, so any other choice of a step starts from Jurczak's.
SNR_SVM = {"features": "snr", "classifier": "svm"}


def marker_classes(text: str | None) -> dict[str, str]:
    """Text such as "T1=left,rest" -> each marker's label."""
    classes = {}
    for item in split_list(text or ""):
        marker, label = item.rsplit("=", 1) if "=" in item else (item, item)
        classes[marker.strip()] = label.strip()
    if "" in classes or "" in classes.values():
        raise UserError(f"--classes takes MARKER or MARKER=LABEL, such as T1=left,T2=right, not {text!r}.")
    return classes


def grid_rows(value: Any) -> tuple[str, ...]:
    rows = tuple(map(str, split_list(value))) if isinstance(value, str | list | tuple) else ()
    symbols = "".join(rows)
    rectangular = len({len(row) for row in rows}) == 1
    if not rectangular or len(set(symbols)) < len(symbols) or not 2 <= len(symbols) <= 250:
        raise UserError("--grid takes rows of one length, such as ABC,DEF, with 2 to 250 different symbols.")
    return rows


Numbers = Annotated[tuple[float, ...], BeforeValidator(split_list)]
Rows = Annotated[tuple[str, ...], BeforeValidator(grid_rows)]
Window = Annotated[float, Field(ge=0.5, le=30, description="Seconds of signal behind each decision")]


class CommandSettings(BaseModel):
    """How scores become commands."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    threshold: float | None = Field(
        default=None,
        ge=0,
        le=1,
        description="How sure the decoder must be, from 0 to 1; 0 always decides. "
        f"By default the calibration's, or {THRESHOLD}",
    )
    dwell: float | None = Field(
        default=None,
        ge=0,
        le=60,
        description="The seconds that a choice must last, at least. With 0, each window decides alone. "
        f"By default {DWELL_S['ssvep']:g} for ssvep, and otherwise {DWELL_S['imagery']:g}",
    )
    max_artifact: float = Field(
        default=0.5, ge=0, le=1, description="Give no command while more of the window than this is artifact"
    )


class SsvepSettings(BaseModel):
    """The SSVEP decoder that needs no calibration."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    freqs: Numbers = Field(max_length=200, description="The flicker frequencies in Hz, such as 7,9,11,13")
    window: Window = 2.0
    algorithm: Literal["local", "fbcca", "cca"] = Field(
        "local", description="Each harmonic against its local noise, filter-bank CCA, or plain CCA"
    )
    harmonics: int = Field(2, ge=1, le=8, description="Multiples of each frequency to look for")
    channels: Names = Field((), description="The channels to use. By default, the occipital ones")

    @field_validator("freqs")
    @classmethod
    def _distinct(cls, freqs: Numbers) -> tuple[float, ...]:
        if not freqs or min(freqs) < 2 or len({f"{f:g}" for f in freqs}) < len(freqs):
            raise ValueError("give one or more different frequencies, from 2 Hz up")
        return freqs


class PipelineSettings(BaseModel):
    """A decoder that is fitted. `pipeline_settings` makes them from the defaults of a kind."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    kind: Kind
    start: float = Field(ge=0, description="Seconds from a marker to the start of its trial")
    end: float | None = Field(None, description="Seconds to its end; state goes on to the next marker")
    window: Window = 2.0
    freqs: Numbers = Field((), description="Flicker frequencies in Hz. By default, the markers'")
    band: Numbers = Field((8.0, 30.0), min_length=2, max_length=2, description="The features' band in Hz")
    features: Features = Field(description="What is measured on each window")
    detrend: bool = Field(True, description="For the snr features: take each second's slope out first")
    recentre: bool = Field(True, description="For imagery with covariances: follow a session's drift")
    selector: Selector = Field("none", description="How to choose among the features")
    keep: int = Field(10, ge=1, le=200, description="How many features the selector keeps")
    population: int = Field(100, ge=4, le=5000, description="Individuals in the genetic search")
    generations: int = Field(30, ge=1, le=1000, description="Generations of the genetic search")
    project: bool = Field(False, description="Project onto the LDA axes before classifying")
    classifier: Classifier = Field(description="What turns the features into scores")
    kernel: Literal["rbf", "linear", "poly2", "poly3"] = Field("rbf", description="The kernel of svm")
    neighbours: int = Field(10, ge=1, description="The k of knn")
    grid: Rows = Field(GRID, description="For p300: the speller's rows")

    @model_validator(mode="after")
    def _consistent(self) -> PipelineSettings:
        low, high = self.band
        if not 0 < low <= high - 4:
            raise ValueError(f"the band, {low:g} to {high:g} Hz, must start above 0 and be 4 Hz wide or more")
        if (self.kind == "p300") != (self.features == "xdawn"):
            raise ValueError("p300 takes the xdawn features, and no other kind does")
        if (self.features == "response") != (self.classifier == "tuned"):
            raise ValueError("the response features and the tuned classifier go only with each other")
        if self.features == "response" and (self.kind != "ssvep" or self.selector != "none" or self.project):
            raise ValueError("the response features are for ssvep, with no selector and no projection")
        if self.kind == "p300" and (self.end is not None or self.steps > 1):
            raise ValueError("p300 reads one --window for each flash, so it takes no --end and no sequence")
        if self.end is not None and self.end - self.start < self.window:
            raise ValueError(
                f"a window of {self.window:g} s does not fit between --start {self.start:g} "
                f"and --end {self.end:g}"
            )
        if self.features in ("snr", "response") and (not self.freqs or min(self.freqs) <= 0):
            raise ValueError(f"the {self.features} features need flicker frequencies; give --freqs")
        if self.features == "snr" and self.window / self.steps < 1:
            raise ValueError("the snr features need windows of 1 s or more, and cannot feed a sequence")
        return self

    @property
    def steps(self) -> int:
        """How many pieces a window is cut into: half seconds for a network that reads a sequence."""
        return max(2, int(2 * self.window)) if self.classifier in SEQUENCE_NETWORKS else 1

    def size(self, sfreq: float) -> int:
        """The number of samples that a decision reads."""
        parts = (LEAD_S, self.window, TAIL_S) if self.kind == "p300" else (self.window,)
        return sum(round(seconds * sfreq) for seconds in parts)


def pipeline_settings(kind: str, **choices: Any) -> PipelineSettings:
    """The defaults of `kind`, changed by `choices`. A choice that would have no effect is refused."""
    defaults = KIND_DEFAULTS.get(kind, {})
    steps = ("features", "classifier", "selector", "project", "kernel", "detrend")
    if kind == "ssvep" and any(choices[key] != defaults.get(key) for key in steps if key in choices):
        defaults = defaults | SNR_SVM
    settings = validated(PipelineSettings, {"kind": kind, **defaults, **choices})
    features, selector, classifier = settings.features, settings.selector, settings.classifier
    if kind != "p300":
        refuse_flags(choices, ["grid"], f"is for the kind p300, not {kind}.")
    if features != "snr":
        refuse_flags(choices, ["detrend"], f"is for the features snr, not {features}.")
    if kind != "imagery" or features not in COVARIANCES:
        refuse_flags(choices, ["recentre"], f"is for imagery with the features {', '.join(COVARIANCES)}.")
    if features != "snr" and kind != "ssvep":
        refuse_flags(choices, ["freqs"], f"is for ssvep or the features snr, not {kind} with {features}.")
    if features in ("snr", "dwt", "response"):
        refuse_flags(choices, ["band"], f"is not used by the features {features}.")
    if selector == "none":
        refuse_flags(choices, ["keep"], "needs a --selector.")
    if selector != "genetic":
        refuse_flags(choices, ["population", "generations"], f"is for the selector genetic, not {selector}.")
    if classifier != "svm":
        refuse_flags(choices, ["kernel"], f"is for the classifier svm, not {classifier}.")
    if classifier != "knn":
        refuse_flags(choices, ["neighbours"], f"is for the classifier knn, not {classifier}.")
    return settings
