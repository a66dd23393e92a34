"""Spatial filters: three fixed ones, and whitening. Each output keeps the name of its main channel."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from rtclean.channels.names import find_channel
from rtclean.channels.positions import positions
from rtclean.errors import UserError
from rtclean.methods.base import SignalInfo, Stage, StageSettings
from rtclean.methods.dsp.drift import DcRemover, DriftRemover

NEIGHBOURS = 4
NEIGHBOUR_REACH = 1.6  # times the distance to the nearest channel; on a sparse cap the rest are too far

BLOCK_S = 1.0  # whitening learns from this much signal at a time
MAX_POWER = 4.0  # a block counts as at most this many times the usual power, so a fault is soon forgotten
MIN_POWER = 0.01  # a block with less of the usual power shows that the memory began in a fault


def _need_two_channels(info: SignalInfo, method: str) -> None:
    if info.n_eeg < 2:
        raise UserError(f"The method {method} needs two EEG channels or more, and has only {info.eeg[0]}.")


class CommonAverageSettings(StageSettings):
    average: Literal["mean", "median"] = Field(
        "mean", description="The median keeps one bad channel from spreading to the others"
    )


class CommonAverage(Stage):
    """Each channel minus the average of all EEG channels."""

    Settings = CommonAverageSettings

    def __init__(self, info: SignalInfo, settings: CommonAverageSettings) -> None:
        super().__init__(info, settings)
        _need_two_channels(info, "car")
        self._average = np.median if settings.average == "median" else np.mean

    def process(self, x: np.ndarray) -> np.ndarray:
        out = x.copy()
        eeg = out[:, : self.info.n_eeg]
        eeg -= self._average(eeg, axis=1, keepdims=True)
        return out


class _Derivation(Stage):
    """Each channel minus a weighted sum of others."""

    _weights: np.ndarray  # (width, n_eeg)

    def process(self, x: np.ndarray) -> np.ndarray:
        out = x.copy()
        out[:, : self.info.n_eeg] -= x @ self._weights
        return out


def _named_weights(info: SignalInfo, others: Mapping[str, Sequence[str]]) -> np.ndarray:
    """(width, n_eeg): subtracts from each channel that `others` names the mean of those listed for it."""
    weights = np.zeros((info.width, info.n_eeg))
    for name, names in others.items():
        channel = find_channel(name, info.eeg)
        for other in names:
            weights[find_channel(other, info.eeg + info.refs), channel] += 1 / len(names)
        if weights[channel, channel]:
            raise UserError(f"Channel {name} cannot be subtracted from itself.")
    return weights


class LaplacianSettings(StageSettings):
    neighbours: dict[str, list[str]] = Field(
        {},
        description='Such as {Oz = ["O1", "O2"]}, which leaves the other channels as they are. '
        "By default each channel's nearest, up to four, by 10-20 name",
    )


class Laplacian(_Derivation):
    """Hjorth's Laplacian: each channel minus the mean of its neighbours, the nearer weighing more."""

    Settings = LaplacianSettings

    def __init__(self, info: SignalInfo, settings: LaplacianSettings) -> None:
        super().__init__(info, settings)
        self._weights = _named_weights(info, settings.neighbours)
        if settings.neighbours:
            return
        _need_two_channels(info, "laplacian")
        places = positions(info.eeg)
        unplaced = [name for name, place in zip(info.eeg, places, strict=True) if np.isnan(place[0])]
        if unplaced:
            raise UserError(
                f"The method laplacian goes by 10-20 names, and cannot place {', '.join(unplaced)}. "
                "Leave those channels out, or list the neighbours in the setting laplacian.neighbours."
            )
        for channel, place in enumerate(places):
            distance = np.linalg.norm(places - place, axis=1).round(6) + 1e-6
            distance[channel] = np.inf
            # A tie for last place lets both in, so that left and right are treated alike.
            reach = min(np.sort(distance)[:NEIGHBOURS][-1], NEIGHBOUR_REACH * distance.min())
            closeness = (distance <= reach + 2e-4) / distance  # positions have four decimals
            self._weights[: info.n_eeg, channel] = closeness / closeness.sum()


class BipolarSettings(StageSettings):
    pairs: dict[str, str] = Field(
        {},
        description='Such as {Oz = "O2"}, which leaves the other channels as they are. '
        "By default each channel minus the next, and the last minus the first",
    )


class Bipolar(_Derivation):
    Settings = BipolarSettings

    def __init__(self, info: SignalInfo, settings: BipolarSettings) -> None:
        super().__init__(info, settings)
        self._weights = _named_weights(info, {name: [other] for name, other in settings.pairs.items()})
        if not settings.pairs:
            _need_two_channels(info, "bipolar")
            self._weights[: info.n_eeg] = np.roll(np.eye(info.n_eeg), 1, axis=0)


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
        self._settings = settings
        self._block = np.empty((info.samples(BLOCK_S), info.n_eeg))
        self._filled = self._n_blocks = 0
        self._centre = DcRemover(info.sfreq, info.n_eeg)
        self._drift = DriftRemover(info.sfreq, info.n_eeg)
        self._covariance = np.zeros((info.n_eeg, info.n_eeg))
        self._old = self._new = np.eye(info.n_eeg)

    @property
    def ready(self) -> bool:
        return self._n_blocks > 0

    def process(self, x: np.ndarray) -> np.ndarray:
        out = x.copy()
        size = len(self._block)
        remaining = out[:, : self.info.n_eeg]
        while len(remaining):
            eeg, remaining = remaining[: size - self._filled], remaining[size - self._filled :]
            start, stop = self._filled, self._filled + len(eeg)
            raw = eeg.copy()  # contiguous, for the kernels
            # DC levels pass by the matrix, or they would move with its every change.
            centred = self._centre(raw)
            # The matrix is learnt without drift, or it would even out the drift and not the rhythms.
            self._block[start:stop] = self._drift(raw, centred)
            fade = np.arange(start, stop)[:, None] / size
            eeg += (1 - fade) * (centred @ self._old) + fade * (centred @ self._new) - centred
            self._filled = stop % size
            if stop == size:
                self._learn_block()
        return out

    def _learn_block(self) -> None:
        self._old = self._new
        centred = self._block - self._block.mean(axis=0)
        latest = centred.T @ centred / len(centred)
        power, usual = np.trace(latest), np.trace(self._covariance)
        if power < 1e-12:
            return
        if power < MIN_POWER * usual:
            self._n_blocks = 0
        if usual:
            latest *= min(1.0, MAX_POWER * usual / power)
        self._n_blocks += 1
        rate = max(1 / self._n_blocks, BLOCK_S / self._settings.memory)
        self._covariance += rate * (latest - self._covariance)
        values, vectors = np.linalg.eigh(self._covariance)
        gains = np.maximum(values, self._settings.floor * values.mean()) ** -0.5
        gains *= np.sqrt(values.sum() / (values @ gains**2))
        self._new = (vectors * gains) @ vectors.T
