"""`rtclean clean`: cleans files."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter, validators
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from rtclean.channels.names import listing
from rtclean.cli.options import CLEANING, RECORDING, Switch, with_settings
from rtclean.cli.outputs import inputs_of, protect_inputs
from rtclean.errors import UserError
from rtclean.settings import Settings

if TYPE_CHECKING:
    from rtclean.offline.clean_file import Job


@with_settings(RECORDING, CLEANING)
def command(
    files: list[str],
    /,
    *,
    output: Annotated[str, Parameter(name=("--output", "-o"))],
    format: Literal["csv", "edf", "fif", "vhdr"] | None = None,
    as_live: Switch = False,
    jobs: Annotated[int | None, Parameter(validator=validators.Number(gte=1))] = None,
    dask: str | None = None,
    overwrite: Switch = False,
    settings: Settings,
) -> None:
    """Clean files. Markers and the channels that are not EEG are kept.

    Args:
        files: EDF, FIF, XDF, text and most amplifiers' own formats, or the top folder of a BIDS data set.
            FILE.xdf#NAME chooses a stream, and FILE.mat#NAME a variable.
        output: A .csv, .edf, .fif or .vhdr (BrainVision) file, or a folder.
        format: Of the files in a folder. By default, text gives CSV, EDF gives EDF and the rest FIF.
            A BIDS data set gives BrainVision.
        as_live: Give exactly what the live service would publish, as a live decoder needs. Otherwise rest is
            learnt from the whole file first, and the filters have zero phase.
        jobs: How many files to clean at once. By default, one for each core.
        dask: Clean on the Dask cluster whose scheduler has this address.
        overwrite: Replace outputs that exist. Otherwise a BIDS data set gets only those that are missing.
    """
    from rtclean.io.bids import is_bids_root
    from rtclean.offline.batch import plan
    from rtclean.offline.clean_file import Job
    from rtclean.offline.derivative import Derivative

    if jobs and dask:
        raise UserError("--jobs has no effect with --dask, since the cluster sets the number of workers.")
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    if not any(map(is_bids_root, files)):
        planned = [job._replace(as_live=as_live) for job in plan(files, output, format)]
        _protect_inputs(planned, settings)
        _clean(planned, settings, overwrite, jobs, dask, console)
        return

    if len(files) > 1:
        raise UserError("A BIDS data set must be cleaned on its own, into a folder of its own.")
    derivative = Derivative(files[0], output, format, settings, as_live)
    missing = derivative.missing(overwrite)
    planned = [Job(str(source), target, as_live, derivative.recipe) for source, target in missing.items()]
    _protect_inputs(planned, settings)
    total = len(derivative.targets)
    console.print(f"{total} recording(s): {total - len(planned)} already cleaned, {len(planned)} to clean.")
    derivative.describe()
    try:
        if planned:
            # Any output that is in the way is half-written, or is to be replaced.
            _clean(planned, settings, True, jobs, dask, console)
    finally:
        derivative.describe()
        if outdated := [target.stem for target in derivative.outdated()]:
            console.print(f"Warning: These still hold the earlier settings' result: {listing(outdated)}.")


def _protect_inputs(planned: Sequence[Job], settings: Settings) -> None:
    from rtclean.io.writing import files_of

    outputs = [file for job in planned for file in files_of(job.target)]
    protect_inputs(outputs, inputs_of(settings, [job.source for job in planned]))


def _clean(
    planned: Sequence[Job],
    settings: Settings,
    overwrite: bool,
    jobs: int | None,
    dask: str | None,
    console: Console,
) -> None:
    """Clean with a progress bar, and print each file's outcome as it comes."""
    from rtclean.offline.batch import clean_here, clean_on_cluster

    for sentence in settings.unused_flags():
        console.print(f"Warning: {sentence}")
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    failures: list[str] = []
    done = 0
    last_notes = None
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Cleaning", total=len(planned))

        def progress(share: float) -> None:
            bar.update(task, completed=done + share)

        if dask:
            outcomes = clean_on_cluster(planned, settings, overwrite, dask)
        else:
            outcomes = clean_here(planned, settings, overwrite, jobs, progress)
        for outcome in outcomes:
            done += 1
            progress(0)
            source = outcome.job.source
            place = f"[{done}/{len(planned)}] " if len(planned) > 1 else ""
            if outcome.error:
                failures.append(outcome.error if source in outcome.error else f"{source}: {outcome.error}")
                if place:
                    console.print(f"{place}{source} failed")
                continue
            console.print(f"{place}{source} -> {outcome.job.target}: {outcome.summary}")
            # A study's files are mostly alike, so only warnings are repeated.
            for note in outcome.notes:
                if outcome.notes != last_notes or note.startswith("Warning"):
                    console.print(f"  {note}")
            last_notes = outcome.notes
    if failures and len(planned) == 1:
        raise UserError(failures[0])
    if failures:
        raise UserError(
            "\n  ".join([f"{len(failures)} of {len(planned)} files were not cleaned:", *failures])
        )
