"""The live stage. A model's inputs say which of the two architectures it has."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from rtclean.channels.positions import positions
from rtclean.errors import UserError
from rtclean.methods.base import SignalInfo, StageSettings
from rtclean.methods.cnn_lstm.analysis import BandEstimates
from rtclean.methods.cnn_lstm.thesis import ThesisEstimator
from rtclean.methods.framed import FramedStage, check_rate
from rtclean.methods.model_file import open_model

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

LONGEST_HOP_S = 0.125  # for which one choice of the network holds
BY_EYES = 0.15  # a channel lies this much more to the front than up: the Fp and AF rows, F7 and F8


class CnnLstmSettings(StageSettings):
    hop: float = Field(0.094, ge=0.01, le=0.9, description="Time between windows, s; less costs more")
    lookahead: float = Field(
        0.032, ge=0.01, le=0.5, description="Signal seen beyond each hop, s; it also cross-fades the windows"
    )
    model: Path = Field(Path("cnn-lstm"), description="An ONNX file from `rtclean train`, or cnn-lstm-thesis")


class BandEstimator:
    """The network takes a share of each of the analysis's estimates. Every channel has its own memory."""

    def __init__(self, session: InferenceSession, info: SignalInfo, hop: int, ahead: int) -> None:
        self.hop = min(hop, info.samples(LONGEST_HOP_S))
        self.ahead = hop + ahead - self.hop  # the delay stays as it was asked for
        _, front, up = positions(info.eeg).T
        by_eyes = np.flatnonzero(front - up > BY_EYES).tolist()
        shape = info.sfreq, info.n_eeg, info.width, self.hop, self.ahead, by_eyes
        self._session, self._analysis = session, BandEstimates(*shape)
        self.past = self._analysis.past
        empty = np.zeros((info.n_eeg, session.get_inputs()[1].shape[1]), np.float32)
        self._state = {"hidden": empty, "cell": empty}
        features, _ = BandEstimates(*shape)(np.zeros((self.past + hop + ahead, info.width)))
        session.run(None, {"features": features, **self._state})  # the first run is slow

    @property
    def ready(self) -> bool:
        return self._analysis.ready

    @property
    def doubt(self) -> str:
        return self._analysis.doubt

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        """(frame, width) -> (rows, n_eeg): the artifact in the hop, and in its overlap with the next."""
        features, estimates = self._analysis(frame)
        shares, hidden, cell = self._session.run(None, {"features": features, **self._state})
        self._state = {"hidden": hidden, "cell": cell}
        return np.einsum("cbe,cbet->tc", shares, estimates)


class CnnLstm(FramedStage):
    Settings = CnnLstmSettings
    needs_refs = True

    def __init__(self, info: SignalInfo, settings: CnnLstmSettings) -> None:
        check_rate("cnn-lstm", info.sfreq)
        hop, ahead = info.samples(settings.hop), info.samples(settings.lookahead)
        if hop + ahead >= info.samples(1.0):
            raise UserError("cnn-lstm's hop and lookahead together must be shorter than its 1 s window.")
        session = open_model(settings.model, "cnn-lstm")
        self._estimator = (
            ThesisEstimator(session, info, hop, ahead, settings.hop)
            if session.get_inputs()[0].name == "eeg"
            else BandEstimator(session, info, hop, ahead)
        )
        super().__init__(info, self._estimator.past, self._estimator.hop, self._estimator.ahead)
        overlap = min(self.hop, self._estimator.ahead)
        self._fade = np.arange(1, overlap + 1)[:, None] / (overlap + 1)
        self._tail = np.zeros((overlap, info.n_eeg))  # the last frame's artifact beyond its hop

    @property
    def ready(self) -> bool:
        return self._estimator.ready

    def clean_hop(self, frame: np.ndarray, out: np.ndarray) -> None:
        artifact, overlap = self._estimator(frame), len(self._tail)
        artifact[:overlap] += (1 - self._fade) * (self._tail - artifact[:overlap])
        self._tail = artifact[self.hop : self.hop + overlap]
        out[:, : self.info.n_eeg] -= artifact[: self.hop]
        if isinstance(self._estimator, BandEstimator):
            self.doubt = self._estimator.doubt
