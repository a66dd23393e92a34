"""Decides what each column of a stream or file is, and how its values become µV."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator

from rtclean.channels.declared import Role, claims, is_counter, known_layout, ref_kind
from rtclean.channels.evidence import STEPS, Verdict, judge
from rtclean.channels.names import Channel, find_channel, listing
from rtclean.channels.units import guess_factor, guess_note, size_warning, unit_factor, unit_name
from rtclean.errors import UserError
from rtclean.text import split_list


def _names(value: Any) -> Any:
    """Takes "A,B" as well as ["A", "B"]."""
    return () if value is None else split_list(value)


Names = Annotated[tuple[str, ...], BeforeValidator(_names)]


class ChannelSettings(BaseModel):
    """Overrides for what is otherwise decided from each channel's type, unit, name and values."""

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
    sized: bool  # their unit and the EEG's size were judged, by values that move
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
    def bads(self) -> list[int]:
        """The columns that are left out and that their file marks as bad."""
        return [i for i in self.columns("other") if self.channels[i].bad]

    @property
    def kinds(self) -> tuple[str, ...]:
        """EEG, EMG or EOG for each of `ch_names`. A scalp channel stays EEG when it is a reference."""
        return tuple(
            ref_kind(self.channels[i]) or "EEG" if self.roles[i] == "ref" else "EEG" for i in self.signal
        )

    def microvolts(self, data: np.ndarray) -> np.ndarray:
        """(n, every column) -> (n, len(ch_names)) in µV."""
        return data[:, self.signal] * np.take(self.factors, self.signal)


def map_channels(
    channels: Sequence[Channel],
    settings: ChannelSettings | None = None,
    sample: np.ndarray | None = None,
    sfreq: float = 256.0,
) -> ChannelMap:
    """Give each column its role and its factor to µV.

    `sample` is half a second or more of the input at `sfreq` Hz, (n, len(channels)). With it, columns are
    also judged by their values, a missing unit is told from their size, and a size that no EEG has is
    warned of. Without it, a missing unit is µV.
    """
    settings = settings or ChannelSettings()
    channels = _with_unique_names(channels)
    names = [channel.name for channel in channels]
    chosen = _chosen_roles(channels, settings)
    verdicts = _verdicts(channels, settings, chosen, sample, sfreq)
    roles = [verdict.role for verdict in verdicts]
    bads = [i for i, role in enumerate(roles) if role == "other" and channels[i].bad]
    if "eeg" not in roles:
        found = [f"{name} (marked as bad)" if i in bads else name for i, name in enumerate(names)]
        raise UserError(f"Found no EEG channel among {listing(found, 64)}. Name the EEG channels with --eeg.")

    factors = [1.0] * len(channels)
    stated = {
        i: unit_factor(settings.unit or channels[i].unit)
        for i, role in enumerate(roles)
        if role in ("eeg", "ref")
    }
    unitless = [i for i, factor in stated.items() if factor is None]
    guess = guess_factor(sample[:, unitless], sfreq) if sample is not None and unitless else 1.0
    for i, factor in stated.items():
        factors[i] = guess if factor is None else factor

    def named(role: Role) -> list[str]:
        return [names[i] for i in dict.fromkeys([*chosen, *range(len(names))]) if roles[i] == role]

    eeg = [i for i, role in enumerate(roles) if role == "eeg"]
    device = known_layout(channels)
    notes = [f"Recognised the {device} layout."] if device else []
    notes.append(f"EEG ({len(eeg)}): {listing([names[i] for i in eeg])}.")
    notes.append(f"References: {listing(named('ref')) or 'none'}.")
    notes += [f"Triggers, taken as markers: {listing(named('trigger'))}."] * ("trigger" in roles)
    if bads:
        notes.append(f"Left out, since the file marks them as bad: {listing([names[i] for i in bads])}.")
    others = [i for i in range(len(names)) if i not in bads]
    notes += _reasons([names[i] for i in others], [verdicts[i] for i in others])
    for factor in dict.fromkeys(stated.values()):
        if factor is not None and factor != 1:
            notes.append(f"Values in {unit_name(factor)} are converted to µV.")
    if unitless:
        which = "" if len(unitless) == len(stated) else f" for {listing([names[i] for i in unitless])}"
        notes.append(f"No unit of voltage is stated{which}; {guess_note(guess)}")
    warning = size_warning(sample[:, eeg] * np.take(factors, eeg), sfreq) if sample is not None else None
    counters = [i for i, channel in enumerate(channels) if is_counter(channel)]
    counters += [i for i, verdict in enumerate(verdicts) if verdict.counts_samples]
    return ChannelMap(
        channels=tuple(channels),
        roles=tuple(roles),
        factors=tuple(factors),
        refs=tuple(named("ref")),
        unitless=tuple(unitless),
        sized=sample is not None and bool((sample[1:, eeg] > sample[:-1, eeg]).any()),
        counter=next((i for i in counters if i not in chosen), None),
        notes=tuple(notes),
        warnings=(warning,) if warning else (),
    )


