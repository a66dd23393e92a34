"""The live stage. A model's inputs say which of the two architectures it has."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from rtclean.channels.positions import positions
from rtclean.errors import UserError
from rtclean.methods.base import SignalInfo, Stage, StageSettings, check_network_rate
from rtclean.methods.cnn_lstm.analysis import N_BANDS, N_FEATURES, BandEstimates
from rtclean.methods.cnn_lstm.thesis import ThesisEstimator
from rtclean.methods.model_file import open_model

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

MAX_HOP_S = 0.125  # for which one choice of the network holds
BY_EYES = 0.15  # a channel lies this much more to the front than up: the Fp and AF rows, F7 and F8


class CnnLstmSettings(StageSettings):
    hop: float = Field(0.094, ge=0.01, le=0.9, description="Time between windows, s; less costs more")
    lookahead: float = Field(
        0.032, ge=0.01, le=0.5, description="Signal seen beyond each hop, s; it also cross-fades the windows"
    )
    model: Path = Field(Path("cnn-lstm"), description="An ONNX file from `rtclean train`, or cnn-lstm-thesis")


class BandEstimator:
    """The network takes a share of each of the analysis's estimates. Every channel has its own memory."""

    def __init__(self, session: "InferenceSession", info: SignalInfo, hop: int, ahead: int) -> None:
        self.hop = min(hop, info.samples(MAX_HOP_S))
        self.ahead = hop + ahead - self.hop  # the delay stays as it was asked for
        _, front, up = positions(info.eeg).T
        by_eyes = np.flatnonzero(front - up > BY_EYES).tolist()
        self._analysis = BandEstimates(info.sfreq, info.n_eeg, info.width, self.hop, self.ahead, by_eyes)
        self.past = self._analysis.past
        self.ready = False
        self.doubt = ""
        self._session = session
        empty = np.zeros((info.n_eeg, session.get_inputs()[1].shape[1]), np.float32)
        self._state = {"hidden": empty, "cell": empty}
        features = np.zeros((info.n_eeg, N_BANDS, N_FEATURES), np.float32)
        session.run(None, {"features": features, **self._state})  # the first run is slow

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        """(frame, width) -> (rows, n_eeg): the artifact in the hop, and in its overlap with the next."""
        features, estimates = self._analysis(frame)
        self.ready, self.doubt = self._analysis.ready, self._analysis.doubt
        shares, hidden, cell = self._session.run(None, {"features": features, **self._state})
        self._state = {"hidden": hidden, "cell": cell}
        return np.einsum("cbe,cbet->tc", shares, estimates)


class CnnLstm(Stage):
    """Cleans one hop at a time, from a frame of `past` samples, the `hop`, and `ahead` samples more."""

    Settings = CnnLstmSettings
    needs_refs = True

    def __init__(self, info: SignalInfo, settings: CnnLstmSettings) -> None:
        super().__init__(info, settings)
        check_network_rate("cnn-lstm", info.sfreq)
        hop, ahead = info.samples(settings.hop), info.samples(settings.lookahead)
        if hop + ahead >= info.samples(1.0):
            raise UserError("cnn-lstm's hop and lookahead together must be shorter than its 1 s window.")
        self.hold = hop + ahead - 1
        session = open_model(settings.model, "cnn-lstm")
        self._estimator: ThesisEstimator | BandEstimator
        if session.get_inputs()[0].name == "eeg":
            self._estimator = ThesisEstimator(session, info, hop, ahead, settings.hop)
        else:
            self._estimator = BandEstimator(session, info, hop, ahead)
        overlap = min(self._estimator.hop, self._estimator.ahead)
        self._fade = np.arange(1, overlap + 1)[:, None] / (overlap + 1)
        self._tail = np.zeros((overlap, info.n_eeg))  # the last frame's artifact beyond its hop
        self._buffer = np.empty((0, info.width))  # the next frame, as far as it has arrived

    @property
    def ready(self) -> bool:
        return self._estimator.ready

    def process(self, x: np.ndarray) -> np.ndarray:
        if not len(x):
            return x
        past, hop = self._estimator.past, self._estimator.hop
        size = past + hop + self._estimator.ahead
        overlap = len(self._tail)
        before = self._buffer if len(self._buffer) else np.repeat(x[:1], past, axis=0)
        buffer = np.concatenate((before, x))
        starts = range(0, len(buffer) - size + 1, hop)
        out = buffer[past : past + len(starts) * hop].copy()
        for start in starts:
            artifact = self._estimator(buffer[start : start + size])
            artifact[:overlap] += (1 - self._fade) * (self._tail - artifact[:overlap])
            self._tail = artifact[hop : hop + overlap]
            out[start : start + hop, : self.info.n_eeg] -= artifact[:hop]
        self._buffer = buffer[len(out) :]
        self.doubt = self._estimator.doubt
        return out

    def flush(self) -> np.ndarray:
        n_held = len(self._buffer) - self._estimator.past
        if n_held <= 0:
            return super().flush()
        # A mirror image stands in for the future.
        return self.process(np.pad(self._buffer, ((0, self.hold), (0, 0)), "reflect")[-self.hold :])[:n_held]
