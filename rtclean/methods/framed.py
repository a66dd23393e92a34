"""A base for stages that clean one hop at a time from a sliding frame."""

import numpy as np

from rtclean.errors import UserError
from rtclean.methods.base import SignalInfo, Stage

MAX_SFREQ = 4800  # a frame's matrices grow with the square of the rate


def check_rate(method: str, sfreq: float) -> None:
    if sfreq > MAX_SFREQ:
        raise UserError(
            f"{method} takes up to {MAX_SFREQ} Hz, not {sfreq:g}. `run` and `clean` take --decimate."
        )


class FramedStage(Stage):
    """A frame is `past` samples, the `hop` to be cleaned, and `ahead` samples more."""

    def __init__(self, info: SignalInfo, past: int, hop: int, ahead: int) -> None:
        self.info = info
        self.past, self.hop, self.size = past, hop, past + hop + ahead
        self.hold = hop + ahead - 1
        self._buffer = np.empty((0, info.width))  # the next frame, as far as it has arrived

    def clean_hop(self, frame: np.ndarray, out: np.ndarray) -> None:
        """Subtract the artifact from `out` (hop, width), which holds the input."""
        raise NotImplementedError

    def process(self, x: np.ndarray) -> np.ndarray:
        if not len(x):
            return x
        hop, size, past = self.hop, self.size, self.past
        before = self._buffer if len(self._buffer) else np.repeat(x[:1], past, axis=0)
        buffer = np.concatenate((before, x))
        done = max(0, (len(buffer) - size) // hop + 1) * hop
        out = buffer[past : past + done].copy()
        for at in range(0, done, hop):
            self.clean_hop(buffer[at : at + size], out[at : at + hop])
        self._buffer = buffer[done:]
        return out

    def flush(self) -> np.ndarray:
        held = len(self._buffer) - self.past
        if held <= 0:
            return super().flush()
        # A mirror image stands in for the future.
        return self.process(np.pad(self._buffer, ((0, self.hold), (0, 0)), "reflect")[-self.hold :])[:held]
