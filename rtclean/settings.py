"""The validated settings behind flags and TOML alike. A flag and its TOML key have the same name."""

from __future__ import annotations

import json
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import UnionType
from typing import TYPE_CHECKING, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, field_validator

from rtclean.errors import Model, UserError, as_flag, unknown, validated
from rtclean.hints import command_line
from rtclean.methods import DEFAULT_METHOD, METHODS, stage_class
from rtclean.methods.dsp.resample import MAX_KEPT_HZ
from rtclean.methods.model_file import default_method, method_of, packaged_models
from rtclean.migrations import check_version
from rtclean.provenance import Provenance
from rtclean.sources.settings import SourceSettings
from rtclean.text import split_list
from rtclean.toml_file import read_toml

if TYPE_CHECKING:
    from rtclean.channels.roles import ChannelMap
    from rtclean.cleaner import Cleaner
    from rtclean.io.recording import Recording
    from rtclean.sources.stream import InputStream

STAGES = ("prefilter", *METHODS)


class CleaningSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    method: str | None = Field(
        None,
        description=f"One method, or a chain such as rls,cnn-lstm. The default is {DEFAULT_METHOD}. "
        f"One of {', '.join(METHODS)}",
    )
    model: Path | None = Field(None, description="A file from `rtclean train`, in place of the packaged one")
    mains: Literal[50, 60] | None = Field(
        None, description="The mains frequency in Hz. By default it is detected"
    )
    prefilter: bool = Field(True, description="Band-pass and notch before cleaning")

    @field_validator("mains", mode="before")
    @classmethod
    def _number(cls, mains: Any) -> Any:
        return int(mains) if mains in ("50", "60") else mains


class ServiceSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    name: str | None = Field(
        None, description="The cleaned stream's name. By default, the source's name with -clean"
    )
    duration: float | None = Field(None, gt=0, description="Stop after this many seconds")
    report: Path | None = Field(None, description="Write counts and latencies to this JSON file at the end")
    record: Path | None = Field(None, description="Record the whole experiment to this XDF file")
    record_only: tuple[str, ...] | None = Field(
        None,
        description="What to record besides the raw and cleaned signals and their markers: LSL streams, "
        "`quality` or `none`. By default, the quality and every marker stream and decoder",
    )
    overwrite: bool = Field(False, description="Replace the report and the recording if they exist")
    dashboard: int | None = Field(
        None, ge=0, le=65535, description="Serve the dashboard, /metrics and /healthz on this port; 0 for any"
    )
    dashboard_host: str = Field("127.0.0.1", description="The address that the dashboard listens on")
    latency_budget: float | None = Field(
        None, gt=0, description="Warn while over 1% of samples are older than this when published, ms"
    )

    @field_validator("name")
    @classmethod
    def _readable(cls, name: str | None) -> str | None:
        if name is not None and (not name.strip() or min(name) < " "):
            raise ValueError("it must not be empty or hold control characters")
        return name


