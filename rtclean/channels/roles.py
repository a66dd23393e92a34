"""Decides what each column of a stream or file is, and how its values become µV."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr, field_validator

from rtclean.channels.behaviour import MAX_VALUE
from rtclean.channels.declared import Role, claims, is_counter, known_layout, ref_kind
from rtclean.channels.evidence import STEPS, Verdict, judge, without_counters
from rtclean.channels.names import Channel, find_channel, listing, name_key
from rtclean.channels.units import guess_factor, guess_note, size_warning, unit_factor, unit_name
from rtclean.errors import UserError
from rtclean.text import split_list

SETTING_OF: dict[Role, str] = {"ref": "refs", "eeg": "eeg", "trigger": "triggers", "other": "ignore"}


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

    _fitted: frozenset[str] = PrivateAttr(frozenset())  # see `fitted_to`

    def fitted_to(self, ch_names: Sequence[str]) -> Self:
        """A copy under which a calibration's channels are EEG, even those with a name such as VEO."""
        settings = self.model_copy()
        settings._fitted = self._fitted | {name_key(name) for name in ch_names}
        return settings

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
    sized: bool  # whether the sample moved, so that a missing unit and the EEG's size could be judged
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
        ref_kinds = {i: ref_kind(self.channels[i]) for i in self.columns("ref")}
        return tuple(ref_kinds.get(i) or "EEG" for i in self.signal)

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
    chosen = _chosen_roles(channels, settings)
    verdicts = _verdicts(channels, settings, chosen, sample, sfreq)
    roles = [verdict.role for verdict in verdicts]
    if "eeg" not in roles:
        found = [
            f"{c.name} (marked as bad)" if _is_bad(c, roles[i]) else c.name for i, c in enumerate(channels)
        ]
        raise UserError(f"Found no EEG channel among {listing(found, 64)}. Name the EEG channels with --eeg.")
    eeg = [i for i, role in enumerate(roles) if role == "eeg"]
    chosen_first = [*chosen, *(i for i in range(len(channels)) if i not in chosen)]
    refs = [channels[i].name for i in chosen_first if roles[i] == "ref"]
    triggers = [channels[i].name for i in chosen_first if roles[i] == "trigger"]

    signal = [i for i, role in enumerate(roles) if role in ("eeg", "ref")]
    stated = {i: unit_factor(settings.unit or channels[i].unit) for i in signal}
    unitless = [i for i in signal if stated[i] is None]
    guess = guess_factor(sample[:, unitless], sfreq) if sample is not None and unitless else 1.0
    factors = [1.0] * len(channels)
    for i in signal:
        factors[i] = stated[i] or guess

    warning = size_warning(sample[:, eeg] * np.take(factors, eeg), sfreq) if sample is not None else None
    counters = [i for i, channel in enumerate(channels) if is_counter(channel)]
    counters += [i for i, verdict in enumerate(verdicts) if verdict.counts_samples]
    return ChannelMap(
        channels=tuple(channels),
        roles=tuple(roles),
        factors=tuple(factors),
        refs=tuple(refs),
        unitless=tuple(unitless),
        sized=sample is not None and bool((sample[1:, eeg] > sample[:-1, eeg]).any()),
        counter=next((i for i in counters if i not in chosen), None),
        notes=(*_role_notes(channels, verdicts, refs, triggers), *_unit_notes(channels, stated, guess)),
        warnings=(warning,) if warning else (),
    )


def undecided(channels: Sequence[Channel], settings: ChannelSettings | None = None) -> list[int]:
    """The columns whose role may depend on their values."""
    settings = settings or ChannelSettings()
    channels = _with_unique_names(channels)
    chosen = _chosen_roles(channels, settings)
    if settings.eeg:
        return []
    claimed = claims(channels)
    doubted = {i for i, claim in enumerate(claimed) if not claim.firm}
    # A counter amid the electrodes has taken the place of one. Further amplifiers do that too, unlabelled.
    signal = [i for i, claim in enumerate(claimed) if claim.role in ("eeg", "ref")]
    if signal and any(map(is_counter, channels[signal[0] : signal[-1]])):
        doubted.update(signal)
    return sorted(doubted - chosen.keys())


