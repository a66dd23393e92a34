"""One fit of a whole recording, and the file that keeps it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from rtclean.channels.names import name_key
from rtclean.errors import UserError
from rtclean.methods.base import SignalInfo
from rtclean.methods.ica.fit import Component, IcaSettings, Kind, decompose, finished
from rtclean.methods.ica.history import RecentSignal
from rtclean.migrations import ICA_FORMAT, VERSIONS, read_ica_calibration
from rtclean.signal import Signal


class StoredComponent(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    number: int  # from 1, the largest first
    kind: Kind  # by the rule; "other" if that would keep it
    decided_by: Literal["rule", "operator"] = "rule"
    tests: dict[str, bool] = {}
    doubt: str = ""
    unmixing: list[float]  # over the EEG channels, then the references
    mixing: list[float]  # over the EEG channels, µV
    rest: float = Field(gt=0)  # the time course's power between artifacts


class IcaCalibration(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    format: str = ICA_FORMAT
    version: int = VERSIONS["ICA calibration"]
    sfreq: float = Field(gt=0)
    eeg: list[str]
    refs: list[str]
    algorithm: str
    artifacts: list[StoredComponent]  # those to subtract
    kept: list[StoredComponent] | None  # None if they are not known

    @model_validator(mode="after")
    def _check_sizes(self) -> IcaCalibration:
        for c in self.components():
            if (len(c.unmixing), len(c.mixing)) != (len(self.eeg + self.refs), len(self.eeg)):
                raise ValueError("a component does not have one weight for each channel")
        return self

    def to_json(self) -> str:
        return self.model_dump_json(indent=1)

    def components(self) -> list[StoredComponent]:
        return sorted(self.artifacts + (self.kept or []), key=lambda c: c.number)

    def reviewed(self, remove: set[int], keep: set[int]) -> IcaCalibration:
        """With an operator's verdicts on the components of these numbers. The others stay as they are."""
        if self.kept is None:
            raise UserError(
                "This calibration is too old to review: it lacks the kept components. Calibrate again."
            )
        known = {c.number for c in self.components()}
        if missing := (remove | keep) - known:
            raise UserError(
                f"There is no component {min(missing)}. They are numbered from 1 to {len(known)}."
            )
        if remove & keep:
            raise UserError(f"Component {min(remove & keep)} cannot be both removed and kept.")
        removed = ({c.number for c in self.artifacts} | remove) - keep
        every = [
            c.model_copy(update={"decided_by": "operator"}) if c.number in remove | keep else c
            for c in self.artifacts + self.kept
        ]
        artifacts = [c for c in every if c.number in removed]
        kept = [c for c in every if c.number not in removed]
        return self.model_copy(update={"artifacts": artifacts, "kept": kept})

    def ordered(self, info: SignalInfo, path: Path) -> IcaCalibration:
        """With its weights in the order of `info`. `path` is where it came from."""
        if abs(self.sfreq - info.sfreq) > 0.01 * info.sfreq:
            raise UserError(
                f"{path} was calibrated at {self.sfreq:g} Hz, and this signal is at {info.sfreq:g} Hz. "
                "Calibrate again."
            )
        eeg = _order(self.eeg, info.eeg, "EEG channels", path)
        both = eeg + [len(eeg) + i for i in _order(self.refs, info.refs, "references", path)]
        ordered = self.model_copy(update={"eeg": list(info.eeg), "refs": list(info.refs)}, deep=True)
        for c in ordered.components():
            c.unmixing = [c.unmixing[i] for i in both]
            c.mixing = [c.mixing[i] for i in eeg]
        return ordered

    def summary(self) -> list[str]:
        lines = [f"Components to remove, found by {self.algorithm}: {len(self.artifacts) or 'none'}."]
        for c in sorted(self.artifacts, key=lambda c: c.number):
            largest = ", ".join(self.eeg[i] for i in np.argsort(-np.abs(c.mixing))[:3])
            note = " (your choice)" if c.decided_by == "operator" else ""
            lines.append(f"  {c.number}: {c.kind}, largest at {largest}{note}")
        if not self.artifacts:
            lines.append(
                "This calibration changes nothing. Record a minute that has blinks and clenches in it."
            )
        doubtful = [str(c.number) for c in self.components() if c.doubt and c.decided_by == "rule"]
        if doubtful:
            lines.append(f"Doubtful, and worth a look: {', '.join(doubtful)}.")
        return lines


def described(
    components: Sequence[Component], info: SignalInfo, settings: IcaSettings
) -> list[StoredComponent]:
    """Numbered, and with the rule's verdicts."""
    ranks = np.argsort(np.argsort([-np.linalg.norm(c.mixing[: info.n_eeg]) for c in components]))
    return [
        StoredComponent(
            number=rank + 1,
            kind=c.kind(settings),
            tests={name: passed for name, passed in c.tests().items() if info.refs or name != "reference"},
            doubt=c.doubt(settings),
            unmixing=c.unmixing.tolist(),
            mixing=c.mixing[: info.n_eeg].tolist(),
            rest=c.rest,
        )
        for c, rank in zip(components, ranks.tolist(), strict=True)
    ]


def fit(signal: Signal, settings: IcaSettings) -> IcaCalibration:
    """`signal` must be as the stage will get it: finite, and prefiltered with its references."""
    info = SignalInfo(signal.sfreq, signal.eeg_names, signal.refs)
    history = RecentSignal(info, None)
    history.add(signal.pick(info.eeg + info.refs).data)
    flat = Counter(c for block in history.blocks for c in block.flat)
    broken = frozenset(c for c, seconds in flat.items() if seconds > len(history.blocks) / 5)
    components = finished(decompose(history, settings, broken))
    if not components or not info.eeg:
        raise UserError(
            "ICA needs an EEG channel and one other that are neither flat nor copies of each other."
        )
    every = described(components, info, settings)
    return IcaCalibration(
        sfreq=info.sfreq,
        eeg=list(info.eeg),
        refs=list(info.refs),
        algorithm=settings.algorithm,
        artifacts=[c for c in every if c.kind != "other"],
        kept=[c for c in every if c.kind == "other"],
    )


def read_ica(path: Path) -> IcaCalibration:
    fields = read_ica_calibration(path)
    try:
        return IcaCalibration.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        raise UserError(f"{path} is damaged: {' '.join([*map(str, first['loc']), first['msg']])}.") from None


def _order(saved: Sequence[str], found: Sequence[str], what: str, path: Path) -> list[int]:
    """For each channel that was found, its place among the saved ones."""
    if list(saved) == list(found):
        return list(range(len(saved)))
    saved_keys = [name_key(name) for name in saved]
    found_keys = [name_key(name) for name in found]
    if sorted(saved_keys) == sorted(found_keys) and len(set(found_keys)) == len(found_keys):
        return [saved_keys.index(key) for key in found_keys]
    missing = ", ".join(name for name in saved if name_key(name) not in found_keys) or "none"
    extra = ", ".join(name for name in found if name_key(name) not in saved_keys) or "none"
    raise UserError(
        f"{path} was calibrated on other {what}. Missing from this signal: {missing}. "
        f"Not in the calibration: {extra}. Use the same channels, or calibrate again."
    )
