"""`rtclean train`"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter, validators
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from rtclean.cli.options import FILE, with_settings
from rtclean.cli.outputs import check_outputs, inputs_of, protect_inputs
from rtclean.config.settings import Settings
from rtclean.core.errors import UserError

LOG_EVERY = 200  # steps between lines, where there is no terminal for a bar


@with_settings(FILE)
def command(
    files: list[Path],
    /,
    *,
    output: Annotated[Path, Parameter(name=("--output", "-o"))],
    method: Literal["wiener-net", "cnn-lstm"] = "wiener-net",
    artifacts: Annotated[list[Path] | None, Parameter(consume_multiple=True)] = None,
    leave_out: str = "",
    steps: Annotated[int | None, Parameter(validator=validators.Number(gte=1))] = None,
    seed: Annotated[int, Parameter(validator=validators.Number(gte=0))] = 0,
    overwrite: Annotated[bool, Parameter(negative=())] = False,
    settings: Settings,
) -> None:
    """Train a network on your recordings. Run the result with --model.

    Args:
        files: Recordings of EEG with few artifacts, at least 10 s each. Artifacts are added to them.
        output: The ONNX file to write. Its checkpoint lies beside it; the same command resumes from there.
        method: The network to train.
        artifacts: Recordings to cut real artifacts from. Generated ones are always used too.
        leave_out: Kinds of artifact to keep from training, such as motion,pop.
        steps: How long to train; 32,000 for wiener-net and 22,000 for cnn-lstm unless told.
        seed: Of the generator and the first weights.
        overwrite: Replace the output if it exists.
    """
    inputs = [*inputs_of(settings, [*files, *(artifacts or ())], cleans=False)]
    check_outputs([output], overwrite, inputs)
    protect_inputs(
        [Path(f"{output}{end}") for end in ("", ".part", ".checkpoint", ".checkpoint.part")], inputs
    )
    try:
        from rtclean.training.export import export
        from rtclean.training.loop import fit, new_task
    except ImportError as error:
        raise UserError(f'Training needs {error.name}. In a checkout: pip install ".[train]"') from None
    from rtclean.training.corpus import load_corpus

    left_out = [kind.strip() for kind in leave_out.split(",") if kind.strip()]
    corpus = load_corpus(files, artifacts or (), left_out, settings.input, settings.input.sfreq)
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    minutes = sum(len(host.data) / host.sfreq for host in corpus.hosts) / 60
    console.print(
        f"Training {method} on {minutes:.1f} minutes of EEG and {len(corpus.epochs)} real artifacts."
    )
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    if checkpoint.exists():
        console.print(f"Resuming from {checkpoint}.")

    task = new_task(method, corpus, seed)
    total = steps or task.steps
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        row = bar.add_task("loss", total=total)

        def report(step: int, loss: float) -> None:
            bar.update(row, completed=step, description=f"loss {loss:.3f}")
            if not console.is_terminal and step % LOG_EVERY == 0:
                console.print(f"step {step} of {total}: loss {loss:.3f}")

        fit(task, total, checkpoint, report)
    about = {"steps": total, "seed": seed, "minutes": round(minutes, 1), "left_out": left_out}
    difference = export(task.exported, method, output, about)
    checkpoint.unlink()
    console.print(f"Wrote {output}; onnxruntime and torch differ by {difference:.1g}. Use it with --model.")
