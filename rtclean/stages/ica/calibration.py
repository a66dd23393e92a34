"""One fit of a whole recording, and the file that keeps it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from rtclean.channels.names import find_channel, name_key
from rtclean.core.errors import UserError, validated
from rtclean.core.versioned_json import read_calibration
from rtclean.stages.base import SignalInfo
from rtclean.stages.guard import BadSampleHold
from rtclean.stages.ica.fit import Component, Kind, decompose, finished
from rtclean.stages.ica.history import History
from rtclean.stages.ica.settings import IcaSettings
from rtclean.stages.prefilter import Prefilter, PrefilterSettings

LARGEST_FILE = 20_000_000  # bytes; 64 components of 1024 channels take 4 million
FORMAT, VERSION = "rtclean-ica", 1
LEAST_S = 10


class Artifact(BaseModel):
    """A component to subtract."""

    model_config = ConfigDict(allow_inf_nan=False)

    kind: Kind
    unmixing: list[float]  # over the EEG channels, then the references
    mixing: list[float]  # over the EEG channels, µV
    rest: float = Field(gt=0)  # the time course's power between artifacts


class Calibration(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    format: str = FORMAT
    version: int = VERSION
    sfreq: float = Field(gt=0)
    eeg: list[str]
    refs: list[str]
    algorithm: str
    artifacts: list[Artifact]

    @model_validator(mode="after")
    def _check_sizes(self) -> Calibration:
        for artifact in self.artifacts:
            if (len(artifact.unmixing), len(artifact.mixing)) != (len(self.eeg + self.refs), len(self.eeg)):
                raise ValueError("a component does not have one weight for each channel")
        return self

    def to_json(self) -> str:
        return self.model_dump_json(indent=1)

    def summary(self) -> list[str]:
        lines = [f"Components to remove, found by {self.algorithm}: {len(self.artifacts) or 'none'}."]
        for artifact in self.artifacts:
            largest = np.argsort(-np.abs(artifact.mixing))[:3]
            lines.append(f"  {artifact.kind}, largest at {', '.join(self.eeg[i] for i in largest)}")
        if not self.artifacts:
            lines.append(
                "This calibration changes nothing. Record a minute that has blinks and clenches in it."
            )
        return lines


def artifacts_among(
    components: Sequence[Component], info: SignalInfo, settings: IcaSettings
) -> list[Artifact]:
    return [
        Artifact(kind=kind, unmixing=c.unmixing.tolist(), mixing=c.mixing[: info.n_eeg].tolist(), rest=c.rest)
        for c in components
        if (kind := c.kind(settings))
    ]


def calibrate(
    data: np.ndarray,
    sfreq: float,
    ch_names: Sequence[str],
    refs: Sequence[str] = (),
    *,
    prefilter: bool = True,
    mains: int | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
) -> Calibration:
    """Fit `ica` to all of `data`, (samples, len(ch_names)) in µV. The other arguments are `Cleaner`'s."""
    options = options or {}
    settings = validated(IcaSettings, options.get("ica", {}), "ica setting")
    if len(data) < LEAST_S * sfreq:
        raise UserError(
            f"ICA needs {LEAST_S} s of signal or more, and the recording has {len(data) / sfreq:.1f}."
        )
    last = list(dict.fromkeys(find_channel(name, ch_names) for name in refs))
    first = [i for i in range(len(ch_names)) if i not in last]
    info = SignalInfo(sfreq, tuple(ch_names[i] for i in first), tuple(ch_names[i] for i in last))
    x = BadSampleHold(info, rejoin=True, hold_jumps=True).process(
        np.asarray(data, float).take(first + last, 1)
    )[0]
    if prefilter:
        band = validated(PrefilterSettings, options.get("prefilter", {}), "prefilter setting")
        x = Prefilter(info, band, mains).process(x)
    history = History(info, None)
    history.add(x)
    flat = Counter(c for block in history.blocks for c in block.flat)
    broken = frozenset(c for c, seconds in flat.items() if seconds > len(history.blocks) / 5)
    components = finished(decompose(history, settings, broken))
    if not components or not first:
        raise UserError(
            "ICA needs an EEG channel and one other that are neither flat nor copies of each other."
        )
    return Calibration(
        sfreq=sfreq,
        eeg=list(info.eeg),
        refs=list(info.refs),
        algorithm=settings.algorithm,
        artifacts=artifacts_among(components, info, settings),
    )


def load_calibration(path: Path, info: SignalInfo) -> list[Artifact]:
    """The file's components, with their weights in the order of `info`."""
    saved = _read(path)
    if abs(saved.sfreq - info.sfreq) > 0.01 * info.sfreq:
        raise UserError(
            f"{path} was calibrated at {saved.sfreq:g} Hz, and this signal is at {info.sfreq:g} Hz. "
            "Calibrate again."
        )
    eeg = _order(saved.eeg, info.eeg, "EEG channels", path)
    both = eeg + [len(eeg) + i for i in _order(saved.refs, info.refs, "references", path)]
    return [
        a.model_copy(update={"unmixing": [a.unmixing[i] for i in both], "mixing": [a.mixing[i] for i in eeg]})
        for a in saved.artifacts
    ]


def _read(path: Path) -> Calibration:
    fields = read_calibration(path, FORMAT, VERSION, "an ICA calibration", LARGEST_FILE)
    try:
        return Calibration.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        raise UserError(f"{path} is damaged: {' '.join([*map(str, first['loc']), first['msg']])}.") from None


def _order(saved: Sequence[str], found: Sequence[str], what: str, path: Path) -> list[int]:
    """For each channel that was found, its place among the saved ones."""
    if list(saved) == list(found):
        return list(range(len(saved)))
    saved_keys, found_keys = [name_key(name) for name in saved], [name_key(name) for name in found]
    if sorted(saved_keys) == sorted(set(found_keys)) == sorted(found_keys):
        return [saved_keys.index(key) for key in found_keys]
    missing = ", ".join(name for name in saved if name_key(name) not in found_keys) or "none"
    extra = ", ".join(name for name in found if name_key(name) not in saved_keys) or "none"
    raise UserError(
        f"{path} was calibrated on other {what}. Missing from this signal: {missing}. "
        f"Not in the calibration: {extra}. Use the same channels, or calibrate again."
    )
