"""Decides what each column of a stream or file is, and how its values become µV."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator

from rtclean.channels.names import Channel, find_channel, listing, name_key
from rtclean.channels.units import guess_factor, guess_note, size_warning, unit_factor, unit_name
from rtclean.core.errors import UserError

Role = Literal["eeg", "ref", "trigger", "other"]


# Matched against a name with its spelling set aside and everything but letters and digits removed.
_COUNTER = re.compile(
    r"(sample|packet|package)?(counter|count|cnt)\d*|(sample|packet|package)(index|num\w*|id|no)"
)
_TRIGGER = re.compile(
    r"(markers?|trig|trg|triggers?|stim|sti|status|events?|digitalios?|dio)(channel)?\d*"
    r"|hardwaremarker|markerhardware|markervalueint"
)
_OTHER = re.compile(
    r"(unix|lsl|original)?(time|timestamp)s?(ms|sec|formatted|\d+hz)?|index|sample|epoch|interpolated?"
    r"|marker(index|type)|event(id|date|duration)|(raw)?cq\w*|eq\w+|battery\w*|validation\w*|notused\d*"
    r"|(acc|accel|accelerometer|gyr|gyro|gyroscope|mag|magnetometer)(channel)?[xyz]?\d*|mot(ion)?\w*"
    r"|(left|right)?aux\w*|(analog|digital|other)(channel)?\d*|e[ck]g\w*|(ppg|gsr|eda|resp|spo2|misc)\w*"
    r"|temp(erature)?\d*|imp(edance)?\w*"
)
_EEG_KINDS = {"", "eeg", "exg", "ieeg", "ecog", "seeg", "signal", "data", "unknown", "none", "na"}
_OTHER_KINDS = re.compile(
    r"misc|other|aux\w*|bio|bat\w*|mocap|motion|position\w*|orientation\w*|gaze|pupil|audio|quality|syst"
)


def _names(value: Any) -> Any:
    """Takes "A,B" as well as ["A", "B"]."""
    if value is None:
        return ()
    if isinstance(value, str):
        return tuple(name.strip() for name in value.split(",") if name.strip())
    return value


Names = Annotated[tuple[str, ...], BeforeValidator(_names)]


class ChannelSettings(BaseModel):
    """Overrides for what is otherwise decided from each channel's name, type and unit."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    refs: Names = Field(default=(), description="Reference channels, beside those typed or named EMG or EOG")
    eeg: Names = Field(default=(), description="The only channels to clean, whatever their names and types")
    triggers: Names = Field(default=(), description="Trigger columns, beside those that are recognised")
    ignore: Names = Field(default=(), description="Channels to leave out")
    unit: str | None = Field(
        default=None,
        description="Unit of the EEG and references: V, mV, uV or nV, or one count's size, such as 0.5uV",
    )

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        if unit is not None and unit_factor(unit) is None:
            raise ValueError("use V, mV, uV or nV, or the size of one count, such as 0.5uV")
        return unit


@dataclass(frozen=True)
class ChannelMap:
    """`channels`, `roles` and `factors` have one entry for each column of the input."""

    channels: tuple[Channel, ...]  # with names made unique
    roles: tuple[Role, ...]
    factors: tuple[float, ...]  # to µV; 1 for a column that is neither EEG nor a reference
    refs: tuple[str, ...]  # those that the settings name come first, in that order
    unitless: tuple[int, ...]  # EEG and reference columns whose unit nothing states
    counter: int | None  # the column that counts samples
    notes: tuple[str, ...]  # what was decided
    warnings: tuple[str, ...] = ()  # what looks wrong

    def columns(self, *roles: Role) -> list[int]:
        return [i for i, role in enumerate(self.roles) if role in roles]

    @property
    def signal(self) -> list[int]:
        """The columns that go to a Cleaner: EEG and references, in their own order."""
        return self.columns("eeg", "ref")

    @property
    def ch_names(self) -> tuple[str, ...]:
        return tuple(self.channels[i].name for i in self.signal)

    @property
    def kinds(self) -> tuple[str, ...]:
        """EEG, EMG or EOG for each of `ch_names`. A scalp channel stays EEG when it is a reference."""
        return tuple(
            _ref_kind(self.channels[i]) or "EEG" if self.roles[i] == "ref" else "EEG" for i in self.signal
        )

    def microvolts(self, data: np.ndarray) -> np.ndarray:
        """(n, every column) -> (n, len(ch_names)) in µV."""
        return data[:, self.signal] * np.take(self.factors, self.signal)


