"""`rtclean bench`: will this keep up on my computer?"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

from cyclopts import Parameter
from rich.console import Console
from rich.progress import Progress

from rtclean.cli.bench import display, latency, sweep
from rtclean.cli.outputs import check_outputs, inputs_of
from rtclean.errors import UserError
from rtclean.output import write_json
from rtclean.service.monitoring.terminal import plain
from rtclean.service.warmup import warm_up
from rtclean.settings import load_settings
from rtclean.sources import lsl
from rtclean.sources.simulation.subject import SimulatedSubject

Number = TypeVar("Number", int, float)

CASE_S, STREAM_S, LONGEST_S = 2.5, 10.0, 3600.0


def command(
    source: str | None = None,
    /,
    *,
    method: tuple[str, ...] = (),
    channels: str = "",
    sfreq: str = "",
    chunk: str = "",
    n_refs: int = 5,
    model: Path | None = None,
    assignments: Annotated[tuple[str, ...], Parameter(name="--set")] = (),
    duration: float | None = None,
    report: Path | None = None,
    plot: Path | None = None,
    overwrite: Annotated[bool, Parameter(negative=())] = False,
) -> None:
    """Measure latency and throughput on this computer.

    Args:
        source: lsl:NAME measures the age of that running stream, in place of the sweep.
        method: A method or a chain to measure. May be repeated.
        channels: Numbers of EEG channels, such as 8,64.
        sfreq: Rates in Hz, such as 256,1000.
        chunk: Samples that the amplifier sends at a time, such as 1,16; by default 4 ms of them.
        n_refs: Reference channels beside the EEG, 0 to 5.
        model: A file from `rtclean train`, in place of the packaged one.
        assignments: One setting of a stage, such as rls.taps=4. May be repeated.
        duration: Seconds to measure for; by default 2.5 for each case, and 10 for a running stream.
        report: Write the figures to this JSON file.
        plot: Draw the sweep in this PNG, SVG or PDF file.
        overwrite: Replace the report and the plot if they exist.
    """
    if duration is not None and not 0 < duration <= LONGEST_S:
        raise UserError(f"--duration must be above 0 and at most {LONGEST_S:g} seconds, not {duration:g}.")
    if plot and plot.suffix.lower() not in display.PLOT_TYPES:
        raise UserError(f"--plot must end in one of {', '.join(display.PLOT_TYPES)}, and {plot} does not.")
    check_outputs((report, plot), overwrite, inputs_of(load_settings(None, {"model": model}, assignments)))
    console = Console(highlight=False, markup=False)
    if source:
        if any((method, channels, sfreq, chunk, model, assignments, plot)):
            raise UserError("A running stream is measured as it is: only --duration and --report apply.")
        results = _stream(console, source, duration or STREAM_S)
    else:
        sizes = (
            _numbers(int, channels, "channels"),
            _numbers(float, sfreq, "sfreq"),
            _numbers(int, chunk, "chunk"),
        )
        results = _sweep(console, sweep.plan(method, *sizes, n_refs), duration or CASE_S, model, assignments)
    if report:
        write_json(report, sweep.document(**results))
    if plot:
        display.plot(results["cases"], plot)


def _stream(console: Console, source: str, seconds: float) -> dict[str, Any]:
    kind, _, name = source.partition(":")
    if kind != "lsl":
        raise UserError(f"Only an LSL stream's age can be measured: write lsl:NAME, not {source!r}.")
    found = latency.measure_stream(name, seconds)
    lines = [
        f"{found['name']}: {found['channels']} channels, {found['sfreq']:g} Hz stated, "
        f"{found['measured_sfreq']:g} Hz measured, arriving {found['chunk']} at a time.",
        "Sample age, ms: " + ", ".join(f"{key} {value:.2f}" for key, value in found["age_ms"].items()),
    ]
    if found["unix_stamps"]:
        lines.append("Its stamps are in Unix time, so the age holds only if the two computers' clocks agree.")
    for line in lines:
        console.print(plain(line), soft_wrap=True)
    return {"stream": found}


def _sweep(
    console: Console, cases: sweep.Plan, seconds: float, model: Path | None, assignments: Sequence[str]
) -> dict[str, Any]:
    lsl.confine_to_this_computer()
    for shape, methods in cases.items():
        person = SimulatedSubject(shape.sfreq, shape.channels, shape.refs)
        for method in methods:  # a case that cannot run is refused now, not minutes into the sweep
            settings = load_settings(None, {"method": method, "model": model}, assignments)
            warm_up(settings, lambda _, message: console.print(message))
            settings.cleaner(shape.sfreq, person.ch_names, person.refs)
    flags = [f"--set={assignment}" for assignment in assignments] + [f"--model={model}"] * bool(model)
    total = sum(1 + len(methods) for methods in cases.values())
    console.print(f"Measuring {total} cases over LSL, on this computer only. Leave it otherwise idle.")
    rows = []
    # Redrawn only between cases, since this process is also the consumer.
    with Progress(console=console, auto_refresh=False, transient=True) as progress:
        task = progress.add_task("Cases", total=total)
        progress.refresh()
        for row in sweep.run(cases, seconds, flags):
            rows.append(row)
            progress.update(task, advance=1, refresh=True)
    rate = next(iter(cases)).sfreq
    lags = sweep.group_delays(rate, settings.stages.get("prefilter", {}))
    console.print(*display.tables(rows))
    console.print(
        f"Beside this, the prefilter's group delay at a rate of {rate:g} Hz is "
        + ", ".join(f"{lag:g} ms at {freq} Hz" for freq, lag in lags.items())
        + "."
    )
    console.print(*display.conclusion(rows), sep="\n", style="bold")
    return {"duration_s": seconds, "group_delay_ms": lags, "cases": rows}


def _numbers(kind: Callable[[str], Number], text: str, flag: str) -> list[Number]:
    try:
        return [kind(item) for item in text.split(",") if item.strip()]
    except ValueError:
        raise UserError(f"--{flag} takes numbers with commas between them, not {text!r}.") from None
