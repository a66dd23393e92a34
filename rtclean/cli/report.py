"""`rtclean report`: a session's results from its folder, and many sessions as a table or as BIDS."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from rtclean.cli.options import Switch
from rtclean.cli.outputs import Input, check_outputs
from rtclean.errors import UserError
from rtclean.experiments.folder import CALIBRATION, PROTOCOL, RECORDING, REPORT, RESULT
from rtclean.hints import command_line, runnable
from rtclean.output import remove_unfinished, write_json, write_text

if TYPE_CHECKING:
    from rtclean.experiments.results import Result, SessionAnalysis


def command(
    *folders: str,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    bids: Path | None = None,
    overwrite: Switch = False,
) -> None:
    """Rebuild the results of sessions from their recordings, compare them, or write them as BIDS.

    Each folder gets a new result.json and report.html, even if its session was cut off.

    Args:
        folders: Folders that `rtclean experiment` wrote.
        output: A page with every person, raw beside cleaned. A CSV file is written beside it.
        bids: A new folder for the raw signals and their events as a BIDS data set, with no names in it.
        overwrite: Replace the page, the CSV file and the files of the data set if they exist.
    """
    found = _folders(folders)
    _check(found, output, bids, overwrite)

    from rtclean.experiments import bids as data_set
    from rtclean.experiments.group import Group
    from rtclean.experiments.recorded import read_session
    from rtclean.experiments.results import SessionAnalysis

    labels = data_set.labels_of(found)
    results: dict[Path, Result] = {}
    problems: dict[Path, str] = {}
    for folder in found:
        print(f"Scoring {folder}, raw and cleaned.", flush=True)
        try:
            session = read_session(folder)
            analysis = SessionAnalysis(session)
            results[folder] = analysis.result
            if bids:  # first, since a folder in an archive may not be writable
                path, notes = data_set.write_session(bids, labels[folder], session)
                data_set.describe(bids)
                print(*notes, f"{folder} is {path}.", sep="\n")
            _write(folder, analysis, keep_calibration=True)
            del analysis  # or its signals would be in memory beside the next folder's
        except UserError as error:
            problems[folder] = runnable(str(error))
        except Exception as error:  # whatever is wrong with one folder, it costs no other
            problems[folder] = f"It could not be scored ({type(error).__name__}: {error})."
    if output and results:
        group = Group(found, results, problems)
        table = output.with_suffix(".csv")
        write_text(table, group.as_csv())
        write_text(output, group.render(table.name))
        print(f"\n{group.size}.", *(each.finding() for each in group.conditions), *group.cautions(), sep="\n")
        print(f"Wrote {output} and {table}.")
    if problems:
        raise UserError("\n  ".join(f"{folder}: {problem}" for folder, problem in problems.items()))


def conclude(folder: Path) -> None:
    """How `rtclean experiment` ends: as `rtclean report` would on its folder."""
    from rtclean.experiments.recorded import read_session
    from rtclean.experiments.results import SessionAnalysis

    again = f"`{command_line('report', folder)}`"
    print(f"Scoring the session, raw and cleaned. If this is interrupted, run {again}.", flush=True)
    try:
        _write(folder, SessionAnalysis(read_session(folder)), keep_calibration=False)
    except UserError as error:
        raise UserError(f"{error} What was recorded is kept, and {again} scores it.") from None


def _write(folder: Path, analysis: SessionAnalysis, keep_calibration: bool) -> None:
    """The result is printed first, so that it is seen even if the disk is full."""
    from rtclean.experiments import report

    result = analysis.result
    for warning in result["warnings"]:
        print(f"Warning: {warning}")
    print(f"{result['ended']} {report.headline(result)}.", flush=True)
    remove_unfinished(*(folder / name for name in (CALIBRATION, RESULT, REPORT)))
    if analysis.calibration and not (keep_calibration and _is_calibration(folder / CALIBRATION)):
        write_text(folder / CALIBRATION, analysis.calibration.to_json())
    write_json(folder / RESULT, result)
    write_text(folder / REPORT, report.render(analysis))
    print(f"The report is {folder / REPORT}.", flush=True)


def _is_calibration(path: Path) -> bool:
    """False if it is missing, or if a full disk cut it short."""
    return path.is_file() and path.read_bytes().rstrip().endswith(b"}")


def _folders(patterns: tuple[str, ...]) -> list[Path]:
    """Each once. A session's recording or report stands for its folder."""
    from rtclean.offline.batch import expand

    if not patterns:
        raise UserError("Name the folder of at least one session.")
    found: dict[str, Path] = {}
    for path in map(Path, expand(patterns)):
        folder = path.parent if path.name in (RECORDING, PROTOCOL, RESULT, REPORT) else path
        found.setdefault(os.path.realpath(folder), folder)
    return list(found.values())


def _check(folders: list[Path], output: Path | None, bids: Path | None, overwrite: bool) -> None:
    if output:
        if output.suffix.lower() not in (".html", ".htm"):
            raise UserError(f"Cannot write {output}. Its name must end in .html, such as group.html.")
        inputs: list[Input] = [("a session's own report", folder / REPORT) for folder in folders]
        check_outputs((output, output.with_suffix(".csv")), overwrite, inputs)
    if not bids:
        return
    for path in filter(None, (*folders, output)):
        if Path(os.path.realpath(path)).is_relative_to(os.path.realpath(bids)):
            raise UserError(f"{path} would be shared with {bids}, and may hold names. Choose another folder.")
    if os.path.lexists(bids) and not bids.is_dir():
        raise UserError(f"{bids} is a file. --bids takes a folder.")
    if os.path.lexists(bids) and any(bids.iterdir()) and not overwrite:
        raise UserError(f"{bids} exists and is not empty. Choose another name or pass --overwrite.")
