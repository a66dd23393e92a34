"""The flags that commands share, made from the settings models so that each is written only once.

@with_settings(RECORDING, CLEANING)
def command(path: Path, *, settings: Settings) -> None:
    eeg = read_eeg(*settings.recording(path))
    cleaner = settings.cleaner(eeg.sfreq, eeg.ch_names, eeg.refs)
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from copy import copy
from pathlib import Path
from typing import Annotated, Any, get_type_hints

from cyclopts import Group, Parameter
from pydantic.fields import FieldInfo

from rtclean.channels.roles import ChannelSettings
from rtclean.errors import UserError
from rtclean.settings import CleaningSettings, ServiceSettings, container, load_settings
from rtclean.sources.settings import SourceSettings

Flags = tuple[Group, Mapping[str, FieldInfo]]
Command = Callable[..., int | None]
Switch = Annotated[bool, Parameter(negative=())]  # a flag with no --no- form

_INPUT = Group("Input", sort_key=1)
_FILE_KEYS = (*ChannelSettings.model_fields, "sfreq")
_LABELS = SourceSettings.model_fields["labels"]
_DECIMATE = copy(SourceSettings.model_fields["decimate"])
_DECIMATE.description = "Divide the rate by this; a file keeps its rate unless told"

FILE: Flags = (_INPUT, {key: SourceSettings.model_fields[key] for key in _FILE_KEYS})
RECORDING: Flags = (
    _INPUT,
    {**FILE[1], "labels": SourceSettings.model_fields["labels"], "decimate": _DECIMATE},
)
SOURCE: Flags = (_INPUT, SourceSettings.model_fields)
CLEANING: Flags = (Group("Cleaning", sort_key=2), CleaningSettings.model_fields)
SERVICE: Flags = (Group("Service", sort_key=3), ServiceSettings.model_fields)

CONFIG_HELP = "A TOML file of settings. Flags override it"
SET_HELP = "One setting of a stage, such as rls.taps=4. May be repeated"


def with_settings(*groups: Flags) -> Callable[[Command], Command]:
    """Give a command these groups of flags and --config, and pass it the result as `settings`."""

    def decorate(function: Command) -> Command:
        hints = get_type_hints(function, include_extras=True)
        own = [
            parameter.replace(annotation=hints[name])
            for name, parameter in inspect.signature(function).parameters.items()
            if name != "settings"
        ]
        fields = {key: field for _, flags in groups for key, field in flags.items()}
        shared = [_flag_for(key, field, group) for group, flags in groups for key, field in flags.items()]
        if CLEANING in groups:
            shared.append(_flag("set", list[str], Parameter(help=SET_HELP, group=CLEANING[0])))
        shared.append(_flag("config", Path, Parameter(help=CONFIG_HELP)))

        def command(*args: Any, config: Path | None = None, **kwargs: Any) -> int | None:
            flags = {key: _value(key, fields[key], kwargs.pop(key)) for key in fields if key in kwargs}
            settings = load_settings(config, flags, kwargs.pop("set", ()))
            return function(*args, settings=settings, **kwargs)

        parameters = [*own, *shared]
        command.__doc__, command.__module__ = function.__doc__, function.__module__
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return command

    return decorate


def _flag(name: str, kind: Any, details: Parameter) -> inspect.Parameter:
    # A flag that is left out has no value at all, so that it does not override the file's.
    annotation = Annotated[kind | None, details]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _flag_for(key: str, field: FieldInfo, group: Group) -> inspect.Parameter:
    default = field.get_default(call_default_factory=True)
    text = field.description or ""
    if default and default is not True:
        text += f" (default: {','.join(map(str, default)) if isinstance(default, tuple) else default})"
    kind = list[str] if container(field.annotation) else field.annotation
    return _flag(key, kind, Parameter(help=text, group=group, negative=() if default is False else None))


def _value(key: str, field: FieldInfo, given: Any) -> Any:
    """A flag's value as the TOML file would hold it."""
    holds = container(field.annotation)
    if holds is dict:
        for item in given:
            if "=" not in item:
                raise UserError(f"--{key.replace('_', '-')} takes KEY=VALUE, not {item!r}.")
        return dict(item.split("=", 1) for item in given)
    return ",".join(given) if holds else given