def map_channels(
    channels: Sequence[Channel], settings: ChannelSettings | None = None, sample: np.ndarray | None = None
) -> ChannelMap:
    """Give each column its role and its factor to µV.

    `sample` is a second or more of the input, (n, len(channels)). With it, a missing unit is told from
    the size of the values, and a size that no EEG has is warned of. Without it, a missing unit is µV.
    """
    settings = settings or ChannelSettings()
    channels = _with_unique_names(channels)
    names = [channel.name for channel in channels]
    chosen = _chosen_roles(names, settings)
    roles: list[Role] = [_role(channel) for channel in channels]
    if settings.eeg:
        roles = ["other" if role == "eeg" else role for role in roles]
    roles = [chosen.get(i, role) for i, role in enumerate(roles)]
    if "eeg" not in roles:
        raise UserError(f"Found no EEG channel among {listing(names, 64)}. Name the EEG channels with --eeg.")

    factors = [1.0] * len(channels)
    stated = {
        i: unit_factor(settings.unit or channels[i].unit)
        for i, role in enumerate(roles)
        if role in ("eeg", "ref")
    }
    unitless = [i for i, factor in stated.items() if factor is None]
    guess = guess_factor(sample[:, unitless]) if sample is not None and unitless else 1.0
    for i, factor in stated.items():
        factors[i] = guess if factor is None else factor

    def named(role: Role) -> list[str]:
        return [names[i] for i in dict.fromkeys([*chosen, *range(len(names))]) if roles[i] == role]

    eeg = [i for i, role in enumerate(roles) if role == "eeg"]
    device = _device(channels)
    notes = [f"Recognised the {device} layout."] if device else []
    notes.append(f"EEG ({len(eeg)}): {listing([names[i] for i in eeg])}.")
    notes.append(f"References: {listing(named('ref')) or 'none'}.")
    notes += [f"Triggers, taken as markers: {listing(named('trigger'))}."] * ("trigger" in roles)
    notes += [f"Not EEG, so never cleaned: {listing(named('other'))}."] * ("other" in roles)
    for factor in dict.fromkeys(stated.values()):
        if factor is not None and factor != 1:
            notes.append(f"Values in {unit_name(factor)} are converted to µV.")
    if unitless:
        which = "" if len(unitless) == len(stated) else f" for {listing([names[i] for i in unitless])}"
        notes.append(f"No unit of voltage is stated{which}; {guess_note(guess)}")
    warning = size_warning(sample[:, eeg] * np.take(factors, eeg)) if sample is not None else None
    return ChannelMap(
        channels=tuple(channels),
        roles=tuple(roles),
        factors=tuple(factors),
        refs=tuple(named("ref")),
        unitless=tuple(unitless),
        counter=next((i for i, c in enumerate(channels) if i not in chosen and _is_counter(c)), None),
        notes=tuple(notes),
        warnings=(warning,) if warning else (),
    )


def relabelled(channels: Sequence[Channel], labels: Sequence[str]) -> tuple[Channel, ...]:
    """`labels` name every column, or else just those that are EEG and references."""
    signal = [i for i, channel in enumerate(channels) if _role(channel) in ("eeg", "ref")]
    if len(labels) not in (len(channels), len(signal)):
        some = f", of which {len(signal)} are EEG or references" * (len(signal) < len(channels))
        raise UserError(f"--labels has {len(labels)} names for {len(channels)} columns{some}.")
    new = dict(zip(signal if len(labels) == len(signal) else range(len(channels)), labels, strict=True))
    return tuple(Channel(new.get(i, c.name), c.kind, c.unit) for i, c in enumerate(channels))


def _chosen_roles(names: Sequence[str], settings: ChannelSettings) -> dict[int, Role]:
    wishes: tuple[tuple[Role, str], ...] = (
        ("ref", "refs"),
        ("eeg", "eeg"),
        ("trigger", "triggers"),
        ("other", "ignore"),
    )
    chosen: dict[int, Role] = {}
    for role, setting in wishes:
        for name in getattr(settings, setting):
            first = chosen.setdefault(find_channel(name, names), role)
            if first != role:
                raise UserError(f"Channel {name!r} is named in both --{dict(wishes)[first]} and --{setting}.")
    return chosen


def _with_unique_names(channels: Sequence[Channel]) -> list[Channel]:
    """Numbers the nameless, and the second and later of one name: two stacked amplifiers repeat theirs."""
    stated = {channel.name for channel in channels}
    out: dict[str, Channel] = {}
    for i, channel in enumerate(channels):
        name = base = channel.name if channel.name.strip() else f"Ch{i + 1}"
        number = 1
        while name in out or (name != channel.name and name in stated):
            number += 1
            name = f"{base}-{number}"
        out[name] = Channel(name, channel.kind, channel.unit)
    return list(out.values())


def _plain(text: str) -> str:
    return re.sub(r"[\W_]+", "", name_key(text))


def _is_counter(channel: Channel) -> bool:
    return any(_COUNTER.fullmatch(_plain(text)) for text in (channel.name, channel.kind))


def _ref_kind(channel: Channel) -> str | None:
    text = f"{channel.kind} {channel.name}".upper()
    return next((kind for kind in ("EMG", "EOG") if kind in text), None)


def _role(channel: Channel) -> Role:
    """The name counts before the type, since EmotivPRO types even its timestamps as EEG."""
    name, kind = _plain(channel.name), _plain(channel.kind)
    if _TRIGGER.fullmatch(name) and kind != "other":
        return "trigger"
    if _is_counter(channel):
        return "other"
    if _ref_kind(channel):
        return "ref"
    if _OTHER.fullmatch(name):
        return "other"
    if kind in _EEG_KINDS:
        return "eeg"
    if _TRIGGER.fullmatch(kind):
        return "trigger"
    return "other" if _OTHER.fullmatch(kind) or _OTHER_KINDS.fullmatch(kind) else "eeg"


def _device(channels: Sequence[Channel]) -> str | None:
    names = {_plain(channel.name) for channel in channels}
    if "counter" in names and names & {"interpolate", "interpolated"}:
        return "EmotivPRO"
    return "g.NEEDaccess" if "digitalios" in names else None