def undecided(channels: Sequence[Channel], settings: ChannelSettings | None = None) -> list[int]:
    """The columns whose role may depend on their values."""
    settings = settings or ChannelSettings()
    channels = _with_unique_names(channels)
    chosen = _chosen_roles(channels, settings)
    return [i for i, claim in enumerate(claims(channels)) if not (claim.firm or i in chosen or settings.eeg)]


def relabelled(
    channels: Sequence[Channel], labels: Sequence[str], sample: np.ndarray | None = None, sfreq: float = 256.0
) -> tuple[Channel, ...]:
    """`labels` name every column, or else just those that are EEG and references."""
    for values in (sample, None):
        verdicts = _verdicts(channels, ChannelSettings(), {}, values, sfreq)
        signal = [i for i, verdict in enumerate(verdicts) if verdict.role in ("eeg", "ref")]
        if len(labels) == len(signal):
            break
    if len(labels) not in (len(channels), len(signal)):
        some = f", of which {len(signal)} are EEG or references" * (len(signal) < len(channels))
        raise UserError(f"--labels has {len(labels)} names for {len(channels)} columns{some}.")
    new = dict(zip(signal if len(labels) == len(signal) else range(len(channels)), labels, strict=True))
    return tuple(replace(c, name=new.get(i, c.name)) for i, c in enumerate(channels))


def _verdicts(
    channels: Sequence[Channel],
    settings: ChannelSettings,
    chosen: dict[int, Role],
    sample: np.ndarray | None,
    sfreq: float,
) -> list[Verdict]:
    claimed = claims(channels)
    for i, role in chosen.items():
        claimed[i] = replace(claimed[i], role=role, why="--ignore", firm=True)
    if sample is not None:
        sample = np.where(np.abs(sample) < 1e30, sample, np.nan) * np.array(
            [unit_factor(settings.unit or channel.unit) or 1.0 for channel in channels]
        )
    verdicts = judge(claimed, sample, sfreq)
    for i, verdict in enumerate(verdicts):
        if settings.eeg and not (i in chosen or (claimed[i].firm and verdict.role != "eeg")):
            verdicts[i] = Verdict("other", "not in --eeg", counts_samples=verdict.counts_samples)
    return verdicts


def _reasons(names: Sequence[str], verdicts: Sequence[Verdict]) -> list[str]:
    """A line on what was left out and why, and one on what was kept in doubt."""

    def grouped(role: Role, weak_only: bool) -> str:
        groups: dict[str, list[str]] = {}
        for name, verdict in zip(names, verdicts, strict=True):
            if verdict.role == role and (verdict.weak or not weak_only):
                groups.setdefault(verdict.why, []).append(name)
        return "; ".join(f"{listing(group)} ({why})" for why, group in groups.items())

    lines = []
    if left_out := grouped("other", weak_only=False):
        lines.append(f"Not EEG, so never cleaned: {left_out}.")
        if weak := [name for name, v in zip(names, verdicts, strict=True) if v.role == "other" and v.weak]:
            lines[0] += f" The evidence is weak for {listing(weak)}; --eeg names the EEG channels."
        if any(verdict.role == "other" and verdict.why == STEPS for verdict in verdicts):
            lines[0] += " --triggers takes a column's steps as markers."
    if kept := grouped("eeg", weak_only=True):
        lines.append(f"Taken as EEG on weak evidence: {kept}. --eeg or --ignore overrides this.")
    return lines


def _chosen_roles(channels: Sequence[Channel], settings: ChannelSettings) -> dict[int, Role]:
    """The roles that people chose. A mark of bad acts like --ignore, unless a setting names that channel."""
    names = [channel.name for channel in channels]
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
    for i, channel in enumerate(channels):
        if channel.bad and channel.kind != "trigger":
            chosen.setdefault(i, "other")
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
        out[name] = replace(channel, name=name)
    return list(out.values())
