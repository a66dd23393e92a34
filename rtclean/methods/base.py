"""What every stage is given and what it promises."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from pydantic import BaseModel, ConfigDict

from rtclean.errors import UserError

NETWORKS = ("wiener-net", "cnn-lstm")
MAX_NETWORK_SFREQ = 4800  # the networks' filter matrices grow with the square of the rate


@dataclass(frozen=True)
class SignalInfo:
    """The columns that a stage sees: the EEG channels, then the references."""

    sfreq: float
    eeg: tuple[str, ...]
    refs: tuple[str, ...] = ()
    low: float = 0.0  # the prefilter's high-pass edge in Hz; 0 with no prefilter

    @property
    def n_eeg(self) -> int:
        return len(self.eeg)

    @property
    def width(self) -> int:
        return len(self.eeg) + len(self.refs)

    def samples(self, seconds: float) -> int:
        """The nearest whole number of samples, and at least one."""
        return max(1, round(seconds * self.sfreq))


class StageSettings(BaseModel):
    """Times are in seconds, frequencies in Hz. Give each field a description: the manual lists them."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Stage:
    """One step of a chain. The base class passes everything through.

    A stage takes and returns finite, C-ordered float64 arrays of shape (samples, info.width) in µV,
    and leaves its input unchanged. Output sample i is input sample i: later, never shifted. References
    come out as they went in, for the next stage. Chunk size changes nothing, and a chunk may be empty.
    The constructor does all slow work, compiling included, so that the first chunk is as quick as any.
    """

    Settings: ClassVar[type[StageSettings]] = StageSettings
    needs_refs: ClassVar[bool] = False
    hold = 0  # the most samples that are ever held back
    doubt = ""  # a sentence for the user, while the stage cannot vouch for its cleaning

    def __init__(self, info: SignalInfo, settings: StageSettings) -> None:
        self.info = info

    @property
    def ready(self) -> bool:
        """Whether the newest samples that came out were cleaned: false while the stage warms up."""
        return True

    def process(self, x: np.ndarray) -> np.ndarray:
        return x

    def flush(self) -> np.ndarray:
        """What is still held back. The stage is not used again."""
        return np.empty((0, self.info.width))


def check_network_rate(method: str, sfreq: float) -> None:
    if sfreq > MAX_NETWORK_SFREQ:
        raise UserError(
            f"{method} takes up to {MAX_NETWORK_SFREQ} Hz, not {sfreq:g}. Lower the rate with --decimate."
        )
