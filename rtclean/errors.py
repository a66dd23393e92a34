"""Mistakes of the user's, worded so that the message alone is enough to put them right."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, TypeVar

from rtclean.hints import runnable

if TYPE_CHECKING:
    from pydantic import BaseModel

Model = TypeVar("Model", bound="BaseModel")

# Bounds on input, above anything real, so that a wrong file or stream is refused at once.
MAX_CHANNELS = 1024
MIN_SFREQ, MAX_SFREQ = 16.0, 200_000.0
MAX_LINE_LENGTH = 1_000_000  # characters in one line of a text file


class UserError(ValueError):
    """Bad input or settings. The command line prints the message and exits with 2."""

    def __str__(self) -> str:
        return runnable(super().__str__())


def unknown(kind: str, name: object, available: Iterable[str]) -> UserError:
    """The error for a name that is not among `available`, with the nearest one suggested."""
    choices = list(available)
    near = get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return UserError(f"Unknown {kind} {name!r}.{hint} Available: {', '.join(choices) or 'none'}.")


def refuse_flags(given: Mapping[str, Any], names: Iterable[str], reason: str) -> None:
    """Refuse the first of `names` that is among the `given` flags. `reason` says why it has no effect."""
    for name in names:
        if name in given:
            raise UserError(f"{as_flag(name, given[name])} {reason}")


def as_flag(name: str, value: object) -> str:
    """A setting as the user types it: --serial-baud, --no-prefilter or --set rls.taps."""
    if "." in name:
        return f"--set {name}"
    flag = name.replace("_", "-")
    return f"--no-{flag}" if value is False else f"--{flag}"


def validated(model: type[Model], values: Mapping[str, Any], what: str = "setting") -> Model:
    """Build a settings model from `values`; `what` names one of its fields in a message."""
    from pydantic import ValidationError

    fields = {key.replace("-", "_"): value for key, value in values.items()}
    for key in fields:
        if key not in model.model_fields:
            raise unknown(what, key, model.model_fields)
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        reason = first["msg"].removeprefix("Value error, ").rstrip(".")
        if not first["loc"]:  # the fields are wrong only together
            raise UserError(f"Bad {what}s: {reason}.") from None
        raise UserError(f"Bad {what} {first['loc'][0]} = {first['input']!r}: {reason}.") from None


def check_size(sfreq: float, n_channels: int) -> None:
    if not MIN_SFREQ <= sfreq <= MAX_SFREQ:
        raise UserError(f"A sampling rate of {sfreq:g} Hz is outside {MIN_SFREQ:g} to {MAX_SFREQ:g} Hz.")
    if not 1 <= n_channels <= MAX_CHANNELS:
        raise UserError(f"Found {n_channels} channels; rtclean takes 1 to {MAX_CHANNELS}.")
