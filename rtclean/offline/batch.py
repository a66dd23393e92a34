"""Cleans many files: gives each its output, and runs them side by side, here or on a Dask cluster."""

import glob
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from pathlib import Path

from rtclean.errors import UserError
from rtclean.io.reading import TABLE_SUFFIXES, locate
from rtclean.io.recording import numbered
from rtclean.io.writing import FORMATS
from rtclean.offline.clean_file import Job, Outcome, Progress, clean_file
from rtclean.output import remove_unfinished
from rtclean.settings import Settings

CONNECT_TIMEOUT_S = 10.0


def plan(patterns: Sequence[str], out: str, kind: str | None) -> list[Job]:
    """`out` is a file, for one input, or a folder; `kind` is the format of the files in a folder."""
    sources = _expand(patterns)
    target = Path(out).expanduser()
    suffix = target.suffix[1:].lower()
    looks_like_folder = target.is_dir() or out.endswith(("/", "\\")) or not suffix
    if looks_like_folder or (len(sources) > 1 and suffix not in FORMATS):
        if target.exists() and not target.is_dir():
            raise UserError(f"{target} is a file, not a folder.")
        names = _names(sources, kind)
        return [Job(source, target / name) for source, name in zip(sources, names, strict=True)]
    if len(sources) > 1:
        raise UserError(f"There are {len(sources)} files to clean, so -o must be a folder, not {target}.")
    if kind and kind != suffix:
        raise UserError(f"--format {kind} does not match {target}.")
    return [Job(sources[0], target)]


def _expand(patterns: Sequence[str]) -> list[str]:
    """Each recording once. The shells of Windows leave wildcards to the program."""
    found: dict[tuple[Path, str | None], str] = {}
    for pattern in patterns:
        matches = [] if Path(pattern).exists() else sorted(glob.glob(pattern))  # noqa: PTH207
        for source in matches or [pattern]:
            file, stream = locate(source)
            found.setdefault((file.resolve(), stream), source)
    if not found:
        raise UserError("Name at least one file to clean.")
    return list(found.values())


def _names(sources: Sequence[str], kind: str | None) -> list[str]:
    """rest.edf gives rest-clean.edf. Files of one name are told apart by folder, suffix and then number."""
    files, stems = [], []
    for source in sources:
        file, stream = locate(source)
        file = Path(str(file).removesuffix(".gz"))
        files.append(file)
        stems.append(file.stem + "-" + re.sub(r"[^\w.-]+", "_", stream) if stream else file.stem)
    # Windows and macOS do not tell names apart by case.
    namesakes = defaultdict(list)
    for file, stem in zip(files, stems, strict=True):
        namesakes[stem.casefold()].append(file.parent.resolve().parts[1:])
    names = [
        _told_apart(file, stem, namesakes[stem.casefold()]) for file, stem in zip(files, stems, strict=True)
    ]
    folded = [name.casefold() for name in names]
    numbers = [unique[len(name) :] for name, unique in zip(folded, numbered(folded), strict=True)]
    return [
        f"{name}{number}-clean{_ending(file, kind)}"
        for name, number, file in zip(names, numbers, files, strict=True)
    ]


def _told_apart(file: Path, stem: str, folders: Sequence[tuple[str, ...]]) -> str:
    """`folders` hold the files that have this stem, each as the parts of its path."""
    own = file.parent.resolve().parts[1:]
    words = [part for n, part in enumerate(own) if any(other[n : n + 1] != (part,) for other in folders)]
    words.append(stem)
    if folders.count(own) > 1:
        words.append(file.suffix[1:])
    return "-".join(words)


def _ending(file: Path, kind: str | None) -> str:
    """Without a `kind`, tables stay CSV and EDF stays EDF. The rest become FIF, which loses nothing."""
    suffix = file.suffix.lower()
    if kind == "csv" or (not kind and suffix in (*TABLE_SUFFIXES, ".easy")):
        return ".csv"
    if kind == "edf" or (not kind and suffix == ".edf"):
        return ".edf"
    return "_raw.fif"  # MNE warns of any other name


def clean_here(
    jobs: Sequence[Job], settings: Settings, overwrite: bool, workers: int | None, progress: Progress
) -> Iterator[Outcome]:
    """Outcomes as they come. `progress` is called only when the files are cleaned one at a time."""
    from joblib import Parallel, cpu_count, delayed

    workers = min(workers or cpu_count(), len(jobs))
    if workers == 1:
        yield from (clean_file(job, settings, overwrite, progress) for job in jobs)
        return
    left = dict.fromkeys(jobs)
    pool = Parallel(workers, return_as="generator_unordered", batch_size=1)
    try:
        for outcome in pool(delayed(clean_file)(job, settings, overwrite) for job in jobs):
            del left[outcome.job]
            yield outcome
    except BrokenExecutor:
        # One worker's death ends them all. Alone, each file has all the memory and harms no other.
        yield from (_alone(job, settings, overwrite) for job in left)
    finally:
        for job in left:
            remove_unfinished(job.target)


def _alone(job: Job, settings: Settings, overwrite: bool) -> Outcome:
    from joblib import Parallel, delayed

    try:
        return Parallel(2)([delayed(clean_file)(job, settings, overwrite)])[0]
    except BrokenExecutor:
        return Outcome(job, error="The process that cleaned it was killed, perhaps for lack of memory.")


def clean_on_cluster(
    jobs: Sequence[Job], settings: Settings, overwrite: bool, address: str
) -> Iterator[Outcome]:
    """Every worker needs rtclean, and must see the files under the same absolute paths."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise UserError('--dask needs Dask: pip install "dask[distributed]"') from None
    if model := settings.cleaning.model:
        settings = settings.changed(model=model.absolute())
    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UserError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            raise UserError(f"The Dask scheduler at {address} has no workers.")
        sent = {}
        for job in jobs:
            there = job._replace(source=str(Path(job.source).absolute()), target=job.target.absolute())
            sent[client.submit(clean_file, there, settings, overwrite, pure=False)] = job
        for future in as_completed(sent, loop=client.loop):
            try:
                yield replace(future.result(), job=sent[future])
            except Exception as error:
                remove_unfinished(sent[future].target)
                yield Outcome(sent[future], error=f"Its Dask worker failed: {error}")
