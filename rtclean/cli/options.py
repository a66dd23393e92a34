"""The flags that commands share, made from the settings models so that each is written only once.

@with_settings(RECORDING, CLEANING)
def command(path: Path, *, settings: Settings) -> None:
    signal = read_signal(*settings.recording(path))
    cleaner = settings.cleaner(signal.sfreq, signal.ch_names, signal.refs)
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple, get_type_hints

from cyclopts import Group, Parameter
from pydantic.fields import FieldInfo

from rtclean.channels.roles import ChannelSettings
from rtclean.errors import UserError, as_flag
from rtclean.settings import CleaningSettings, ServiceSettings, container, load_settings
from rtclean.sources.settings import SourceSettings

Command = Callable[..., int | None]
Switch = Annotated[bool, Parameter(negative=())]  # a flag with no --no- form


class Flags(NamedTuple):
    """A section of a command's help, with one flag for each field."""

    group: Group
    fields: Mapping[str, FieldInfo]
    defaults_by_kind: Mapping[str, Mapping[str, Any]] = {}  # where each kind of decoder has its own


_INPUT = Group("Input", sort_key=1)
_FIELDS = SourceSettings.model_fields

FILE = Flags(_INPUT, {key: _FIELDS[key] for key in (*ChannelSettings.model_fields, "sfreq")})
RECORDING = Flags(_INPUT, {**FILE.fields, "labels": _FIELDS["labels"], "decimate": _FIELDS["decimate"]})
SOURCE = Flags(_INPUT, _FIELDS)
CLEANING = Flags(Group("Cleaning", sort_key=2), CleaningSettings.model_fields)
SERVICE = Flags(Group("Service", sort_key=3), ServiceSettings.model_fields)

CONFIG_HELP = "A TOML file of settings. Flags override it"
SET_HELP = "One setting of a stage, such as rls.taps=4. May be repeated"


def with_settings(*sections: Flags) -> Callable[[Command], Command]:
    """Give a command these flags and --config, and pass it the result as `settings`.

    `settings.given` has every flag that was typed: the command's own, and those of a decoder too.
    """
    fields = {key: field for section in sections for key, field in section.fields.items()}

    def decorate(function: Command) -> Command:
        hints = get_type_hints(function, include_extras=True)
        parameters = [
            parameter.replace(annotation=hints[name])
            for name, parameter in inspect.signature(function).parameters.items()
            if name != "settings"
        ]
        parameters += [_flag_for(key, section) for section in sections for key in section.fields]
        if CLEANING in sections:
            parameters.append(_flag("set", list[str], Parameter(help=SET_HELP, group=CLEANING.group)))
        parameters.append(_flag("config", Path, Parameter(help=CONFIG_HELP)))

        def command(*args: Any, config: Path | None = None, **own: Any) -> int | None:
            flags = {key: _value(key, fields[key], own.pop(key)) for key in fields if key in own}
            settings = load_settings(config, flags, own.pop("set", ()))
            return function(*args, settings=replace(settings, given={**own, **settings.given}), **own)

        command.__doc__, command.__module__ = function.__doc__, function.__module__
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return command

    return decorate


def _flag(name: str, kind: Any, details: Parameter) -> inspect.Parameter:
    # A flag that is left out has no value at all, so that it does not override the file's.
    annotation = Annotated[kind | None, details]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _flag_for(key: str, section: Flags) -> inspect.Parameter:
    field = section.fields[key]
    default = None if field.is_required() else field.get_default(call_default_factory=True)
    by_kind = section.defaults_by_kind.items()
    defaults = [f"{_typed(values[key])} for {kind}" for kind, values in by_kind if key in values]
    if default and default is not True:
        defaults.append(f"else {_typed(default)}" if defaults else _typed(default))
    text = f"{field.description} (default: {', '.join(defaults)})" if defaults else field.description
    details = Parameter(help=text, group=section.group, negative=() if default is False else None)
    return _flag(key, list[str] if container(field.annotation) else field.annotation, details)


def _typed(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_typed, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def _value(key: str, field: FieldInfo, given: Any) -> Any:
    """A flag's value as the TOML file would hold it."""
    holds = container(field.annotation)
    if holds is dict:
        for item in given:
            if "=" not in item:
                raise UserError(f"{as_flag(key, given)} takes KEY=VALUE, not {item!r}.")
        return dict(item.split("=", 1) for item in given)
    return ",".join(given) if holds else given
