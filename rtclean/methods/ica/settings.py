"""What can be chosen about `ica`, live and in a calibration alike."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from rtclean.methods.base import StageSettings

Algorithm = Literal["fastica", "infomax", "online-infomax", "herault-jutten"]
EyeRule = Literal["basic", "3-of-3", "2-of-3", "none"]


class IcaSettings(StageSettings):
    algorithm: Algorithm = Field("fastica", description="How the components are found")
    components: int = Field(20, ge=2, le=64, description="The most principal components that are unmixed")
    variance: float = Field(
        1.0, gt=0, le=1, description="Keep only enough components for this share of power"
    )
    eyes: EyeRule = Field("2-of-3", description="The rule that picks eye components from their scalp maps")
    muscle: bool = Field(True, description="Also remove components that have the spectrum of muscle")
    gate: bool = Field(True, description="Subtract a component only while it is well above its resting size")
    first: float = Field(15.0, ge=2, description="Seconds of signal before the first fit begins")
    every: float = Field(15.0, ge=1, description="Seconds from the start of one fit to the start of the next")
    window: float = Field(60.0, ge=2, le=600, description="Seconds of the recent past that a fit uses")
    model: Path | None = Field(None, description="A file from `rtclean calibrate ica`, used with no refits")
