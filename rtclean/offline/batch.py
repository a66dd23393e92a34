"""Cleans many files: gives each its output, and runs them side by side, here or on a Dask cluster."""

import glob
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from rtclean.errors import UserError
from rtclean.io.epochs import holds_epochs
from rtclean.io.reading import TABLE_SUFFIXES, locate
from rtclean.io.recording import numbered
from rtclean.io.writing import FORMATS
from rtclean.offline.clean_file import Job, Outcome, Progress, clean_file
from rtclean.offline.worker import end_with_parent
from rtclean.output import remove_unfinished
from rtclean.settings import Settings

CONNECT_TIMEOUT_S = 10.0

Item = TypeVar("Item")
Result = TypeVar("Result")


def plan(patterns: Sequence[str], out: str, kind: str | None) -> list[Job]:
    """`out` is a file, for one input, or a folder; `kind` is the format of the files in a folder."""
    sources = expand(patterns)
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


def expand(patterns: Sequence[str]) -> list[str]:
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
    namesakes = defaultdict(list)
    for index, stem in enumerate(stems):
        namesakes[stem.casefold()].append(index)  # Windows and macOS do not tell names apart by case
    names = list(stems)
    for group in namesakes.values():
        told_apart = _told_apart([files[i] for i in group], [stems[i] for i in group])
        for index, name in zip(group, told_apart, strict=True):
            names[index] = name
    folded = [name.casefold() for name in names]
    numbers = [unique[len(name) :] for name, unique in zip(folded, numbered(folded), strict=True)]
    return [
        f"{name}{number}-clean{_ending(source, file, kind)}"
        for name, number, source, file in zip(names, numbers, sources, files, strict=True)
    ]


def _told_apart(files: Sequence[Path], stems: Sequence[str]) -> Iterator[str]:
    """For files of one stem: each stem, behind those of its folders that the others do not all share."""
    folders = [file.parent.resolve().parts[1:] for file in files]
    files_in = Counter(folders)
    sharing = Counter(place for folder in folders for place in enumerate(folder))
    for file, stem, folder in zip(files, stems, folders, strict=True):
        words = [part for depth, part in enumerate(folder) if sharing[depth, part] < len(files)]
        words.append(stem)
        if files_in[folder] > 1:
            words.append(file.suffix[1:])
        yield "-".join(words)


def _ending(source: str, file: Path, kind: str | None) -> str:
    """Without a `kind`, tables stay CSV and EDF stays EDF. The rest become FIF, which loses nothing."""
    suffix = file.suffix.lower()
    if kind == "vhdr":
        return ".vhdr"
    if kind == "csv" or (not kind and suffix in (*TABLE_SUFFIXES, ".easy")):
        return ".csv"
    if kind == "edf" or (not kind and suffix == ".edf"):
        return ".edf"
    return "-epo.fif" if holds_epochs(source) else "_raw.fif"  # MNE warns of any other name


def clean_here(
    jobs: Sequence[Job], settings: Settings, overwrite: bool, workers: int | None, progress: Progress
) -> Iterator[Outcome]:
    """Outcomes as they come. `progress` is called only when the files are cleaned one at a time."""
    from joblib import cpu_count

    def killed(job: Job) -> Outcome:
        return Outcome(job, error="The process that cleaned it was killed, perhaps for lack of memory.")

    one_at_a_time = min(workers or cpu_count(), len(jobs)) == 1
    work = partial(
        clean_file, settings=settings, overwrite=overwrite, progress=progress if one_at_a_time else None
    )
    unfinished = {job.target for job in jobs}
    try:
        for outcome in in_parallel(work, jobs, workers, killed):
            if not outcome.error:
                unfinished.remove(outcome.job.target)
            yield outcome
    finally:
        remove_unfinished(*unfinished)


def in_parallel(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    workers: int | None,
    killed: Callable[[Item], Result],
) -> Iterator[Result]:
    """`work` for each item, as the results come. `killed` gives the result of one whose process is killed.

    By default there is one worker for each core. A single worker is this process itself.
    """
    from joblib import Parallel, cpu_count, delayed

    workers = min(workers or cpu_count(), len(items))
    if workers <= 1:
        yield from map(work, items)
        return

    def numbered_work(number: int, item: Item) -> tuple[int, Result]:
        return number, work(item)

    left = dict(enumerate(items))
    make_pool = partial(Parallel, initializer=end_with_parent, initargs=(os.getpid(),))
    pool = make_pool(workers, return_as="generator_unordered", batch_size=1)
    with suppress(BrokenExecutor):
        for number, result in pool(delayed(numbered_work)(*pair) for pair in enumerate(items)):
            del left[number]
            yield result
    # One worker's death ends them all. Alone, each item has all the memory and harms no other.
    for item in left.values():
        try:
            yield make_pool(2)([delayed(work)(item)])[0]
        except BrokenExecutor:
            yield killed(item)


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
