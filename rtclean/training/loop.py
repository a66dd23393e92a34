"""The training loop. It keeps the weights that do best on the people who are held out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch

from rtclean.training import cnn_lstm, cnn_lstm_thesis, wiener_net
from rtclean.training.corpus import Corpus
from rtclean.training.storage import Checkpoint, Weights, load_weights, read_checkpoint, weights_of

CHECKPOINT_EVERY = 200  # steps; the held-out loss is taken then too
HELD_OUT_BATCHES, HELD_OUT_SEED = 40, 2**31  # the same for every run, so that runs can be compared


class Task(Protocol):
    method: str
    steps: int  # the default, from random weights
    network: Any
    exported: Any  # `network` in the form that `export` takes

    def optimisers(self) -> list[torch.optim.Optimizer]: ...

    def batch(self) -> Any: ...

    def loss(self, batch: Any) -> torch.Tensor:
        """Leaves `batch` as it is, and draws no random numbers."""


@dataclass(frozen=True)
class Losses:
    step: int
    training: float  # a running mean; NaN before the first step
    held_out: float | None = None


def new_task(method: str, corpus: Corpus, seed: int, weights: Weights | None = None, step: int = 0) -> Task:
    """`step` is where the run resumes, so that it does not meet its first scenes again."""
    torch.manual_seed(seed)
    rng = np.random.default_rng([seed, step])
    task: Task
    if method == "wiener-net":
        task = wiener_net.Task(corpus, rng)
    elif weights and "temporal.weight" in weights:  # only the thesis's architecture has this layer
        task = cnn_lstm_thesis.Task(corpus, rng)
    else:
        task = cnn_lstm.Task(corpus, rng)
    load_weights(task.network, weights or {})
    return task


def held_out_batches(task: Task, corpus: Corpus, steps: int) -> list[Any]:
    """Batches drawn from `corpus`. A very short run gets no more of them than it has steps."""
    source = type(task)(corpus, np.random.default_rng(HELD_OUT_SEED))  # type: ignore[call-arg]
    return [source.batch() for _ in range(min(steps, HELD_OUT_BATCHES))]


def mean_loss(task: Task, batches: Sequence[Any]) -> float:
    with torch.no_grad():
        return float(np.nan_to_num(np.mean([task.loss(batch).item() for batch in batches]), nan=np.inf))


def _optimiser_state(optimisers: list[torch.optim.Optimizer]) -> Weights:
    return {
        f"{i}/{index}/{name}": value.numpy()
        for i, optimiser in enumerate(optimisers)
        for index, state in optimiser.state_dict()["state"].items()
        for name, value in state.items()
    }


def _restore(optimisers: list[torch.optim.Optimizer], saved: Weights) -> None:
    states = [optimiser.state_dict() for optimiser in optimisers]
    for key, value in saved.items():
        i, index, name = key.split("/")
        states[int(i)]["state"].setdefault(int(index), {})[name] = torch.from_numpy(value)
    for optimiser, state in zip(optimisers, states, strict=True):
        optimiser.load_state_dict(state)


def fit(
    task: Task,
    steps: int,
    checkpoint: Path,
    report: Callable[[Losses], None],
    held_out: Sequence[Any] = (),
    lr_scale: float = 1.0,
) -> tuple[int, float | None]:
    """Train up to `steps`, from `checkpoint` if it exists.

    The network is left with the weights that had the lowest loss on the `held_out` batches, those that it
    began with included; or without any, with the last. Returns their step and that loss.
    """
    network = task.network
    optimisers = task.optimisers()
    first = best_step = 0
    best_loss = np.inf
    best: Weights = {}

    def validate(step: int) -> float | None:
        nonlocal best, best_step, best_loss
        if not held_out:
            return None
        loss = mean_loss(task, held_out)
        if loss < best_loss:
            best, best_step, best_loss = weights_of(network), step, loss
        return loss

    if checkpoint.exists():
        saved = read_checkpoint(checkpoint, task.method)
        if saved.best:  # judged again, since this run may hold out other people
            load_weights(network, saved.best)
            validate(saved.best_step)
        fits_exactly = load_weights(network, saved.network)
        if fits_exactly:  # otherwise the optimisers start afresh
            _restore(optimisers, saved.optimiser)
        first = saved.step
    mean = float("nan")
    report(Losses(first, mean, validate(first)))

    groups = [(group, lr_scale * group["lr"]) for optimiser in optimisers for group in optimiser.param_groups]
    for step in range(first + 1, steps + 1):
        for group, peak in groups:  # warm up, hold, then fall to nothing
            group["lr"] = peak * min(1, step / 50, (steps - step + 1) / (0.7 * steps))
        network.zero_grad()
        loss = task.loss(task.batch())
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            for optimiser in optimisers:
                optimiser.step()
            mean = loss.item() if np.isnan(mean) else mean + (loss.item() - mean) / min(step - first, 300)
        held_out_loss = None
        if step % CHECKPOINT_EVERY == 0 or step == steps:
            held_out_loss = validate(step)
            parts = {"network": weights_of(network), "optimiser": _optimiser_state(optimisers), "best": best}
            Checkpoint(task.method, step, best_step=best_step, **parts).write(checkpoint)
        report(Losses(step, mean, held_out_loss))
    if not best:
        return max(first, steps), None
    load_weights(network, best)
    return best_step, best_loss
