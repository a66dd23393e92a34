"""Fixed spatial filters. Each output keeps the name of the channel that it was derived from."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from rtclean.channels.names import find_channel
from rtclean.channels.positions import positions
from rtclean.errors import UserError
from rtclean.methods.base import SignalInfo, Stage, StageSettings

NEIGHBOURS = 4
NEIGHBOUR_REACH = 1.6  # times the distance to the nearest channel; on a sparse cap the rest are too far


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
        self._median = settings.average == "median"

    def process(self, x: np.ndarray) -> np.ndarray:
        out = x.copy()
        eeg = out[:, : self.info.n_eeg]
        eeg -= (np.median(eeg, axis=1) if self._median else eeg.mean(axis=1))[:, None]
        return out


class _Derivation(Stage):
    """Each channel minus a weighted sum of others."""

    _weights: np.ndarray  # (width, n_eeg)

    def process(self, x: np.ndarray) -> np.ndarray:
        out = x.copy()
        out[:, : self.info.n_eeg] -= x @ self._weights
        return out


def _named_weights(info: SignalInfo, others: Mapping[str, Sequence[str]]) -> np.ndarray:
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
        if unplaced := [name for name, place in zip(info.eeg, places, strict=True) if np.isnan(place[0])]:
            raise UserError(
                f"The method laplacian goes by 10-20 names, and cannot place {', '.join(unplaced)}. "
                "Leave those channels out, or list the neighbours in the setting laplacian.neighbours."
            )
        for channel, place in enumerate(places):
            distance = np.linalg.norm(places - place, axis=1).round(6) + 1e-6
            distance[channel] = np.inf
            # A tie for last place lets both in, so that left and right are treated alike.
            reach = min(np.sort(distance)[:NEIGHBOURS][-1], NEIGHBOUR_REACH * distance.min())
            closeness = (distance <= reach) / distance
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
