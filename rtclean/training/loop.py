"""The training loop. It keeps the weights that do best on the people who are held out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch

from rtclean.training import cnn_lstm, cnn_lstm_thesis, wiener_net
from rtclean.training.checkpoint import Checkpoint
from rtclean.training.corpus import Corpus
from rtclean.training.weights import Weights, load_weights, weights_of

CHECKPOINT_EVERY = 200  # steps; the held-out loss is taken then too
HELD_OUT_BATCHES, HELD_OUT_SEED = 40, 2**31  # the same for every run, so that runs can be compared


class Task(Protocol):
    method: str
    steps: int  # from random weights, unless told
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
    tasks: dict[str, Callable[..., Task]] = {"wiener-net": wiener_net.Task, "cnn-lstm": cnn_lstm.Task}
    if weights and "temporal.weight" in weights:  # stored weights keep the network that they are for
        tasks["cnn-lstm"] = cnn_lstm_thesis.Task
    task = tasks[method](corpus, np.random.default_rng([seed, step]))
    load_weights(task.network, weights or {})
    return task


def held_out_batches(task: Task, corpus: Corpus, steps: int) -> list[Any]:
    """A very short run gets no more of them than it has steps."""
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
    network, optimisers = task.network, task.optimisers()
    first, best_step, best_loss = 0, 0, np.inf
    best: Weights = {}

    def validate(step: int) -> float | None:
        nonlocal best, best_step, best_loss
        if not held_out:
            return None
        if (loss := mean_loss(task, held_out)) < best_loss:
            best, best_step, best_loss = weights_of(network), step, loss
        return loss

    if checkpoint.exists():
        saved = Checkpoint.read(checkpoint, task.method)
        if saved.best:  # judged again, since other people may be held out now
            load_weights(network, saved.best)
            validate(saved.best_step)
        if load_weights(network, saved.network):  # a network that has grown starts its optimisers afresh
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
        checked = None
        if step % CHECKPOINT_EVERY == 0 or step == steps:
            checked = validate(step)
            state = _optimiser_state(optimisers)
            Checkpoint(task.method, step, weights_of(network), state, best, best_step).write(checkpoint)
        report(Losses(step, mean, checked))
    if not best:
        return max(first, steps), None
    load_weights(network, best)
    return best_step, best_loss