@dataclass(frozen=True)
class Settings:
    source: str | None  # what to read, if the file names it
    input: SourceSettings  # of a live source or of a file
    cleaning: CleaningSettings
    service: ServiceSettings
    stages: dict[str, dict[str, Any]]
    file: Path | None = None  # where they came from
    # Those that were typed as flags, a stage's as "rls.taps". A file may also hold some for other commands.
    given: Mapping[str, Any] = field(default_factory=dict)

    def cleaner(
        self,
        sfreq: float,
        ch_names: Sequence[str],
        refs: Sequence[str],
        method: str | None = None,
        kind: type[Cleaner] | None = None,
    ) -> Cleaner:
        """A Cleaner, or a subclass `kind`, for these channels. `method` replaces the one in the settings."""
        from rtclean.cleaner import Cleaner

        chosen = self.cleaning
        return (kind or Cleaner)(
            sfreq,
            ch_names,
            refs,
            method=method or chosen.method,
            prefilter=chosen.prefilter,
            model=chosen.model,
            mains=chosen.mains,
            options=self.stages,
            eeg=ch_names,  # their roles have been decided
        )

    def changed(self, **values: Any) -> Settings:
        """A copy with other values for some settings of the input or of the cleaning, unchecked."""
        of_input = {key: value for key, value in values.items() if key in SourceSettings.model_fields}
        of_cleaning = {key: value for key, value in values.items() if key not in of_input}
        return replace(
            self,
            input=self.input.model_copy(update=of_input),
            cleaning=self.cleaning.model_copy(update=of_cleaning),
        )

    def with_mains(self, stated: int | None) -> Settings:
        """A copy with the mains frequency that a recording states, unless the user gave one."""
        return self.changed(mains=self.cleaning.mains or stated)

    def following(self, provenance: Provenance) -> Settings:
        """A copy that cleans a raw signal in the way that `provenance` states."""
        stages: dict[str, dict[str, Any]] = {}
        for name, value in provenance.values.items():
            stage, _, key = name.partition(".")
            if stage in STAGES and key in stage_settings(stage).model_fields:
                stages.setdefault(stage, {})[key] = value
        for stage, values in self.stages.items():
            if "model" in values:
                stages.setdefault(stage, {})["model"] = values["model"]
        model = self.cleaning.model
        if not model and not any("model" in values for values in stages.values()):
            # The statement has a model's name but not its folder.
            names = [Path(stated.rpartition("@")[0]) for stated in split_list(provenance.model or "")]
            own = [name for name in names if name.stem not in split_list(provenance.method)]
            if own:
                model = Path(own[0].stem) if own[0].stem in packaged_models() else own[0]
        return replace(self, stages=stages).changed(
            method=provenance.method,
            model=model,
            prefilter=provenance.prefilter != "false",
            refs=tuple(split_list(provenance.refs or "")),
        )

    def stages_in_use(self, methods: Iterable[str] = ()) -> list[str]:
        """The stages of `methods`, or else of the method in these settings, and the prefilter if it is on."""
        methods = methods or [self.cleaning.method or default_method(self.cleaning.model)]
        stages = [stage for method in methods for stage in split_list(method.lower())]
        return [*stages, "prefilter"] if self.cleaning.prefilter else stages

    def unused_flags(self, methods: Iterable[str] = ()) -> list[str]:
        """A sentence for each typed flag that belongs to a stage which is not in use."""
        sentences = []
        for name, value in self.given.items():
            stage = "prefilter" if name == "mains" else name.rpartition(".")[0]
            if stage and stage not in self.stages_in_use(methods):
                sentences.append(f"{as_flag(name, value)} has no effect, because {stage} is not in use.")
        return sentences

    def input_flags(self) -> list[str]:
        """The flags that give another source of the same amplifier these channels, at this rate."""
        flags = []
        for key in ("labels", "eeg", "refs", "triggers", "ignore"):
            if names := getattr(self.input, key):
                flags += _flag(key, ",".join(names))
        if self.input.decimate:
            flags += _flag("decimate", self.input.decimate)
        return flags

    def cleaning_flags(self) -> list[str]:
        """The flags that clean as these settings do. What equals a default is left out."""
        flags = []
        for key in ("method", "model", "mains"):
            if value := getattr(self.cleaning, key):
                flags += _flag(key, value)
        if not self.cleaning.prefilter:
            flags.append("--no-prefilter")
        for stage, values in self.stages.items():
            defaults = stage_settings(stage)().model_dump(mode="json")
            for key, value in json.loads(json.dumps(values, default=str)).items():
                if value != defaults[key] and value is not None:
                    flags += _flag("set", f"{stage}.{key}={_toml(value)}")
        return flags

    def run_command(self, *more: object) -> str:
        """The command, as it is typed, that cleans a live SOURCE with these settings."""
        return command_line("run", "SOURCE", *self.cleaning_flags(), *self.input_flags(), *more)

    def recording(self, path: str | Path, as_live: bool = False) -> tuple[Recording, ChannelMap]:
        """A file and the roles of its columns. With `as_live`, it has the rate that the service would use."""
        from rtclean.io import open_mapped

        settings = self.fitted_to_ica()
        recording, layout = open_mapped(path, settings.input, self.input.sfreq, self.input.labels)
        return settings.lowered(recording, layout, as_live), layout

    def lowered(self, recording: Recording, layout: ChannelMap, as_live: bool) -> Recording:
        """At the rate that --decimate asks for, or else at the default one."""
        from rtclean.io.decimate import decimated, file_factor

        factor = self.input.decimate or file_factor(recording.sfreq, self.stages_in_use, as_live)
        return decimated(recording, layout.signal, factor)

    def fitted_to(self, ch_names: Sequence[str], sfreq: float) -> Settings:
        """A copy that gives a calibration the EEG channels and the high rate that it was made with."""
        decimate = self.input.decimate or (1 if sfreq > MAX_KEPT_HZ else None)
        return replace(self, input=self.input.fitted_to(ch_names)).changed(decimate=decimate)

    def fitted_to_ica(self) -> Settings:
        """`fitted_to` the ICA calibration, if one is in use."""
        model = self.stages.get("ica", {}).get("model") or self.cleaning.model
        with suppress(UserError):  # a bad model is reported when the Cleaner is made
            if model and method_of(model) == "ica":
                from rtclean.methods.ica.calibration import read_ica

                calibration = read_ica(Path(model))
                return self.fitted_to(calibration.eeg, calibration.sfreq)
        return self

    def feed(self, source: str | None = None) -> InputStream:
        """An unopened InputStream for `source`, or else for the one that the file names."""
        from rtclean.sources.stream import InputStream

        source = source or self.source
        if not source:
            raise UserError(
                "Name a source: lsl:NAME, brainflow:BOARD, serial:PORT, cortex:, file:PATH or sim. "
                "`rtclean list` shows what is there."
            )
        return InputStream(source, self.fitted_to_ica().input)


