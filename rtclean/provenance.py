"""How a signal was cleaned, as its stream, its recording and a calibration made on it all state it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from rtclean.migrations import stated_settings


@dataclass(frozen=True)
class Provenance:
    """All text, as in a stream's description. What an earlier release did not state is None.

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
        """None where it names no method, as for raw signal."""
        known = {f.name: str(description[f.name]) for f in fields(cls) if f.name in description}
        return cls(**known) if known.get("method") else None

    def description(self) -> dict[str, str]:
        return {key: value for key, value in asdict(self).items() if value is not None}

    def after(self, earlier: Provenance | None) -> Provenance:
        """This chain, run on signal that `earlier` had cleaned."""
        if earlier is None:
            return self
        return Provenance(
            f"{earlier.method},{self.method}",
            "true" if earlier.prefilter == "true" else self.prefilter,
            ",".join(filter(None, (earlier.model, self.model))),
            json.dumps(earlier.values | self.values),
            ",".join(filter(None, (earlier.refs, self.refs))),
        )

    @property
    def values(self) -> dict[str, Any]:
        try:
            values = json.loads(self.settings or "{}")
        except (ValueError, RecursionError):
            return {}
        return stated_settings(values) if isinstance(values, dict) else {}

    @property
    def offline(self) -> bool:
        """Signal that does not say so was cleaned as live."""
        return self.values.get("offline") is True

    def marked_offline(self) -> Provenance:
        """The mark is among the settings, and so it outlasts any later cleaning."""
        return replace(self, settings=json.dumps(self.values | {"offline": True}))

    def differences(self, other: Provenance) -> list[str]:
        """Each as "what (ours, not theirs)". What either leaves unstated is taken to agree."""
        pairs = {f.name: (getattr(self, f.name), getattr(other, f.name)) for f in fields(self)}
        pairs = {name: pair for name, pair in pairs.items() if name != "settings" and None not in pair}
        if self.method != other.method or _digests(self.model) == _digests(other.model):
            pairs.pop("model", None)  # a file may be renamed, and another method has another model anyway
        if {*(self.refs or "").casefold().split(",")} == {*(other.refs or "").casefold().split(",")}:
            pairs.pop("refs", None)
        theirs = other.values
        pairs |= {name: (value, theirs[name]) for name, value in self.values.items() if name in theirs}
        pairs["offline"] = self.offline, other.offline
        shown = {name: ["none" if v in ("", None) else v for v in pair] for name, pair in pairs.items()}
        return [f"{name} ({a}, not {b})" for name, (a, b) in shown.items() if a != b]

    def __str__(self) -> str:
        return self.method + (" with no prefilter" if self.prefilter == "false" else "")


def is_offline(provenance: Provenance | None) -> bool:
    return provenance is not None and provenance.offline


def cleaned_how(provenance: Provenance | None) -> str:
    """Raw is all that states no cleaning."""
    return f"cleaned by {provenance}" if provenance else "raw"


def mismatch(name: str, provenance: Provenance | None, other_name: str, other: Provenance | None) -> str:
    """A sentence on how two signals were cleaned differently; empty if they were not."""
    if provenance and other and provenance.method == other.method:
        found = provenance.differences(other)
        return f"{name} is cleaned otherwise than {other_name}: {'; '.join(found)}." if found else ""
    return (
        f"{name} is {cleaned_how(provenance)}, but {other_name} was {cleaned_how(other)}."
        if provenance != other
        else ""
    )


def _digests(models: str | None) -> list[str]:
    return [model.rpartition("@")[2] for model in (models or "").split(",")]
