"""The flags of `calibrate` and `decode` that are made from a decoder's settings."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

from cyclopts import Group, Parameter
from pydantic.fields import FieldInfo

from rtclean.cli.options import Command
from rtclean.settings import container


def with_decoder_flags(
    title: str, fields: Mapping[str, FieldInfo], defaults_by_kind: Mapping[str, Mapping[str, Any]]
) -> Callable[[Command], Command]:
    """Goes above `with_settings`, and adds a group with a flag for each field.

    The command's parameter `given` gets every flag that was typed, of any group, with its value.
    """
    group = Group(title, sort_key=0)

    def decorate(function: Command) -> Command:
        own = dict(inspect.signature(function).parameters)
        del own["given"]
        parameters = list(own.values())
        for name, field in fields.items():
            text = f"{field.description}{_defaults(name, field, defaults_by_kind)}"
            # The settings split a list such as 8,30 themselves.
            kind: Any = str if container(field.annotation) else field.annotation
            annotation = Annotated[kind | None, Parameter(help=text, group=group, negative=())]
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            )

        def command(*args: Any, **given: Any) -> int | None:
            return function(*args, given=given, **{name: given[name] for name in given if name in own})

        command.__doc__ = function.__doc__
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return command

    return decorate


def _defaults(name: str, field: FieldInfo, by_kind: Mapping[str, Mapping[str, Any]]) -> str:
    """Such as " (default: 0.8 for p300, else 2)"."""
    parts = [f"{_typed(values[name])} for {kind}" for kind, values in by_kind.items() if name in values]
    if field.default and not field.is_required():
        parts.append(f"else {_typed(field.default)}" if parts else _typed(field.default))
    return f" (default: {', '.join(parts)})" if parts else ""


def _typed(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_typed, value))
    return f"{value:g}" if isinstance(value, float) else str(value)
