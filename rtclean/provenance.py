"""How a signal was cleaned, as its stream, its recording and a calibration made on it all state it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from rtclean.migrations import stated_settings
from rtclean.text import split_list


@dataclass(frozen=True)
class Provenance:
    """Every field is text, as in an LSL stream's description. A field that is not stated is None.

    Attributes:
        method: The stages in order, with commas.
        prefilter: "true" or "false".
        model: Each model as NAME@DIGEST, with commas. The digest is the start of the file's SHA-256.
        settings: A JSON object of every setting in force, such as {"rls.taps": 4}.
        refs: The reference channels, with commas.
    """

    method: str
    prefilter: str | None = None
    model: str | None = None
    settings: str | None = None
    refs: str | None = None

    @classmethod
    def stated_in(cls, description: Mapping[str, Any]) -> Provenance | None:
        """None if the description names no method, as for a raw signal."""
        known = {f.name: str(description[f.name]) for f in fields(cls) if f.name in description}
        return cls(**known) if known.get("method") else None

    def description(self) -> dict[str, str]:
        return {key: value for key, value in asdict(self).items() if value is not None}

    def after(self, earlier: Provenance | None) -> Provenance:
        """The provenance of a signal that was cleaned as `earlier` states, and then as this one does."""
        if earlier is None:
            return self
        return Provenance(
            method=_joined(earlier.method, self.method),
            prefilter="true" if earlier.prefilter == "true" else self.prefilter,
            model=_joined(earlier.model, self.model),
            settings=json.dumps(earlier.values | self.values),
            refs=_joined(earlier.refs, self.refs),
        )

    @property
    def values(self) -> dict[str, Any]:
        """`settings` as a dict. Any program may have written them, so unreadable ones count as none."""
        try:
            values = json.loads(self.settings or "{}")
        except (ValueError, RecursionError):
            return {}
        return stated_settings(values) if isinstance(values, dict) else {}

    @property
    def offline(self) -> bool:
        """A signal that does not say so was cleaned as live."""
        return self.values.get("offline") is True

    def marked_offline(self) -> Provenance:
        """The mark is among the settings, so that it outlasts any later cleaning."""
        return replace(self, settings=json.dumps(self.values | {"offline": True}))

    def differences(self, other: Provenance) -> list[str]:
        """Each as "what (ours, not theirs)". What either leaves unstated is taken to agree."""
        pairs: dict[str, tuple[Any, Any]] = {"method": (self.method, other.method)}
        if self.prefilter is not None and other.prefilter is not None:
            pairs["prefilter"] = self.prefilter, other.prefilter
        # Another method has another model anyway. A model is known by its content, since it may be renamed.
        comparable = self.method == other.method and self.model is not None and other.model is not None
        if comparable and _digests(self.model) != _digests(other.model):
            pairs["model"] = self.model, other.model
        if self.refs is not None and other.refs is not None and _names(self.refs) != _names(other.refs):
            pairs["refs"] = self.refs, other.refs
        theirs = other.values
        for name, value in self.values.items():
            if name in theirs:
                pairs[name] = value, theirs[name]
        pairs["offline"] = self.offline, other.offline
        return [f"{name} ({_shown(a)}, not {_shown(b)})" for name, (a, b) in pairs.items() if a != b]

    def __str__(self) -> str:
        if self.prefilter == "false":
            return f"{self.method} with no prefilter"
        return self.method


def is_offline(provenance: Provenance | None) -> bool:
    return provenance is not None and provenance.offline


def cleaned_how(provenance: Provenance | None) -> str:
    return f"cleaned by {provenance}" if provenance else "raw"


def mismatch(name: str, provenance: Provenance | None, other_name: str, other: Provenance | None) -> str:
    """A sentence on how two signals were cleaned differently; empty if they were not."""
    if provenance == other:
        return ""
    if not provenance or not other or provenance.method != other.method:
        return f"{name} is {cleaned_how(provenance)}, but {other_name} was {cleaned_how(other)}."
    found = provenance.differences(other)
    return f"{name} is cleaned otherwise than {other_name}: {'; '.join(found)}." if found else ""


def _joined(*lists: str | None) -> str:
    return ",".join(text for text in lists if text)


def _digests(models: str | None) -> list[str]:
    return [model.rpartition("@")[2] for model in split_list(models or "")]


def _names(refs: str) -> set[str]:
    return set(split_list(refs.casefold()))


def _shown(value: Any) -> Any:
    return "none" if value in ("", None) else value
