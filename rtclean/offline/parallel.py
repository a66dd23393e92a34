"""Cleans files side by side, on this computer's cores or on a Dask cluster."""

from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from pathlib import Path

from rtclean.errors import UserError
from rtclean.offline.clean_file import Outcome, Progress, clean_file
from rtclean.offline.plan import Job
from rtclean.output import remove_unfinished
from rtclean.settings import Settings

_CONNECT_TIMEOUT = 10.0


def clean_here(
    jobs: Sequence[Job], settings: Settings, overwrite: bool, workers: int | None, progress: Progress
) -> Iterator[Outcome]:
    """Outcomes as they come. `progress` hears of the file in hand when there is one at a time."""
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
        settings = replace(
            settings, cleaning=settings.cleaning.model_copy(update={"model": model.absolute()})
        )
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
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