def relabelled(
    channels: Sequence[Channel], labels: Sequence[str], sample: np.ndarray | None = None, sfreq: float = 256.0
) -> tuple[Channel, ...]:
    """`labels` name every column, or else just those that are EEG and references."""

    def signal_columns(values: np.ndarray | None) -> list[int]:
        verdicts = _verdicts(channels, ChannelSettings(), {}, values, sfreq)
        return [i for i, verdict in enumerate(verdicts) if verdict.role in ("eeg", "ref")]

    columns = signal_columns(sample)
    if len(labels) != len(columns):  # the user may have counted by names alone
        columns = signal_columns(None)
    if len(labels) == len(channels):
        columns = list(range(len(channels)))
    if len(labels) != len(columns):
        some = f", of which {len(columns)} are EEG or references" if len(columns) < len(channels) else ""
        raise UserError(f"--labels has {len(labels)} names for {len(channels)} columns{some}.")
    new = dict(zip(columns, labels, strict=True))
    return tuple(replace(channel, name=new.get(i, channel.name)) for i, channel in enumerate(channels))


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
        factors = [unit_factor(settings.unit or channel.unit) or 1.0 for channel in channels]
        sample = np.where(np.abs(sample) < MAX_VALUE, sample, np.nan) * np.array(factors)
    verdicts = without_counters(judge(claimed, sample, sfreq), sample, sfreq)
    for i, role in chosen.items():
        if verdicts[i].role != role:  # a setting outranks the values
            verdicts[i] = Verdict(role)
    if settings.eeg:
        for i, verdict in enumerate(verdicts):
            has_other_role = claimed[i].firm and verdict.role != "eeg"
            if i not in chosen and not has_other_role:
                verdicts[i] = Verdict("other", "not in --eeg", counts_samples=verdict.counts_samples)
    return verdicts


def _role_notes(
    channels: Sequence[Channel], verdicts: Sequence[Verdict], refs: list[str], triggers: list[str]
) -> Iterator[str]:
    judged = list(zip(channels, verdicts, strict=True))
    eeg = {channel.name: verdict for channel, verdict in judged if verdict.role == "eeg"}
    bads = [channel.name for channel, verdict in judged if _is_bad(channel, verdict.role)]
    others = {
        channel.name: verdict for channel, verdict in judged if verdict.role == "other" and not channel.bad
    }
    if device := known_layout(channels):
        yield f"Recognised the {device} layout."
    yield f"EEG ({len(eeg)}): {listing(list(eeg))}."
    yield f"References: {listing(refs) or 'none'}."
    if triggers:
        yield f"Triggers, taken as markers: {listing(triggers)}."
    if bads:
        yield f"Left out, since the file marks them as bad: {listing(bads)}."
    if others:
        note = f"Not EEG, so never cleaned: {_by_reason(others)}."
        if weak := [name for name, verdict in others.items() if verdict.weak]:
            note += f" The evidence is weak for {listing(weak)}; --eeg names the EEG channels."
        if any(verdict.why == STEPS for verdict in others.values()):
            note += " --triggers takes a column's steps as markers."
        yield note
    if doubted := {name: verdict for name, verdict in eeg.items() if verdict.weak}:
        yield f"Taken as EEG on weak evidence: {_by_reason(doubted)}. --eeg or --ignore overrides this."


def _by_reason(verdicts: dict[str, Verdict]) -> str:
    """Such as "x, y, z (motion sensor); ECG (by name)"."""
    groups: dict[str, list[str]] = {}
    for name, verdict in verdicts.items():
        groups.setdefault(verdict.why, []).append(name)
    return "; ".join(f"{listing(names)} ({why})" for why, names in groups.items())


def _unit_notes(channels: Sequence[Channel], stated: dict[int, float | None], guess: float) -> Iterator[str]:
    for factor in dict.fromkeys(stated.values()):
        if factor is not None and factor != 1:
            yield f"Values in {unit_name(factor)} are converted to µV."
    if unitless := [channels[i].name for i, factor in stated.items() if factor is None]:
        which = "" if len(unitless) == len(stated) else f" for {listing(unitless)}"
        yield f"No unit of voltage is stated{which}; {guess_note(guess)}"


def _is_bad(channel: Channel, role: Role) -> bool:
    return channel.bad and role == "other"


def _chosen_roles(channels: Sequence[Channel], settings: ChannelSettings) -> dict[int, Role]:
    """The roles that people chose. A mark of bad acts like --ignore, unless a setting names that channel."""
    names = [channel.name for channel in channels]
    chosen: dict[int, Role] = {}
    for role, setting in SETTING_OF.items():
        for name in getattr(settings, setting):
            first = chosen.setdefault(find_channel(name, names), role)
            if first != role:
                raise UserError(f"Channel {name!r} is named in both --{SETTING_OF[first]} and --{setting}.")
    for i, channel in enumerate(channels):
        if channel.bad and channel.kind != "trigger":
            chosen.setdefault(i, "other")
    if settings._fitted and not settings.eeg:
        for i, claim in enumerate(claims(channels)):
            if claim.firm and claim.role != "eeg" and name_key(names[i]) in settings._fitted:
                chosen.setdefault(i, "eeg")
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
