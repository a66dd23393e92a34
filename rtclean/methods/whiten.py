"""Spatial whitening that follows the stream."""

import numpy as np
from pydantic import Field

from rtclean.methods.base import SignalInfo, Stage, StageSettings
from rtclean.methods.dsp.dc import DcRemover
from rtclean.methods.dsp.drift import DriftRemover

BLOCK_S = 1.0
LOUDEST = 4.0  # a block counts as at most this many times the usual power, so that a fault is soon forgotten
QUIETEST = 0.01  # a block with less of the usual power shows that the memory began in a fault


class WhitenSettings(StageSettings):
    memory: float = Field(30.0, ge=BLOCK_S, description="Seconds of signal that the covariance remembers")
    floor: float = Field(
        0.001,
        gt=0,
        le=1,
        description="Directions with less than this share of the mean power are not raised to full size",
    )


class Whiten(Stage):
    """Makes the channels uncorrelated and equally large, at the input's total power, so still in µV.

    Of all whitenings, the symmetric one (ZCA) leaves each channel most like itself, so the names hold.
    The first second passes through. After that each second's matrix fades in over the next.
    """

    Settings = WhitenSettings

    def __init__(self, info: SignalInfo, settings: WhitenSettings) -> None:
        super().__init__(info, settings)
        self._settings, n = settings, info.n_eeg
        self._block = np.empty((info.samples(BLOCK_S), n))
        self._at = self._blocks = 0
        self._centre = DcRemover(info.sfreq, info.width)
        self._drift = DriftRemover(info.sfreq, n)
        self._covariance = np.zeros((n, n))
        self._old = self._new = np.eye(n)

    @property
    def ready(self) -> bool:
        return self._blocks > 0

    def process(self, x: np.ndarray) -> np.ndarray:
        out, size = x.copy(), len(self._block)
        # DC levels pass by, or they would move with every change of the matrix.
        left = centred = self._centre(x)[:, : self.info.n_eeg]
        eeg = out[:, : self.info.n_eeg]
        # The matrix is learnt without drift, or it would even out the drift and not the rhythms.
        steady = self._drift(eeg.copy(), centred.copy())
        while len(left):
            part, left = left[: size - self._at], left[size - self._at :]
            self._block[self._at : self._at + len(part)] = steady[: len(part)]
            steady = steady[len(part) :]
            faded = np.arange(self._at, self._at + len(part))[:, None] / size
            part[:] = (1 - faded) * (part @ self._old) + faded * (part @ self._new) - part
            self._at = (self._at + len(part)) % size
            if self._at == 0:
                self._update()
        eeg += centred  # by now, the change that whitening makes
        return out

    def _update(self) -> None:
        self._old = self._new
        centred = self._block - self._block.mean(axis=0)
        latest = centred.T @ centred / len(centred)
        power, usual = np.trace(latest), np.trace(self._covariance)
        if power < 1e-12:
            return
        if power < QUIETEST * usual:
            self._blocks = 0
        if usual:
            latest *= min(1.0, LOUDEST * usual / power)
        self._blocks += 1
        self._covariance += (latest - self._covariance) * max(
            1 / self._blocks, BLOCK_S / self._settings.memory
        )
        values, vectors = np.linalg.eigh(self._covariance)
        gains = np.maximum(values, self._settings.floor * values.mean()) ** -0.5
        gains *= np.sqrt(values.sum() / (values @ gains**2))
        self._new = (vectors * gains) @ vectors.T
