"""The dense and GRU classifiers of Browarska-Waniek (2024), small enough to fit and run in numpy.

`forward` takes (windows, steps, features) and gives logits and what `backward` needs; `backward` takes
the loss's gradient by the logits and gives its gradient by each weight.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit

from rtclean.decoding.base import TINY, softmax
from rtclean.decoding.selection import trial_folds

Arrays = dict[str, np.ndarray]

EPOCHS, PATIENCE, BATCH, RATE = 50, 10, 32, 1e-3
DROPOUT = 0.3


def _random(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    return rng.normal(0, np.sqrt(2 / (rows + columns)), (rows, columns))


class Dense:
    """64, 128 and 128 rectified units, with dropout while it learns."""

    def start(self, rng: np.random.Generator, n_features: int, n_classes: int) -> Arrays:
        layers = list(enumerate(pairwise((n_features, 64, 128, 128, n_classes))))
        weights = {f"w{i}": _random(rng, rows, columns) for i, (rows, columns) in layers}
        return weights | {f"b{i}": np.zeros(columns) for i, (_, columns) in layers}

    def forward(self, a: Arrays, x: np.ndarray, rng: np.random.Generator | None = None) -> tuple[Any, Any]:
        inputs, gains = [x[:, 0]], []
        for i in range(3):
            z = inputs[-1] @ a[f"w{i}"] + a[f"b{i}"]
            gains.append((z > 0) * ((rng.random(z.shape) > DROPOUT) / (1 - DROPOUT) if rng else 1.0))
            inputs.append(z * gains[-1])
        return inputs[-1] @ a["w3"] + a["b3"], (inputs, gains)

    def backward(self, a: Arrays, memory: Any, d: np.ndarray) -> Arrays:
        (inputs, gains), grads = memory, {}
        for i in reversed(range(4)):
            grads[f"w{i}"], grads[f"b{i}"] = inputs[i].T @ d, d.sum(axis=0)
            if i:
                d = d @ a[f"w{i}"].T * gains[i - 1]
        return grads


class Gru:
    """One layer of 64 gated units, read at the last step. Columns run: reset, update, candidate."""

    UNITS = 64

    def start(self, rng: np.random.Generator, n_features: int, n_classes: int) -> Arrays:
        n = self.UNITS
        weights = {"input": (n_features, 3 * n), "state": (n, 3 * n), "output": (n, n_classes)}
        biases = {"input_bias": np.zeros(3 * n), "output_bias": np.zeros(n_classes)}
        return {name: _random(rng, *size) for name, size in weights.items()} | biases

    def forward(self, a: Arrays, x: np.ndarray, rng: np.random.Generator | None = None) -> tuple[Any, Any]:
        n, steps = self.UNITS, []
        h = np.zeros((len(x), n))
        for t in range(x.shape[1]):
            new, old = x[:, t] @ a["input"] + a["input_bias"], h @ a["state"]
            reset, update = expit(new[:, :n] + old[:, :n]), expit(new[:, n : 2 * n] + old[:, n : 2 * n])
            candidate = np.tanh(new[:, 2 * n :] + reset * old[:, 2 * n :])
            steps.append((x[:, t], h, reset, update, candidate, old[:, 2 * n :]))
            h = update * h + (1 - update) * candidate
        return h @ a["output"] + a["output_bias"], (steps, h)

    def backward(self, a: Arrays, memory: Any, d: np.ndarray) -> Arrays:
        steps, last = memory
        grads = {name: np.zeros_like(value) for name, value in a.items()}
        grads["output"], grads["output_bias"] = last.T @ d, d.sum(axis=0)
        d = d @ a["output"].T
        for x, h, reset, update, candidate, recalled in reversed(steps):
            d_candidate = d * (1 - update) * (1 - candidate**2)
            d_reset = d_candidate * recalled * reset * (1 - reset)
            d_update = d * (h - candidate) * update * (1 - update)
            d_new = np.hstack((d_reset, d_update, d_candidate))
            d_old = np.hstack((d_reset, d_update, d_candidate * reset))
            grads["input"] += x.T @ d_new
            grads["input_bias"] += d_new.sum(axis=0)
            grads["state"] += h.T @ d_old
            d = d * update + d_old @ a["state"].T
        return grads


NETWORKS: dict[str, Dense | Gru] = {"dense": Dense(), "gru": Gru()}


def fit_network(name: str, x: np.ndarray, y: np.ndarray, trials: np.ndarray) -> Arrays:
    """Adam on cross-entropy. Returns the weights that did best on a fifth of the trials, held back."""
    net, rng = NETWORKS[name], np.random.default_rng(0)
    targets = np.eye(y.max() + 1)[y]
    weight = (len(y) / targets.shape[1] / targets.sum(axis=0))[y]  # a long class counts as much as a short
    held = np.zeros(len(y), bool)
    for k in range(targets.shape[1]):
        held[y == k] = trial_folds(y[y == k], trials[y == k], 5) == 1  # never a class's only trial
    check = held if held.any() else ~held

    a = net.start(rng, x.shape[2], targets.shape[1])
    mean, square = ({key: np.zeros_like(value) for key, value in a.items()} for _ in range(2))
    best, best_loss, best_epoch, step = a, np.inf, 0, 0
    for epoch in range(EPOCHS):
        order = rng.permutation(np.flatnonzero(~held))
        for batch in np.array_split(order, -(-len(order) // BATCH)):
            logits, memory = net.forward(a, x[batch], rng)
            error = (softmax(logits) - targets[batch]) * weight[batch, None] / len(batch)
            step += 1
            rate = RATE * np.sqrt(1 - 0.999**step) / (1 - 0.9**step)
            for key, grad in net.backward(a, memory, error).items():
                mean[key] += 0.1 * (grad - mean[key])
                square[key] += 0.001 * (grad**2 - square[key])
                a[key] = a[key] - rate * mean[key] / (np.sqrt(square[key]) + 1e-8)
        belief = (softmax(net.forward(a, x[check])[0]) * targets[check]).sum(axis=1)
        loss = -np.mean(weight[check] * np.log(belief + TINY))
        if loss < best_loss:
            best, best_loss, best_epoch = dict(a), loss, epoch
        if epoch - best_epoch >= PATIENCE:
            break
    return best
