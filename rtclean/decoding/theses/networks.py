"""The six networks of Browarska-Waniek (2024), small enough to fit and run in NumPy.

A layer holds no weights; it finds them by name in `params`, which is what a calibration file stores. Its
`forward` gives the output and a function `backward`. That function takes the loss's gradient by the output,
puts the gradients by the layer's weights in `grads`, and returns the gradient by the input. `rng` is given
only while the network learns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from rtclean.decoding.base import TINY, Arrays, softmax
from rtclean.decoding.classifiers import Classifier
from rtclean.decoding.trials import trial_folds

MAX_EPOCHS = 50
PATIENCE = 10  # epochs with no gain on the trials that are held back
BATCH_SIZE = 32
LEARNING_RATE = 1e-3
DROPOUT = 0.3
UNITS = 64

Pass = tuple[np.ndarray, Callable[[np.ndarray, Arrays], np.ndarray]]
CellPass = tuple[np.ndarray, np.ndarray, Callable[..., tuple[np.ndarray, ...]]]


class Layer:
    def initial_params(self, rng: Generator, n_inputs: int, n_classes: int) -> Arrays:
        return {}

    def forward(self, params: Arrays, x: np.ndarray, rng: Generator | None) -> Pass:
        raise NotImplementedError


@dataclass
class Linear(Layer):
    """Acts on the last axis. With no `units` it gives one for each class."""

    weights: str
    bias: str
    units: int = 0

    def initial_params(self, rng: Generator, n_inputs: int, n_classes: int) -> Arrays:
        units = self.units or n_classes
        return {self.weights: _glorot(rng, n_inputs, units), self.bias: np.zeros(units)}

    def forward(self, params: Arrays, x: np.ndarray, rng: Generator | None) -> Pass:
        rows = x.reshape(-1, x.shape[-1])
        weights = params[self.weights]

        def backward(d: np.ndarray, grads: Arrays) -> np.ndarray:
            d = d.reshape(len(rows), -1)
            grads[self.weights] = rows.T @ d
            grads[self.bias] = d.sum(axis=0)
            return (d @ weights.T).reshape(x.shape)

        return (rows @ weights + params[self.bias]).reshape(*x.shape[:-1], -1), backward


@dataclass
class Relu(Layer):
    dropout: float = 0.0

    def forward(self, params: Arrays, x: np.ndarray, rng: Generator | None) -> Pass:
        gain = (x > 0).astype(float)
        if rng and self.dropout:
            gain *= (rng.random(x.shape) > self.dropout) / (1 - self.dropout)
        return x * gain, lambda d, _: d * gain


class Flatten(Layer):
    def forward(self, params: Arrays, x: np.ndarray, rng: Generator | None) -> Pass:
        return x.reshape(len(x), -1), lambda d, _: d.reshape(x.shape)


class Neighbours(Layer):
    """Puts each step between the one before and the one after. With `Linear` it is a convolution of 3."""

    def forward(self, params: Arrays, x: np.ndarray, rng: Generator | None) -> Pass:
        def backward(d: np.ndarray, _: Arrays) -> np.ndarray:
            before, own, after = np.split(d.copy(), 3, axis=2)
            own[:, :-1] += before[:, 1:]
            own[:, 1:] += after[:, :-1]
            return own

        edge = np.zeros_like(x[:, :1])
        return np.dstack((np.hstack((edge, x[:, :-1])), x, np.hstack((x[:, 1:], edge)))), backward


class Pool(Layer):
    """The larger of each two steps. An odd last step stands alone."""

    def forward(self, params: Arrays, x: np.ndarray, rng: Generator | None) -> Pass:
        first = np.arange(0, x.shape[1], 2)
        second = np.minimum(first + 1, x.shape[1] - 1)
        second_wins = x[:, second] > x[:, first]

        def backward(d: np.ndarray, _: Arrays) -> np.ndarray:
            d_input = np.zeros_like(x)
            d_input[:, second] = d * second_wins
            d_input[:, first] += d * ~second_wins
            return d_input

        return np.where(second_wins, x[:, second], x[:, first]), backward


class Rnn(Layer):
    """Runs a cell along (windows, steps, N_GATES * units), and gives its output at the last step.

    A cell takes the step's input `new`, the weighted last output `old`, and its `memory`. It gives its
    output, its next memory, and a function from the gradients by those two to those by its three arguments.
    """

    N_GATES = 1

    def initial_params(self, rng: Generator, n_inputs: int, n_classes: int) -> Arrays:
        return {"state": _glorot(rng, n_inputs // self.N_GATES, n_inputs)}

    def forward(self, params: Arrays, x: np.ndarray, rng: Generator | None) -> Pass:
        weights = params["state"]
        h = memory = np.zeros((len(x), len(weights)))
        steps = []
        for new in x.swapaxes(0, 1):
            output, memory, cell_backward = self.cell(new, h @ weights, memory)
            steps.append((h, cell_backward))
            h = output

        def backward(d: np.ndarray, grads: Arrays) -> np.ndarray:
            d_inputs = []
            d_memory = np.zeros_like(d)
            grads["state"] = np.zeros_like(weights)
            for before, cell_backward in reversed(steps):
                d_new, d_old, d_memory = cell_backward(d, d_memory)
                d_inputs.append(d_new)
                grads["state"] += before.T @ d_old
                d = d_old @ weights.T
            return np.stack(d_inputs[::-1], axis=1)

        return h, backward

    def cell(self, new: np.ndarray, old: np.ndarray, memory: np.ndarray) -> CellPass:
        h = np.tanh(new + old)
        return h, memory, lambda d, d_memory: (d * (1 - h**2), d * (1 - h**2), d_memory)


class Gru(Rnn):
    """The columns are: reset, update, candidate. Its memory is its own output."""

    N_GATES = 3

    def cell(self, new: np.ndarray, old: np.ndarray, memory: np.ndarray) -> CellPass:
        n = memory.shape[1]
        reset, update = np.hsplit(expit(new[:, : 2 * n] + old[:, : 2 * n]), 2)
        candidate = np.tanh(new[:, 2 * n :] + reset * old[:, 2 * n :])

        def backward(d: np.ndarray, d_memory: np.ndarray) -> tuple[np.ndarray, ...]:
            d = d + d_memory
            d_candidate = d * (1 - update) * (1 - candidate**2)
            d_reset = d_candidate * old[:, 2 * n :] * reset * (1 - reset)
            d_update = d * (memory - candidate) * update * (1 - update)
            d_new = np.hstack((d_reset, d_update, d_candidate))
            d_old = np.hstack((d_reset, d_update, d_candidate * reset))
            return d_new, d_old, d * update

        h = update * memory + (1 - update) * candidate
        return h, h, backward


class Lstm(Rnn):
    """The columns are: input, forget, output, candidate. The forget gate has a further bias of 1."""

    N_GATES = 4

    def cell(self, new: np.ndarray, old: np.ndarray, memory: np.ndarray) -> CellPass:
        z = np.hsplit(new + old, 4)
        admit, forget, output = expit(z[0]), expit(z[1] + 1), expit(z[2])
        candidate = np.tanh(z[3])
        next_memory = forget * memory + admit * candidate
        squashed = np.tanh(next_memory)

        def backward(d: np.ndarray, d_memory: np.ndarray) -> tuple[np.ndarray, ...]:
            d_memory = d_memory + d * output * (1 - squashed**2)
            d_admit = d_memory * candidate * admit * (1 - admit)
            d_forget = d_memory * memory * forget * (1 - forget)
            d_output = d * squashed * output * (1 - output)
            d_z = np.hstack((d_admit, d_forget, d_output, d_memory * admit * (1 - candidate**2)))
            return d_z, d_z, d_memory * forget

        return output * squashed, next_memory, backward


def _dense(number: int, units: int) -> list[Layer]:
    return [Linear(f"w{number}", f"b{number}", units), Relu(DROPOUT)]


def _convolution(number: int, n_filters: int) -> list[Layer]:
    return [Neighbours(), Linear(f"conv{number}", f"conv{number}_bias", n_filters), Relu()]


def _recurrent(cell: Rnn) -> list[Layer]:
    return [Linear("input", "input_bias", cell.N_GATES * UNITS), cell, Linear("output", "output_bias")]


_HEAD = [Pool(), Flatten(), Linear("hidden", "hidden_bias", UNITS), Relu(), Linear("output", "output_bias")]
NETWORKS = {
    "dense": [*_dense(0, 64), *_dense(1, 128), *_dense(2, 128), Linear("w3", "b3")],
    "cnn": [*_convolution(0, 32), *_HEAD],
    "deep-cnn": [*_convolution(0, 32), *_convolution(1, 64), *_HEAD],
    "rnn": _recurrent(Rnn()),
    "lstm": _recurrent(Lstm()),
    "gru": _recurrent(Gru()),
}


class NetworkClassifier(Classifier):
    """One of NETWORKS. `dense` takes (windows, features), and the others (windows, steps, features)."""

    def __init__(self, network: str = "dense") -> None:
        self.network = network

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return softmax(forward(self.network, self.params_, x)[0])

    def to_arrays(self) -> Arrays:
        return self.params_

    def restore(self, arrays: Arrays) -> Self:
        self.params_ = arrays
        return self

    def _fit(self, x: np.ndarray, y: np.ndarray, trials: np.ndarray) -> None:
        """Adam on cross-entropy. It keeps the weights that did best on a fifth of the trials, held back."""
        rng = np.random.default_rng(0)
        n_classes = len(self.classes_)
        targets = np.eye(n_classes)[y]
        weight = (len(y) / n_classes / np.bincount(y))[y]  # every class counts alike
        held_back = np.zeros(len(y), bool)
        for k in range(n_classes):
            held_back[y == k] = trial_folds(y[y == k], trials[y == k], 5) == 1  # never a class's only trial
        checked = held_back if held_back.any() else ~held_back

        params = initial_params(self.network, rng, x.shape[1:], n_classes)
        mean = {name: np.zeros_like(value) for name, value in params.items()}
        square = {name: np.zeros_like(value) for name, value in params.items()}
        self.params_ = params
        best_loss, best_epoch = np.inf, 0
        step = 0
        for epoch in range(MAX_EPOCHS):
            order = rng.permutation(np.flatnonzero(~held_back))
            for batch in np.array_split(order, ceil(len(order) / BATCH_SIZE)):
                logits, backward = forward(self.network, params, x[batch], rng)
                d_logits = (softmax(logits) - targets[batch]) * weight[batch, None] / len(batch)
                step += 1
                rate = LEARNING_RATE * np.sqrt(1 - 0.999**step) / (1 - 0.9**step)
                for name, grad in backward(d_logits).items():
                    mean[name] += 0.1 * (grad - mean[name])
                    square[name] += 0.001 * (grad**2 - square[name])
                    params[name] = params[name] - rate * mean[name] / (np.sqrt(square[name]) + 1e-8)
            logits, _ = forward(self.network, params, x[checked])
            likelihood = (softmax(logits) * targets[checked]).sum(axis=1)
            loss = -np.mean(weight[checked] * np.log(likelihood + TINY))
            if loss < best_loss:
                self.params_ = dict(params)
                best_loss, best_epoch = loss, epoch
            if epoch - best_epoch >= PATIENCE:
                break


def initial_params(network: str, rng: Generator, shape: tuple[int, ...], n_classes: int) -> Arrays:
    """`shape` is that of one window's features."""
    params: Arrays = {}
    x = np.zeros((1, *shape))
    for layer in NETWORKS[network]:
        params |= layer.initial_params(rng, x.shape[-1], n_classes)
        x, _ = layer.forward(params, x, None)
    return params


def forward(
    network: str, params: Arrays, x: np.ndarray, rng: Generator | None = None
) -> tuple[np.ndarray, Callable[[np.ndarray], Arrays]]:
    """The logits, and a function from the loss's gradient by them to its gradient by each weight."""
    backwards = []
    for layer in NETWORKS[network]:
        x, layer_backward = layer.forward(params, x, rng)
        backwards.append(layer_backward)

    def backward(d: np.ndarray) -> Arrays:
        grads: Arrays = {}
        for layer_backward in reversed(backwards):
            d = layer_backward(d, grads)
        return grads

    return x, backward


def _glorot(rng: Generator, n_rows: int, n_columns: int) -> np.ndarray:
    return rng.normal(0, np.sqrt(2 / (n_rows + n_columns)), (n_rows, n_columns))
