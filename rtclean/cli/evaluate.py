"""`rtclean evaluate`"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from math import isfinite
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter, validators
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.table import Column, Table

from rtclean.cli.options import CLEANING, RECORDING, Switch, with_settings
from rtclean.cli.outputs import check_outputs, inputs_of
from rtclean.decoding.settings import SsvepSettings, marker_classes
from rtclean.errors import UserError, validated
from rtclean.methods import stage_class
from rtclean.output import write_json, write_text
from rtclean.settings import Settings
from rtclean.text import split_list

if TYPE_CHECKING:
    from rtclean.evaluation.comparison import Comparison
    from rtclean.evaluation.study import FileResult, StudyFile

# The columns of the table that the terminal has no room for.
PAGE_ONLY = ("power_during_uv2", "power_between_uv2", "rmse_uv", "mape_percent", "r2")
HEADING_WIDTH = 9
MAX_JOBS = 4  # by default, since a job with many channels takes gigabytes


@with_settings(RECORDING, CLEANING)
def command(
    files: list[str],
    /,
    *,
    output: Annotated[Path, Parameter(alias="-o")] = Path("report.html"),
    compare: Annotated[list[str] | None, Parameter(consume_multiple=True)] = None,
    add_artifacts: Switch = False,
    seed: Annotated[int | None, Parameter(validator=validators.Number(gte=0))] = None,
    freqs: str | None = None,
    classes: str | None = None,
    skip: Annotated[float, Parameter(validator=validators.Number(gte=0))] = 0.0,
    duration: Annotated[float | None, Parameter(validator=validators.Number(gt=0))] = None,
    jobs: Annotated[int | None, Parameter(validator=validators.Number(gte=1))] = None,
    overwrite: Switch = False,
    settings: Settings,
) -> None:
    """Compare the methods on your own recordings, and write a page that says which to use.

    Args:
        files: A recording, in any format that `rtclean clean` reads. Several, or a BIDS folder, are a study.
        output: The page. Its numbers go beside it: in a .json file of the same name, or a .csv for a study.
        compare: Methods or chains, with spaces between them. By default, the usual methods that can run.
        add_artifacts: Add artifacts to a clean recording, so that the true EEG is known.
        seed: With --add-artifacts, each seed gives different artifacts (default: 0).
        freqs: SSVEP flicker frequencies, such as 7,9,11,13. By default, those that the markers name.
        classes: The markers that start a trial, with optional new names: T1=left,T2=right. By default, all.
        skip: Seconds to leave out at the start.
        duration: Seconds to use of each file (default: up to 600).
        jobs: How many of a study's files to evaluate at once. By default, one for each core, up to 4.
        overwrite: Replace the page and the file beside it if they exist.
    """
    if output.suffix.lower() not in (".html", ".htm"):
        raise UserError(
            f"Cannot write {output}. Its name must end in .html; the file of numbers is named after it."
        )
    if not isfinite(skip + (duration or 0)):
        raise UserError("--skip and --duration take a number of seconds.")
    if seed is not None and not add_artifacts:
        raise UserError("--seed chooses the artifacts that are added, so it needs --add-artifacts.")
    if add_artifacts and seed is None:
        seed = 0
    labels = marker_classes(classes)
    methods = compare or []
    if settings.cleaning.method:
        methods = [settings.cleaning.method, *methods]
    flickers = split_list(freqs or "")
    # These mistakes are the same for every file, so they are not left for each to find.
    if flickers:
        validated(SsvepSettings, {"freqs": flickers})
    for stage in split_list(",".join(methods).lower()):
        stage_class(stage)

    from rtclean.evaluation import study
    from rtclean.io.bids import is_bids_root

    found = study.study_files(files, seed)
    if len(found) > 1 or any(is_bids_root(path) for path in files):
        check_outputs(
            (output, output.with_suffix(".csv")),
            overwrite,
            inputs_of(settings, [file.source for file in found]),
        )
        work = partial(
            study.evaluate_file,
            settings=settings,
            methods=methods,
            freqs=flickers,
            classes=labels,
            skip=skip,
            duration=duration,
        )
        _evaluate_study(found, work, jobs, output)
        return

    file = found[0].source
    json_path = output.with_suffix(".json")
    check_outputs((output, json_path), overwrite, inputs_of(settings, [file]))

    from rtclean.evaluation import comparison, page, scene

    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Reading", total=1)
        eeg = scene.load_stretch(file, settings, skip, duration)
        result = comparison.compare(
            scene.set_scene(eeg, settings, start=skip, seed=seed),
            methods,
            freqs=flickers,
            classes=labels,
            progress=lambda method, share: bar.update(task, description=f"Running {method}", completed=share),
        )
        bar.update(task, description="Drawing", completed=1)
        html = page.render(result, Path(file).name)
    write_json(json_path, result.document(Path(file).name))
    write_text(output, html)
    _summarise(result, console)
    console.print(f"Wrote {output} and {json_path}.")


def _evaluate_study(
    files: Sequence[StudyFile], work: Callable[[StudyFile], FileResult], jobs: int | None, output: Path
) -> None:
    from joblib import cpu_count

    from rtclean.evaluation import study
    from rtclean.evaluation.study_page import StudyPage
    from rtclean.offline.batch import in_parallel

    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    done = {}
    for result in in_parallel(work, files, jobs or min(cpu_count(), MAX_JOBS), study.killed):
        done[result.file] = result
        console.print(f"[{len(done)}/{len(files)}] {result.file.name}{' failed' if result.error else ''}")
    results = [done[file] for file in files]
    failures = [f"{result.file.name}: {result.error}" for result in results if result.error]
    if len(failures) < len(files):
        table = output.with_suffix(".csv")
        write_text(table, study.as_csv(results))
        page = StudyPage(results)
        write_text(output, page.render(table.name))
        console.print(f"\n{page.size}. {page.headline()}. {page.advice.reason}", *page.cautions(), sep="\n")
        console.print(f"Wrote {output} and {table}.")
    if failures:
        raise UserError(
            "\n  ".join([f"{len(failures)} of {len(files)} files were not evaluated:", *failures])
        )


def _summarise(result: Comparison, console: Console) -> None:
    from rtclean.evaluation import page

    cautions = page.cautions(result)
    for note in result.notes:
        if note not in cautions:
            console.print(note)
    for reason, methods in page.by_reason(result.skipped).items():
        console.print(f"Not run: {methods}. {reason}")
    columns, rows = page.score_table(result, [key for key in page.COLUMNS if key not in PAGE_ONLY])
    # Wrapped here to fit 80 characters, since rich would cut a long word short.
    headings = [
        f"{fill(column.title, HEADING_WIDTH)}\n{fill(column.unit, HEADING_WIDTH)}" for column in columns
    ]
    table = Table("Method", *(Column(text, justify="right") for text in headings), box=None, pad_edge=False)
    for method, cells in rows.items():
        table.add_row(result.label(method), *cells)
    console.print("", table, "", sep="\n", soft_wrap=False)
    if result.task:
        console.print(page.describe_decoder(result.task))
    console.print(f"{page.headline(result)}. {result.advice.reason}", *cautions, sep="\n")
