"""The training loop and its checkpoints."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol
from zipfile import BadZipFile

import numpy as np
import torch

from rtclean.core.errors import UserError
from rtclean.training import cnn_lstm, wiener_net
from rtclean.training.corpus import Corpus

CHECKPOINT_VERSION = 1
CHECKPOINT_EVERY = 200  # steps


class Task(Protocol):
    method: str
    steps: int  # unless told
    network: Any
    exported: Any  # `network` in the form that `export` takes

    def optimisers(self) -> list[torch.optim.Optimizer]: ...

    def loss(self) -> torch.Tensor: ...


def new_task(method: str, corpus: Corpus, seed: int) -> Task:
    torch.manual_seed(seed)
    tasks: dict[str, Callable[..., Task]] = {"wiener-net": wiener_net.Task, "cnn-lstm": cnn_lstm.Task}
    return tasks[method](corpus, np.random.default_rng(seed))


def _save(path: Path, task: Task, optimisers: list[torch.optim.Optimizer], step: int) -> None:
    arrays = {f"network/{name}": value.numpy() for name, value in task.network.state_dict().items()}
    for i, optimiser in enumerate(optimisers):
        for index, state in optimiser.state_dict()["state"].items():
            arrays |= {f"optimiser/{i}/{index}/{name}": value.numpy() for name, value in state.items()}
    about = {"version": CHECKPOINT_VERSION, "method": task.method, "step": step}
    partial = path.with_name(path.name + ".part")
    with partial.open("wb") as file:
        np.savez(file, about=json.dumps(about), **arrays)
    partial.replace(path)


def _restore(path: Path, task: Task, optimisers: list[torch.optim.Optimizer]) -> int:
    try:
        with np.load(path) as file:
            about = json.loads(str(file["about"]))
            arrays = {name: torch.from_numpy(file[name]) for name in file if name != "about"}
    except (OSError, ValueError, KeyError, BadZipFile) as error:
        raise UserError(f"{path} cannot be read as a checkpoint: {error}") from None
    if about["version"] != CHECKPOINT_VERSION:
        raise UserError(f"{path} has checkpoint format {about['version']}. Upgrade rtclean.")
    if about["method"] != task.method:
        raise UserError(f"{path} is a checkpoint of {about['method']}, not of {task.method}.")
    task.network.load_state_dict({name: arrays[f"network/{name}"] for name in task.network.state_dict()})
    states = [optimiser.state_dict() for optimiser in optimisers]
    for key, value in arrays.items():
        if key.startswith("optimiser/"):
            _, i, index, name = key.split("/")
            states[int(i)]["state"].setdefault(int(index), {})[name] = value
    for optimiser, state in zip(optimisers, states, strict=True):
        optimiser.load_state_dict(state)
    return int(about["step"])


def fit(task: Task, steps: int, checkpoint: Path, report: Callable[[int, float], None]) -> float:
    """Train up to `steps`, from `checkpoint` if it exists. Returns the recent mean loss."""
    optimisers = task.optimisers()
    first = _restore(checkpoint, task, optimisers) if checkpoint.exists() else 0
    groups = [(group, group["lr"]) for optimiser in optimisers for group in optimiser.param_groups]
    mean = float("nan")
    for step in range(first, steps):
        for group, peak in groups:  # warm up, hold, then fall to nothing
            group["lr"] = peak * min(1, (step + 1) / 50, (steps - step) / (0.7 * steps))
        task.network.zero_grad()
        loss = task.loss()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(task.network.parameters(), 1.0).isfinite():
            for optimiser in optimisers:
                optimiser.step()
            mean = loss.item() if np.isnan(mean) else mean + (loss.item() - mean) / min(step - first + 1, 300)
        if (step + 1) % CHECKPOINT_EVERY == 0 or step + 1 == steps:
            _save(checkpoint, task, optimisers, step + 1)
        report(step + 1, mean)
    return mean
