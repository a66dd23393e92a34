"""A study's files: who is in each, how each is evaluated, and the table with a row for each method."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from rtclean.errors import UserError
from rtclean.evaluation.comparison import compare
from rtclean.evaluation.paragraph import Run
from rtclean.evaluation.results import Scores
from rtclean.evaluation.scene import load_stretch, set_scene
from rtclean.io.bids import is_bids_root, recordings_in
from rtclean.io.table.cells import protect
from rtclean.offline.batch import expand
from rtclean.settings import Settings

# How a name gives its person, the surest way first. P300 is an experiment.
PERSON_PATTERNS = (
    r"(?<![a-z0-9])sub-[a-z0-9]+",
    r"(?<![a-z])(?:subject|subj|sub|participant)[-_ ]?\d+",
    r"^(?!p300)[sp]\d{2,}",
)
NESTED_SCORES = ("snr_ssvep", "channel_excess_db", "log_power_by_kind")  # these do not fit in a cell
SCORE_COLUMNS = [key for key in Scores.model_fields if key not in NESTED_SCORES]
FACT_COLUMNS = ["sfreq", "n_channels", "duration_s", "artifact_share", "clean_s", "seed", "chance_percent"]


class StudyFile(NamedTuple):
    source: str  # as `open_recording` takes it
    name: str  # with folders only where they are needed to tell the files apart
    person: str
    seed: int | None = None  # of the added artifacts


@dataclass(frozen=True)
class FileResult:
    """What a study keeps of one file. It holds no signal, so that many files take no more memory."""

    file: StudyFile
    facts: dict[str, float | None] = field(default_factory=dict)  # by FACT_COLUMNS
    scores: dict[str, Scores] = field(default_factory=dict)  # by method, the uncleaned signal first
    runs: dict[str, Run] = field(default_factory=dict)  # likewise
    skipped: dict[str, str] = field(default_factory=dict)  # method -> why it did not run
    notes: list[str] = field(default_factory=list)
    decodable: bool = False  # whether a decoder beat guessing
    error: str | None = None  # why the file could not be evaluated


def study_files(paths: Sequence[str], seed: int | None) -> list[StudyFile]:
    """Each recording once, from files, wildcards and BIDS roots."""
    roots = {Path(path).expanduser().resolve() for path in paths if is_bids_root(path)}
    patterns = []
    root_of: dict[str, str] = {}
    for path in paths:
        if is_bids_root(path):
            recordings = [str(file) for file in recordings_in(path)]
            patterns += recordings
            root_of |= dict.fromkeys(recordings, path)
        else:
            patterns.append(path)
    sources = expand(patterns)
    files: list[StudyFile] = []
    spellings: dict[str, str] = {}
    for source, name in zip(sources, _short_names(sources), strict=True):
        person = person_in(source)
        if person:
            person = spellings.setdefault(person.casefold(), person)
        if len(roots) > 1 and source in root_of:  # every data set has its own sub-01
            person = f"{person} of {root_of[source]}"
        # With one seed, everybody would get the same artifacts, and the intervals would be too narrow.
        files.append(StudyFile(source, name, person or name, None if seed is None else seed + len(files)))
    return files


def person_in(source: str) -> str | None:
    """Such as sub-01, subject02 or S003, from the name of the file or else of its folder."""
    path = Path(source).absolute()
    for pattern in PERSON_PATTERNS:
        for name in (path.name, path.parent.name):
            if found := re.search(pattern, name, re.IGNORECASE):
                return found[0]
    return None


def _short_names(sources: Sequence[str]) -> list[str]:
    paths = [Path(source).absolute().parts for source in sources]
    if len({parts[-1] for parts in paths}) == len(paths):
        return [parts[-1] for parts in paths]
    n_shared = 0
    while all(len(parts) > n_shared + 1 and parts[n_shared] == paths[0][n_shared] for parts in paths):
        n_shared += 1
    return [Path(*parts[n_shared:]).as_posix() for parts in paths]


def evaluate_file(
    file: StudyFile,
    settings: Settings,
    methods: Sequence[str],
    freqs: Sequence[str],
    classes: Mapping[str, str],
    skip: float,
    duration: float | None,
) -> FileResult:
    """A failure is a result and not an exception, so that it costs no other file."""
    try:
        scene = set_scene(load_stretch(file.source, settings, skip, duration), settings, skip, file.seed)
        found = compare(scene, methods, freqs, classes, strict=False)
    except UserError as error:
        return FileResult(file, error=str(error))
    except Exception as error:
        return FileResult(file, error=f"Evaluation failed with {type(error).__name__}: {error}")
    facts = {
        "sfreq": scene.sfreq,
        "n_channels": len(scene.channels),
        "duration_s": scene.eeg.duration,
        "artifact_share": scene.share,
        "clean_s": scene.baseline.quiet_seconds,
        "seed": file.seed,
        "chance_percent": found.task["chance_percent"] if found.task else None,
    }
    scores = {
        method: result.scores.model_copy(update=dict.fromkeys(NESTED_SCORES))
        for method, result in found.results.items()
    }
    decodable = found.accuracy_margin is not None
    return FileResult(file, facts, scores, found.runs, found.skipped, found.notes, decodable)


def killed(file: StudyFile) -> FileResult:
    return FileResult(file, error="The process that evaluated it was killed, perhaps for lack of memory.")


def methods_of(results: Sequence[FileResult]) -> list[str]:
    """Every method that was tried, the uncleaned signal first."""
    return list(dict.fromkeys(method for result in results for method in (*result.scores, *result.skipped)))


def as_csv(results: Sequence[FileResult]) -> str:
    """A row for each file and method. One that did not run has no numbers, and says why in `problem`."""
    text = io.StringIO()
    columns = ["file", "person", "method", *SCORE_COLUMNS, "cleaned_share", *FACT_COLUMNS, "problem"]
    table = csv.DictWriter(text, columns)
    table.writeheader()
    methods = methods_of(results)
    for result in results:
        for method in methods:
            row = {"file": result.file.name, "person": result.file.person, "method": method, **result.facts}
            if method in result.scores:
                run = result.runs[method]
                row |= result.scores[method].model_dump(include=set(SCORE_COLUMNS))
                row["cleaned_share"] = (run.cleaned_s or 0) / run.seconds if run.seconds else 0.0
            else:
                row["problem"] = result.error or result.skipped[method]
            table.writerow({key: protect(x.strip()) if isinstance(x, str) else x for key, x in row.items()})
    return text.getvalue()
