"""`rtclean train`"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter, validators
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from rtclean.cli.options import FILE, Switch, with_settings
from rtclean.cli.outputs import check_outputs, inputs_of, protect_inputs
from rtclean.errors import UserError
from rtclean.methods.model_file import find_model, method_of
from rtclean.settings import Settings
from rtclean.text import split_list

if TYPE_CHECKING:
    from rtclean.training.corpus import Corpus
    from rtclean.training.loop import Losses
    from rtclean.training.storage import Weights

LOG_EVERY = 200  # steps
FINE_TUNING_STEPS, FINE_TUNING_LR_SCALE = 2000, 0.2


@with_settings(FILE)
def command(
    files: list[Path],
    /,
    *,
    output: Annotated[Path, Parameter(name=("--output", "-o"))],
    method: Literal["wiener-net", "cnn-lstm"] | None = None,
    start_from: str | None = None,
    artifacts: Annotated[list[Path] | None, Parameter(consume_multiple=True)] = None,
    hold_out: str = "",
    leave_out: str = "",
    steps: Annotated[int | None, Parameter(validator=validators.Number(gte=1))] = None,
    lr_scale: Annotated[float | None, Parameter(validator=validators.Number(gt=0, lte=10))] = None,
    seed: Annotated[int, Parameter(validator=validators.Number(gte=0))] = 0,
    overwrite: Switch = False,
    settings: Settings,
) -> None:
    """Train a network on your recordings. Run the result with --model.

    Args:
        files: Recordings of EEG with few artifacts, at least 10 s each. Artifacts are added to them.
        output: The ONNX file to write. Its checkpoint lies beside it; the same command resumes from there.
        method: The network to train. By default wiener-net, or that of --start-from.
        start_from: Fine-tune this model: wiener-net, cnn-lstm, cnn-lstm-thesis, or an ONNX file
            from `rtclean train`.
        artifacts: Recordings to cut real artifacts from. Generated ones are always used too.
        hold_out: The people whose loss chooses the weights, such as S03,S07, or none. By default, one
            in five. The first word of a file's name, with any number after it, names the person.
        leave_out: Kinds of artifact to keep from training, such as motion,pop.
        steps: How long to train. By default 32,000 for wiener-net and 12,000 for cnn-lstm, or 2000 to
            fine-tune.
        lr_scale: Multiplies the learning rate. By default 1, or 0.2 to fine-tune.
        seed: Of the generator and the first weights.
        overwrite: Replace the output if it exists.
    """
    artifacts = artifacts or []
    checkpoint = Path(f"{output}.checkpoint")
    inputs = [*inputs_of(settings, files + artifacts, cleans=False), ("the model to start from", start_from)]
    check_outputs([output], overwrite, inputs)
    protect_inputs([output, checkpoint], inputs)
    try:
        from rtclean.training.loop import fit, held_out_batches, new_task
        from rtclean.training.storage import export
    except ImportError as error:
        raise UserError(f"Training needs {error.name}: pip install torch onnx") from None
    from rtclean.io import read_signal
    from rtclean.training.corpus import load_corpus

    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    name = _method(method, start_from)
    weights, first = _starting_point(name, start_from, checkpoint, console)
    if steps and steps < first:
        raise UserError(
            f"{checkpoint} is at step {first}, beyond --steps {steps}. Delete it to start afresh."
        )

    left_out = split_list(leave_out)
    everyone, empty = load_corpus(
        files, artifacts, left_out, lambda path: read_signal(*settings.recording(path))
    )
    held_people = [] if hold_out == "none" else split_list(hold_out)
    corpus, held = everyone.split(held_people if hold_out else None)
    if empty:
        console.print(f"Found no artifact in {', '.join(path.name for path in empty)}.")
    console.print(f"Training {name} on {_described(corpus)}.")
    if held:
        console.print(f"Holding out {_described(held)}.")
    else:
        console.print("Nobody is held out, so the last weights are kept unchecked.")

    task = new_task(name, corpus, seed, weights, first)
    steps = steps or (FINE_TUNING_STEPS if start_from else task.steps)
    lr_scale = lr_scale or (FINE_TUNING_LR_SCALE if start_from else 1.0)
    batches = held_out_batches(task, held, steps) if held else []
    with _progress(console, first, steps) as report:
        kept, loss = fit(task, steps, checkpoint, report, batches, lr_scale)
    if loss is not None:
        console.print(
            f"Keeping the weights of step {kept}, whose held-out loss of {loss:.4f} was the lowest."
        )
        if kept == 0:
            console.print(
                "Training did not help the held-out people: these are the weights that it began with."
            )
    about = {
        "steps": steps,
        "seed": seed,
        "minutes": round(corpus.minutes, 1),
        "left_out": left_out,
        "start_from": Path(start_from).name if start_from else None,
        # Counts, not names: a model gets passed on, and a file's name can be a person's.
        "people": len(corpus.people),
        "held_out_people": len(held.people) if held else 0,
        "held_out_loss": loss,
        "kept_step": kept,
    }
    difference = export(task.exported, name, output, about)
    checkpoint.unlink()
    console.print(f"Wrote {output}; onnxruntime and torch differ by {difference:.1g}.")
    console.print(f"Use it with: {settings.changed(method=name, model=output).run_command()}")


def _starting_point(
    method: str, start_from: str | None, checkpoint: Path, console: Console
) -> tuple[Weights | None, int]:
    """The weights to start from, if any, and the steps that are done."""
    from rtclean.training.storage import read_checkpoint, read_weights

    if checkpoint.exists():
        saved = read_checkpoint(checkpoint, method)
        console.print(f"Resuming from {checkpoint}.")
        if start_from:
            console.print(f"To start from {start_from} again, delete that file.")
        return saved.network, saved.step
    if start_from:
        return read_weights(find_model(start_from), method), 0
    return None, 0


@contextmanager
def _progress(console: Console, first: int, steps: int) -> Iterator[Callable[[Losses], None]]:
    """Gives the function that shows the losses after each step."""
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        row = bar.add_task("loss", total=steps)

        def report(losses: Losses) -> None:
            parts = [f"loss {losses.training:.3f}"] if losses.step > first else []
            bar.update(row, completed=losses.step, description="".join(parts))
            if losses.held_out is not None:
                parts.append(f"held-out loss {losses.held_out:.4f}")
            if parts and (losses.held_out is not None or losses.step % LOG_EVERY == 0):
                console.print(f"step {losses.step} of {steps}: {', '.join(parts)}")

        yield report


def _method(method: str | None, start_from: str | None) -> str:
    if not start_from:
        return method or "wiener-net"
    owner = method_of(start_from)
    if owner == "ica":
        raise UserError(f"{start_from} is a calibration, not a network, so training cannot start from it.")
    if method not in (None, owner):
        raise UserError(f"{start_from} is a model for the method {owner}, not for {method}.")
    return owner


def _described(corpus: Corpus) -> str:
    return (
        f"{corpus.minutes:.1f} minutes of EEG and {len(corpus.epochs)} real artifacts, "
        f"from {', '.join(corpus.people)}"
    )
