"""`rtclean evaluate`"""

from __future__ import annotations

from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter, validators
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.table import Column, Table

from rtclean.cli.options import CLEANING, RECORDING, with_settings
from rtclean.cli.outputs import check_outputs, inputs_of
from rtclean.decoding.settings import marker_classes
from rtclean.errors import UserError
from rtclean.output import write_json, write_text
from rtclean.settings import Settings
from rtclean.text import split_list

if TYPE_CHECKING:
    from rtclean.evaluation.comparison import Comparison

IN_TERMINAL = (
    "power_ratio",
    "harm",
    "estimated_error",
    "error",
    "accuracy_percent",
    "auc",
    "delay_ms",
    "cpu_percent",
)


@with_settings(RECORDING, CLEANING)
def command(
    file: str,
    /,
    *,
    output: Annotated[Path, Parameter(alias="-o")] = Path("report.html"),
    compare: Annotated[list[str] | None, Parameter(consume_multiple=True)] = None,
    add_artifacts: Annotated[bool, Parameter(negative=())] = False,
    seed: Annotated[int, Parameter(validator=validators.Number(gte=0))] = 0,
    freqs: str | None = None,
    classes: str | None = None,
    skip: Annotated[float, Parameter(validator=validators.Number(gte=0))] = 0.0,
    duration: Annotated[float | None, Parameter(validator=validators.Number(gt=0))] = None,
    overwrite: Annotated[bool, Parameter(negative=())] = False,
    settings: Settings,
) -> None:
    """Compare the methods on your own recording, and write a page that says which to use.

    Args:
        file: A recording, in any format that `rtclean clean` reads.
        output: The page. The same numbers go beside it, in a .json file of the same name.
        compare: Methods or chains, with spaces between them. Without this or --method, every one that fits.
        add_artifacts: Contaminate a clean recording, so that the right answer is known.
        seed: Another number adds other artifacts.
        freqs: SSVEP flicker frequencies, such as 7,9,11,13; those that the markers name unless told.
        classes: The markers that start a trial, each perhaps renamed: T1=left,T2=right. All unless told.
        skip: Seconds to leave out at the start.
        duration: Seconds to use (default: up to 600).
        overwrite: Replace the page and the .json file if they exist.
    """
    if output.suffix.lower() not in (".html", ".htm"):
        raise UserError(
            f"Cannot write {output}. Its name must end in .html; the JSON file is named after it."
        )
    if not isfinite(skip + (duration or 0)):
        raise UserError("--skip and --duration take a number of seconds.")
    numbers, labels = output.with_suffix(".json"), marker_classes(classes)
    check_outputs((output, numbers), overwrite, inputs_of(settings, [file]))

    from rtclean.evaluation import comparison, page, scene

    methods = [*filter(None, [settings.cleaning.method]), *(compare or ())]
    console = Console(markup=False, highlight=False, emoji=False)
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Reading", total=1)
        eeg = scene.load_stretch(file, settings, skip, duration)
        result = comparison.compare(
            scene.set_scene(eeg, settings, skip, seed if add_artifacts else None),
            methods,
            split_list(freqs or ""),
            labels,
            lambda method, share: bar.update(task, description=f"Running {method}", completed=share),
        )
        bar.update(task, description="Drawing")
        html = page.render(result, Path(file).name)
    write_json(numbers, result.document(Path(file).name))
    write_text(output, html)
    _summarise(result, console)
    console.print(f"Wrote {output} and {numbers}.", soft_wrap=True)


def _summarise(result: Comparison, console: Console) -> None:
    from rtclean.evaluation import tables, wording

    cautions = wording.cautions(result)
    for line in (*(note for note in result.notes if note not in cautions), *wording.not_run(result)):
        console.print(line, soft_wrap=True)
    scores = tables.score_table(result, IN_TERMINAL)
    headings = (Column(f"{title}\n{unit}", justify="right") for title, unit in scores.headings)
    table = Table("Method", *headings, box=None, pad_edge=False)
    for name, cells in scores.rows.items():
        table.add_row(tables.label(name), *cells)
    console.print("", table, "", sep="\n")
    decoder = [wording.decoder(result.task)] if result.task else []
    for line in (*decoder, f"{wording.headline(result)}. {result.advice.reason}", *cautions):
        console.print(line, soft_wrap=True)
