"""The layers that every network is built from, each with its gradient.

A layer holds no weights; it finds them by name in `a`. Its `forward` gives the output and a function that
takes the loss's gradient by that output, puts those by its weights in `grads`, and gives that by the input.
`rng` is given only while the network learns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from rtclean.decoding.base import Arrays

Pass = tuple[np.ndarray, Callable[[np.ndarray, Arrays], np.ndarray]]


def _random(rng: Generator, rows: int, columns: int) -> np.ndarray:
    return rng.normal(0, np.sqrt(2 / (rows + columns)), (rows, columns))


class Layer:
    def start(self, rng: Generator, width: int, n_classes: int) -> Arrays:
        """First weights, for an input whose last axis is `width` long."""
        return {}

    def forward(self, a: Arrays, x: np.ndarray, rng: Generator | None) -> Pass:
        raise NotImplementedError


@dataclass
class Linear(Layer):
    """On the last axis. With no `units` it gives one for each class."""

    weights: str
    bias: str
    units: int = 0

    def start(self, rng: Generator, width: int, n_classes: int) -> Arrays:
        units = self.units or n_classes
        return {self.weights: _random(rng, width, units), self.bias: np.zeros(units)}

    def forward(self, a: Arrays, x: np.ndarray, rng: Generator | None) -> Pass:
        rows, weights = x.reshape(-1, x.shape[-1]), a[self.weights]

        def backward(d: np.ndarray, grads: Arrays) -> np.ndarray:
            d = d.reshape(len(rows), -1)
            grads[self.weights], grads[self.bias] = rows.T @ d, d.sum(axis=0)
            return (d @ weights.T).reshape(x.shape)

        return (rows @ weights + a[self.bias]).reshape(*x.shape[:-1], -1), backward


@dataclass
class Relu(Layer):
    dropout: float = 0.0

    def forward(self, a: Arrays, x: np.ndarray, rng: Generator | None) -> Pass:
        kept = (rng.random(x.shape) > self.dropout) / (1 - self.dropout) if rng and self.dropout else 1.0
        gain = (x > 0) * kept
        return x * gain, lambda d, _: d * gain


class Flatten(Layer):
    def forward(self, a: Arrays, x: np.ndarray, rng: Generator | None) -> Pass:
        return x.reshape(len(x), -1), lambda d, _: d.reshape(x.shape)


class Neighbours(Layer):
    """Puts each step between the one before and the one after. With `Linear` it is a convolution of 3."""

    def forward(self, a: Arrays, x: np.ndarray, rng: Generator | None) -> Pass:
        def backward(d: np.ndarray, _: Arrays) -> np.ndarray:
            before, own, after = np.split(d.copy(), 3, axis=2)
            own[:, :-1] += before[:, 1:]
            own[:, 1:] += after[:, :-1]
            return own

        edge = np.zeros_like(x[:, :1])
        return np.dstack((np.hstack((edge, x[:, :-1])), x, np.hstack((x[:, 1:], edge)))), backward


class Pool(Layer):
    """The larger of each two steps. An odd last step stands alone."""

    def forward(self, a: Arrays, x: np.ndarray, rng: Generator | None) -> Pass:
        first = np.arange(0, x.shape[1], 2)
        second = np.minimum(first + 1, x.shape[1] - 1)
        later = x[:, second] > x[:, first]

        def backward(d: np.ndarray, _: Arrays) -> np.ndarray:
            by_input = np.zeros_like(x)
            by_input[:, second] = d * later
            by_input[:, first] += d * ~later
            return by_input

        return np.where(later, x[:, second], x[:, first]), backward


class Rnn(Layer):
    """Runs a cell along (windows, steps, GATES * units), and gives its output at the last step.

    A cell takes the step's input `new`, the weighted last output `old` and what it carries. It gives its
    output, what to carry on, and a function from the gradients by those two to those by its arguments.
    """

    GATES = 1

    def start(self, rng: Generator, width: int, n_classes: int) -> Arrays:
        return {"state": _random(rng, width // self.GATES, width)}

    def forward(self, a: Arrays, x: np.ndarray, rng: Generator | None) -> Pass:
        weights, steps = a["state"], []
        h = carried = np.zeros((len(x), len(weights)))
        for new in x.swapaxes(0, 1):
            output, carried, undo = self.cell(new, h @ weights, carried)
            steps.append((h, undo))
            h = output

        def backward(d: np.ndarray, grads: Arrays) -> np.ndarray:
            by_input, d_carried, grads["state"] = [], 0.0, np.zeros_like(weights)
            for before, undo in reversed(steps):
                d_new, d_old, d_carried = undo(d, d_carried)
                by_input.append(d_new)
                grads["state"] += before.T @ d_old
                d = d_old @ weights.T
            return np.stack(by_input[::-1], axis=1)

        return h, backward

    def cell(self, new: np.ndarray, old: np.ndarray, carried: np.ndarray) -> tuple[Any, Any, Any]:
        h = np.tanh(new + old)
        return h, carried, lambda d, _: (d * (1 - h**2), d * (1 - h**2), 0.0)


class Gru(Rnn):
    """Columns run: reset, update, candidate. It carries its own output."""

    GATES = 3

    def cell(self, new: np.ndarray, old: np.ndarray, carried: np.ndarray) -> tuple[Any, Any, Any]:
        n = carried.shape[1]
        reset, update = np.hsplit(expit(new[:, : 2 * n] + old[:, : 2 * n]), 2)
        candidate = np.tanh(new[:, 2 * n :] + reset * old[:, 2 * n :])

        def undo(d: np.ndarray, d_carried: np.ndarray) -> tuple[np.ndarray, ...]:
            d = d + d_carried
            d_candidate = d * (1 - update) * (1 - candidate**2)
            d_reset = d_candidate * old[:, 2 * n :] * reset * (1 - reset)
            gates = (d_reset, d * (carried - candidate) * update * (1 - update))
            return np.hstack((*gates, d_candidate)), np.hstack((*gates, d_candidate * reset)), d * update

        h = update * carried + (1 - update) * candidate
        return h, h, undo


class Lstm(Rnn):
    """Columns run: input, forget, output, candidate. The forget gate has a further bias of 1."""

    GATES = 4

    def cell(self, new: np.ndarray, old: np.ndarray, carried: np.ndarray) -> tuple[Any, Any, Any]:
        z = np.hsplit(new + old, 4)
        take, keep, show, candidate = expit(z[0]), expit(z[1] + 1), expit(z[2]), np.tanh(z[3])
        memory = keep * carried + take * candidate
        squashed = np.tanh(memory)

        def undo(d: np.ndarray, d_memory: np.ndarray) -> tuple[np.ndarray, ...]:
            d_memory = d_memory + d * show * (1 - squashed**2)
            d_z = np.hstack(
                (
                    d_memory * candidate * take * (1 - take),
                    d_memory * carried * keep * (1 - keep),
                    d * squashed * show * (1 - show),
                    d_memory * take * (1 - candidate**2),
                )
            )
            return d_z, d_z, d_memory * keep

        return show * squashed, memory, undo


class Network:
    """Layers in order, from (windows, steps, features) to (windows, classes) logits."""

    def __init__(self, *layers: Layer) -> None:
        self._layers = layers

    def start(self, rng: Generator, shape: tuple[int, ...], n_classes: int) -> Arrays:
        """First weights, for windows of `shape`: (steps, features)."""
        a: Arrays = {}
        x = np.zeros((1, *shape))
        for layer in self._layers:
            a |= layer.start(rng, x.shape[-1], n_classes)
            x = layer.forward(a, x, None)[0]
        return a

    def forward(
        self, a: Arrays, x: np.ndarray, rng: Generator | None = None
    ) -> tuple[np.ndarray, Callable[[np.ndarray], Arrays]]:
        """The logits, and a function from the loss's gradient by them to its gradient by each weight."""
        steps = []
        for layer in self._layers:
            x, step = layer.forward(a, x, rng)
            steps.append(step)

        def backward(d: np.ndarray) -> Arrays:
            grads: Arrays = {}
            for step in reversed(steps):
                d = step(d, grads)
            return grads

        return x, backward
