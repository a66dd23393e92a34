"""`rtclean bench`: will this keep up on my computer?"""

import os
import platform
from collections.abc import Sequence
from contextlib import closing
from itertools import product
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter
from rich.console import Console
from rich.progress import Progress

from rtclean.cli.bench import display
from rtclean.cli.bench.measure import Row, measure_relay, measure_service, measure_stream
from rtclean.cli.bench.processes import Producer, Shape
from rtclean.cli.options import Switch
from rtclean.cli.outputs import check_outputs, inputs_of
from rtclean.errors import UserError, check_size
from rtclean.methods import DEFAULT_METHOD
from rtclean.methods.base import SignalInfo
from rtclean.methods.prefilter import Prefilter, PrefilterSettings
from rtclean.output import write_json
from rtclean.service.monitoring.terminal import plain
from rtclean.service.warmup import warm_up
from rtclean.settings import Settings, load_settings
from rtclean.sources import lsl
from rtclean.sources.drivers.replay import CHUNK_S
from rtclean.sources.settings import parse_source
from rtclean.sources.simulation.subject import REFS, SimulatedSubject
from rtclean.text import split_list

Plan = dict[Shape, list[str]]  # the methods to measure on each shape of stream

REPORT_VERSION = 1
CASE_S, STREAM_S, MAX_DURATION_S = 2.5, 10.0, 3600.0
USUAL_CHANNELS, USUAL_SFREQ = 8, 256.0
RHYTHMS_HZ = (5, 10, 20, 40)  # at which the prefilter's group delay is given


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
    overwrite: Switch = False,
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
    if duration is not None and not 0 < duration <= MAX_DURATION_S:
        raise UserError(f"--duration must be above 0 and at most {MAX_DURATION_S:g} s, not {duration:g}.")
    if plot and plot.suffix.lower() not in display.PLOT_TYPES:
        raise UserError(f"--plot must end in one of {', '.join(display.PLOT_TYPES)}, and {plot} does not.")
    settings = load_settings(None, {"model": model}, assignments)
    check_outputs((report, plot), overwrite, inputs_of(settings))
    console = Console(highlight=False, markup=False)
    if source:
        if any((method, channels, sfreq, chunk, model, assignments, plot)):
            raise UserError("A running stream is measured as it is: only --duration and --report apply.")
        results = _stream(console, source, duration or STREAM_S)
    else:
        counts, rates = _numbers(int, channels, "channels"), _numbers(float, sfreq, "sfreq")
        cases = plan(method, counts, rates, _numbers(int, chunk, "chunk"), n_refs)
        results = _sweep(console, cases, duration or CASE_S, settings)
    if report:
        computer = {
            "system": platform.platform(),
            "cores": os.cpu_count(),
            "python": platform.python_version(),
        }
        write_json(report, {"version": REPORT_VERSION, "computer": computer, **results})
    if plot:
        display.plot(results["cases"], plot)


def plan(
    methods: Sequence[str], channels: list[int], rates: list[float], chunks: list[Any], n_refs: int
) -> Plan:
    """Every combination of what is given. If nothing is, one thing at a time is varied."""

    def shape(n_eeg: int = USUAL_CHANNELS, sfreq: float = USUAL_SFREQ, chunk: int | None = None) -> Shape:
        check_size(sfreq, n_eeg)
        check_size(sfreq, n_eeg + n_refs)
        if chunk is not None and not 1 <= chunk <= sfreq:
            raise UserError(f"A chunk holds from 1 sample to 1 s, so not {chunk} samples at {sfreq:g} Hz.")
        return Shape(n_eeg, sfreq, chunk or max(1, int(CHUNK_S * sfreq)), n_refs)

    if not 0 <= n_refs <= len(REFS):
        raise UserError(f"The simulated person has 0 to {len(REFS)} references, not {n_refs}.")
    if methods or channels or rates or chunks:
        grid = product(channels or [USUAL_CHANNELS], rates or [USUAL_SFREQ], chunks or [None])
        return {shape(*case): list(methods or [DEFAULT_METHOD]) for case in grid}
    compared = ["rls", "cnn-lstm", DEFAULT_METHOD] if n_refs else ["cnn-lstm", DEFAULT_METHOD]
    others = [shape(256), shape(sfreq=128), shape(sfreq=2400), shape(chunk=32), shape(64, 1000)]
    return {shape(): compared} | {case: [DEFAULT_METHOD] for case in others}


def _stream(console: Console, source: str, seconds: float) -> dict[str, Any]:
    kind, name = parse_source(source)
    if kind != "lsl":
        raise UserError(f"Only an LSL stream's age can be measured: write lsl:NAME, not {source!r}.")
    found = measure_stream(name, seconds)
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


def _sweep(console: Console, cases: Plan, seconds: float, settings: Settings) -> dict[str, Any]:
    lsl.confine_to_this_computer()
    for shape, methods in cases.items():
        person = SimulatedSubject(shape.sfreq, shape.channels, shape.refs)
        for method in methods:  # a case that cannot run is refused now, not minutes into the sweep
            warm_up(settings.changed(method=method), lambda _, message: console.print(message))
            settings.cleaner(shape.sfreq, person.ch_names, person.refs, method)
    total = sum(1 + len(methods) for methods in cases.values())
    console.print(f"Measuring {total} cases over LSL, on this computer only. Leave it otherwise idle.")
    rows: list[Row] = []
    # Redrawn only between cases, since this process is also the consumer.
    with Progress(console=console, auto_refresh=False, transient=True) as progress:
        task = progress.add_task("Cases", total=total)
        progress.refresh()
        for shape, methods in cases.items():
            with closing(Producer(shape)) as producer:
                rows.append(measure_relay(producer, seconds / 2))  # its figures settle sooner
                for method in methods:
                    progress.update(task, completed=len(rows), refresh=True)
                    rows.append(measure_service(producer, method, seconds, settings.cleaning_flags()))
            progress.update(task, completed=len(rows), refresh=True)
    sfreq = rows[0]["sfreq"]
    band = PrefilterSettings(**settings.stages.get("prefilter", {}))
    prefilter = Prefilter(SignalInfo(sfreq, ("Cz",)), band, mains=50)
    lags = {str(hz): round(1000 * prefilter.group_delay(hz), 1) for hz in RHYTHMS_HZ if hz < sfreq / 2}
    listed = ", ".join(f"{ms:g} ms at {hz} Hz" for hz, ms in lags.items())
    console.print(*display.tables(rows))
    console.print(f"Beside this, the prefilter's group delay at a rate of {sfreq:g} Hz is {listed}.")
    console.print(*display.conclusion(rows), sep="\n", style="bold")
    return {"duration_s": seconds, "group_delay_ms": lags, "cases": rows}


def _numbers(kind: type, text: str, flag: str) -> list[Any]:
    try:
        return [kind(item) for item in split_list(text)]
    except ValueError:
        raise UserError(f"--{flag} takes numbers with commas between them, not {text!r}.") from None
