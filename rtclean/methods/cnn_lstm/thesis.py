"""cnn-lstm-thesis: Jurczak's (2025) network on a sliding 1 s window of one channel and five references."""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from rtclean.methods.base import SignalInfo

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

WINDOW = 256  # samples, at 256 Hz
N_REFS = 5
FLAT_UV = 0.2
REST_S, REST_QUANTILE = 20.0, 0.3  # a channel's size at rest is this quantile of its recent windows' RMS
KNEE = 6.0  # inputs are compressed from about this many times rest


@lru_cache(maxsize=4)
def resampler(n_from: int, n_to: int) -> np.ndarray:
    """(n_from, n_to) matrix between two 1 s windows that end together.

    It is the least-squares interpolator for a band-limited signal, so it holds up to the newest
    sample and adds no delay.
    """
    source, target = (np.arange(1 - n, 1) / n for n in (n_from, n_to))
    band = 0.96 * min(n_from, n_to)
    known = np.sinc(band * np.subtract.outer(source, source)) + 1e-3 * np.eye(n_from)
    return linalg.solve(known, np.sinc(band * np.subtract.outer(source, target)), assume_a="pos")


def network_input(windows: np.ndarray, n_eeg: int) -> tuple[np.ndarray, np.ndarray]:
    """(channels, WINDOW) in units of rest -> float32 EEG (n_eeg, 1, WINDOW) and refs (1, N_REFS, WINDOW).

    References go in loudest first, so their order and number do not matter; missing ones are zero.
    """
    windows = KNEE * np.arcsinh(windows / KNEE)
    refs = windows[n_eeg:]
    loudest = refs[np.argsort(-np.square(refs).sum(axis=1), kind="stable")[:N_REFS]]
    shared = np.zeros((1, N_REFS, WINDOW), np.float32)
    shared[0, : len(loudest)] = loudest
    return windows[:n_eeg, None].astype(np.float32, order="C"), shared


class ThesisEstimator:
    """The network writes the clean window, and the rest is the artifact."""

    doubt = ""

    def __init__(
        self, session: "InferenceSession", info: SignalInfo, hop: int, ahead: int, hop_s: float
    ) -> None:
        self._session, self.info = session, info
        self.size = info.samples(1.0)
        self.past, self.hop, self.ahead = self.size - hop - ahead, hop, ahead
        self._sizes = np.empty((round(REST_S / hop_s), info.width))  # the RMS of the recent windows
        self._windows = -(self.past // hop)  # whole ones so far; the first second passes through
        self._artifact(np.zeros((self.size, info.width)), np.ones(info.width))

    @property
    def ready(self) -> bool:
        return self._windows > 0

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        """(frame, width) -> (hop + ahead, n_eeg): the artifact."""
        self._windows += 1
        if not self.ready:
            return np.zeros((self.hop + self.ahead, self.info.n_eeg))
        return self._artifact(frame, self._rest(frame))[self.past :]

    def _rest(self, window: np.ndarray) -> np.ndarray:
        """(width,) each channel's RMS at rest."""
        self._sizes[(self._windows - 1) % len(self._sizes)] = window.std(axis=0)
        recent = self._sizes[: self._windows]
        live = recent > FLAT_UV  # a flat window says nothing about rest, so it sorts last
        rank = (REST_QUANTILE * live.sum(axis=0)).astype(int)
        rest = np.sort(np.where(live, recent, np.inf), axis=0)[rank, np.arange(len(rank))]
        return np.where(live.any(axis=0), rest, FLAT_UV)

    def _artifact(self, window: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """(size, width) -> (size, n_eeg). Only what is removed is resampled; the signal keeps its rate."""
        n_eeg = self.info.n_eeg
        native = self.size == WINDOW
        x = (window / rest).T if native else (window / rest).T @ resampler(self.size, WINDOW)
        eeg, refs = network_input(x, n_eeg)
        artifact = x[:n_eeg] - self._session.run(None, {"eeg": eeg, "refs": refs})[0]
        if native:
            return artifact.T * rest[:n_eeg]
        back = resampler(WINDOW, self.size)
        artifact = artifact @ back * rest[:n_eeg, None]
        seen = x[:n_eeg] @ back * rest[:n_eeg, None]
        if self.size > WINDOW:  # what is too fast for the network goes in the same share as what it saw
            removed, whole = (np.square(part[:, self.past :]).sum(axis=1) for part in (artifact, seen))
            artifact += np.minimum(1, removed / (whole + 1e-12))[:, None] * (window[:, :n_eeg].T - seen)
        return artifact.T