def load_settings(
    path: Path | None = None, flags: Mapping[str, Any] | None = None, assignments: Sequence[str] = ()
) -> Settings:
    """The file's settings, overridden by `flags` and by `assignments` such as "rls.taps=4"."""
    values, stages = _plain_and_stages(read_toml(path)) if path else ({}, {})
    given = dict(flags or {})
    values.update(given)
    for assignment in assignments:
        match = re.fullmatch(r"\s*([^.=]+)\.([^=]+?)\s*=(.*)", assignment)
        if not match:
            raise UserError(f"--set takes STAGE.SETTING=VALUE, such as rls.taps=4, not {assignment!r}.")
        stage, key = _stage_name(match[1]), _key(match[2])
        stages.setdefault(stage, {})[key] = given[f"{stage}.{key}"] = _literal(match[3].strip())

    def part(model: type[Model]) -> Model:
        return _checked(model, {key: values[key] for key in values if key in model.model_fields}, "setting")

    for name, table in stages.items():
        checked = _checked(stage_settings(name), table, f"{name} setting")
        stages[name] = {key: getattr(checked, key) for key in table}
    source = values.get("source")
    if not isinstance(source, str | None):
        raise UserError(f'Bad setting source = {source!r}: it must be text, such as "lsl:NAME".')
    cleaning = part(CleaningSettings)
    if cleaning.method is not None:
        for name in cleaning.method.split(","):
            if name.strip().lower() not in METHODS:  # said now, and not after a wait for the source
                raise unknown("method", name.strip(), METHODS)
    return Settings(source, part(SourceSettings), cleaning, part(ServiceSettings), stages, path, given)


def settings_of(options: Mapping[str, Mapping[str, Any]] | None = None, **arguments: Any) -> Settings:
    """From the arguments of a Python function: flags by name, None for a default, and settings by stage."""
    flags = {key: value for key, value in arguments.items() if value is not None}
    return replace(load_settings(flags=flags), stages={k: dict(v) for k, v in (options or {}).items()})


def stage_settings(name: str) -> type[BaseModel]:
    if name == "prefilter":
        from rtclean.methods.prefilter import PrefilterSettings

        return PrefilterSettings
    return stage_class(name).Settings


def container(annotation: Any) -> type | None:
    """`tuple` if a field of this type holds a list, `dict` if it holds a table."""
    origin = get_origin(annotation)
    if origin in (Union, UnionType):  # the type or None
        return container(get_args(annotation)[0])
    if origin in (tuple, list):
        return tuple
    return dict if origin is dict else None


def _flag(key: str, value: object) -> list[str]:
    if str(value).startswith("-"):  # it would be taken for the next flag
        return [f"--{key}={value}"]
    return [f"--{key}", str(value)]


def _plain_and_stages(document: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """A file's plain settings, and its tables of stage settings."""
    models = (SourceSettings, CleaningSettings, ServiceSettings)
    known = ["source", *(key for model in models for key in model.model_fields)]
    values, stages = {}, {}
    document = _normalised(document)
    check_version("settings file", document.pop("version", 1))
    for key, value in document.items():
        if isinstance(value, dict) and (key not in known or key in STAGES):
            name = _stage_name(key)
            stages[name] = _normalised(value)
            own = stage_settings(name).model_fields
            if strays := [setting for setting in value if setting in known and setting not in own]:
                raise UserError(
                    f"The setting {strays[0]!r} is under [{name}]. Move it above the first [stage]."
                )
        elif key in known:
            values[key] = value
        else:
            raise unknown("setting", key, known)
    return values, stages


def _normalised(table: Mapping[str, Any]) -> dict[str, Any]:
    """With its keys in small letters and with underscores."""
    keys = [_key(key) for key in table]
    for key in keys:
        if keys.count(key) > 1:
            raise UserError(f"The setting {key!r} is given twice, in two spellings.")
    return dict(zip(keys, table.values(), strict=True))


def _key(name: str) -> str:
    return name.strip().lower().replace("-", "_")


def _stage_name(text: str) -> str:
    name = _key(text).replace("_", "-")
    if name not in STAGES:
        raise unknown("stage", name, STAGES)
    return name


def _literal(text: str) -> Any:
    """A number, truth value or list where TOML would see one, and otherwise the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _toml(value: Any) -> str:
    """The text that `_literal` reads as `value`. JSON spells everything but a table as TOML does."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)


def _checked(model: type[Model], values: Mapping[str, Any], what: str) -> Model:
    """`validated`, which also takes a list as "A,B"."""
    values = dict(values)
    for key, info in model.model_fields.items():
        if container(info.annotation) is tuple and isinstance(values.get(key), str):
            values[key] = split_list(values[key])
    return validated(model, values, what)
