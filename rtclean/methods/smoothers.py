"""Smoothing over a centred window, which holds back half of it and so shifts nothing."""

from typing import ClassVar

import numpy as np
from pydantic import Field
from scipy import ndimage, signal

from rtclean.methods.base import SignalInfo, Stage, StageSettings

WINDOW = "Seconds, taken to the nearest odd number of samples; the delay is half of it"


class SmootherSettings(StageSettings):
    window: float = Field(0.04, gt=0, le=2, description=WINDOW)


class SavitzkyGolaySettings(SmootherSettings):
    window: float = Field(0.07, gt=0, le=2, description=WINDOW)
    order: int = Field(2, ge=0, le=6, description="Order of the polynomial that is fitted to each window")


class _Smoother(Stage):
    """The stream's first and last samples stand in for those beyond its ends."""

    Settings: ClassVar[type[StageSettings]] = SmootherSettings

    def __init__(self, info: SignalInfo, settings: SmootherSettings, min_hold: int = 1) -> None:
        super().__init__(info, settings)
        self.hold = max(min_hold, int(settings.window * info.sfreq / 2))
        self._size = 2 * self.hold + 1
        self._recent = np.empty((0, info.width))  # `hold` samples already returned, then those held

    def process(self, x: np.ndarray) -> np.ndarray:
        before = self._recent if len(self._recent) else x[:1].repeat(self.hold, axis=0)
        x = np.concatenate((before, x))
        self._recent = x[-2 * self.hold :]
        middle = slice(self.hold, -self.hold)
        out = x[middle].copy()
        if len(out):
            out[:, : self.info.n_eeg] = self._smooth(x[:, : self.info.n_eeg])[middle]
        return out

    def flush(self) -> np.ndarray:
        return self.process(self._recent[-1:].repeat(self.hold, axis=0))

    def _smooth(self, x: np.ndarray) -> np.ndarray:
        """(n, channels) -> the same shape; the first and last `hold` samples are not used."""
        raise NotImplementedError


class MovingAverage(_Smoother):
    def _smooth(self, x: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter1d(x, self._size, axis=0)


class Median(_Smoother):
    def _smooth(self, x: np.ndarray) -> np.ndarray:
        # scipy's quick running median takes one dimension only, so the channels are laid end to end.
        # They mix only in the samples that are not used.
        return ndimage.median_filter(x.T.ravel(), self._size).reshape(x.T.shape).T


class SavitzkyGolay(_Smoother):
    Settings = SavitzkyGolaySettings

    def __init__(self, info: SignalInfo, settings: SavitzkyGolaySettings) -> None:
        # In a shorter window the polynomial would pass through every sample.
        super().__init__(info, settings, min_hold=settings.order // 2 + 1)
        self._taps = signal.savgol_coeffs(self._size, settings.order)

    def _smooth(self, x: np.ndarray) -> np.ndarray:
        return ndimage.convolve1d(x, self._taps, axis=0)
