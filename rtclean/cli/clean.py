"""`rtclean clean`: cleans files."""

from __future__ import annotations

from typing import Annotated, Literal

from cyclopts import Parameter, validators
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from rtclean.cli.options import CLEANING, RECORDING, Switch, with_settings
from rtclean.cli.outputs import inputs_of, protect_inputs
from rtclean.errors import UserError
from rtclean.settings import Settings


@with_settings(RECORDING, CLEANING)
def command(
    files: list[str],
    /,
    *,
    output: Annotated[str, Parameter(name=("--output", "-o"))],
    format: Literal["csv", "edf", "fif"] | None = None,
    as_live: Switch = False,
    jobs: Annotated[int | None, Parameter(validator=validators.Number(gte=1))] = None,
    dask: str | None = None,
    overwrite: Switch = False,
    settings: Settings,
) -> None:
    """Clean files. Markers and the channels that are not EEG are kept.

    Args:
        files: EDF, FIF, XDF, text and most amplifiers' own formats. FILE.xdf#NAME chooses a stream.
        output: A .csv, .edf or .fif file, or a folder.
        format: Of the files in a folder. By default, text gives CSV, EDF gives EDF and the rest FIF.
        as_live: Give exactly what the live service would publish, as a live decoder needs. Otherwise rest is
            learnt from the whole file first, and the filters have zero phase.
        jobs: How many files to clean at once. By default, one for each core.
        dask: Clean on the Dask cluster whose scheduler has this address.
        overwrite: Replace outputs that exist.
    """
    from rtclean.offline.batch import clean_here, clean_on_cluster, plan

    if jobs and dask:
        raise UserError("--jobs has no effect with --dask, since the cluster sets the number of workers.")
    planned = [job._replace(as_live=as_live) for job in plan(files, output, format)]
    protect_inputs([job.target for job in planned], inputs_of(settings, [job.source for job in planned]))
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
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
