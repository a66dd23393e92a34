"""Many sessions side by side: a row for each, and the change from raw to cleaned with people as the unit."""

import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtclean.channels.names import listing
from rtclean.evaluation.markup import templates
from rtclean.evaluation.paragraph import Run, methods_paragraph
from rtclean.evaluation.study import person_in
from rtclean.evaluation.study_advice import Estimate, people
from rtclean.experiments.results import Result
from rtclean.io.table.cells import protect
from rtclean.text import counted

SIGNALS = ("raw", "cleaned")
MEASURES = {  # the key in a result's scores: a title, and a format
    "accuracy": ("Accuracy, %", ".1f"),
    "itr_bits_per_min": ("Information transfer rate, bit/min", ".1f"),
    "snr_calm": ("SNR_SSVEP between artifacts", ".2f"),
    "snr_clenched": ("SNR_SSVEP in artifacts", ".2f"),
    "power_ratio": ("Power in artifacts, divided by power between them (ideal 1)", ".2f"),
}
COLUMNS = [
    *("person", "folder", "protocol", "method", "simulated", "complete", "trials", "trials_planned"),
    *(f"{signal}_{key}" for key in MEASURES for signal in SIGNALS),
    *("chance", "beats_guessing", "basis", "harm", "dropped_frames", "warnings", "problem"),
]

Row = dict[str, Any]


class Paired(NamedTuple):
    """One measure, in the people who have it for both signals."""

    raw: Estimate
    cleaned: Estimate
    change: Estimate


@dataclass
class Condition:
    """The sessions that may be averaged: those of one protocol and one method, simulated or not."""

    name: str
    rows: list[Row]

    def paired(self, key: str) -> Paired | None:
        pairs: dict[str, list[list[float]]] = {}
        for row in self.rows:
            pair = [row[f"{signal}_{key}"] for signal in SIGNALS]
            if None not in pair:
                pairs.setdefault(row["person"], []).append(pair)
        means = {person: np.mean(own, axis=0).tolist() for person, own in pairs.items()}
        raw = Estimate.of({person: raw for person, (raw, _) in means.items()})
        cleaned = Estimate.of({person: cleaned for person, (_, cleaned) in means.items()})
        change = Estimate.of({person: cleaned - raw for person, (raw, cleaned) in means.items()})
        # Few trials give coarse scores, which often tie. An interval of no width would claim certainty.
        if change and np.allclose([*change.people.values()], change.mean):
            change = change._replace(low=None, high=None)
        return Paired(raw, cleaned, change) if raw and cleaned and change else None

    def finding(self) -> str:
        """The main one, as a sentence."""
        for key, what in (("accuracy", "the accuracy in percent"), ("power_ratio", "the power ratio")):
            if found := self.paired(key):
                spec = MEASURES[key][1]
                change = found.change
                text = (
                    f"{self.name}: in {people(len(change.people))}, {what} was {found.raw.mean:{spec}} raw "
                    f"and {found.cleaned.mean:{spec}} cleaned, a change of {change.text('+' + spec)}."
                )
                if change.low is not None and change.high is not None and change.low <= 0 <= change.high:
                    text += " The interval includes zero, so cleaning may have made no difference."
                return text
        return f"{self.name}: no session has a score for both signals."


def person_of(folder: Path) -> str:
    """Such as sub-01, from the folder's name or its parent's. Any other folder is a person of its own."""
    return (person_in(str(folder.resolve())) or "").lower() or str(folder)


class Group:
    """`results` has the folders that were scored, and `problems` says what went wrong with any folder."""

    def __init__(
        self, folders: Sequence[Path], results: dict[Path, Result], problems: dict[Path, str]
    ) -> None:
        self._results = list(results.values())
        self.rows = [_row(folder, results.get(folder), problems.get(folder, "")) for folder in folders]
        self.scored = [row for row in self.rows if "protocol" in row]
        by_name: dict[str, list[Row]] = {}
        for row in self.scored:
            name = f"{row['protocol']}, {row['method']}{', simulated' if row['simulated'] else ''}"
            by_name.setdefault(name, []).append(row)
        self.conditions = [Condition(name, rows) for name, rows in by_name.items()]
        n_people = len({row["person"] for row in self.scored})
        self.size = f"{counted(len(self.scored), 'session')} of {people(n_people)}"

    def cautions(self) -> Iterator[str]:
        for key, value, text in (
            ("simulated", True, "Simulated, so they say nothing about any person"),
            ("complete", False, "Ended early, and scored on the trials that were done"),
            ("beats_guessing", False, "Guessing could give the cleaned signal's accuracy"),
        ):
            if names := [row["folder"] for row in self.scored if row[key] is value]:
                yield f"{text}: {listing(names)}."

    def as_csv(self) -> str:
        text = io.StringIO()
        table = csv.DictWriter(text, COLUMNS)
        table.writeheader()
        for row in self.rows:
            table.writerow({key: protect(x.strip()) if isinstance(x, str) else x for key, x in row.items()})
        return text.getvalue()

    def render(self, table_name: str) -> str:
        closing = [f"The study had {self.size}."]
        if n_left_out := len(self.rows) - len(self.scored):
            closing.append(f"Another {n_left_out} could not be scored.")
        if n_simulated := sum(row["simulated"] for row in self.scored):
            closing.append(f"The EEG of {counted(n_simulated, 'session')} was simulated.")
        runs = [Run(**result["cleaning"]) for result in self._results]
        return templates.get_template("group.html").render(
            group=self,
            measures=MEASURES,
            table_name=table_name,
            paragraph=_paragraph(runs, closing),
        )


def _paragraph(runs: Sequence[Run], closing: Sequence[str]) -> str:
    """Sessions that were cleaned in different ways are described apart, since each had only its own way."""
    ways: dict[tuple[str | None, ...], list[list[Run]]] = {}
    for run in runs:
        way = (run.version, run.provenance.method, run.provenance.model, run.provenance.settings)
        ways.setdefault(way, []).append([run])
    return " ".join([*closing, *(methods_paragraph(recordings) for recordings in ways.values())])


def _row(folder: Path, result: Result | None, problem: str) -> Row:
    row: Row = {"person": person_of(folder), "folder": str(folder), "problem": problem}
    if not result:
        return row
    for key in ("simulated", "complete", "trials_planned", "chance", "beats_guessing", "basis"):
        row[key] = result[key]
    row |= {
        "protocol": result["title"],
        "method": result["service"]["method"],
        "trials": sum(not trial["spoilt"] for trial in result["trials"]),
        "harm": result["cleaned"].get("harm"),
        "dropped_frames": result["dropped_frames"],
        "warnings": " ".join(result["warnings"]),
    }
    for signal in SIGNALS:
        scores = dict(result[signal])
        for when in ("calm", "clenched"):
            snrs = [snr[when] for snr in (scores.get("snr_ssvep") or {}).values() if snr[when] is not None]
            scores[f"snr_{when}"] = float(np.mean(snrs)) if snrs else None
        row |= {f"{signal}_{key}": scores.get(key) for key in MEASURES}
    return row
