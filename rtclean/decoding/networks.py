"""The six networks of Browarska-Waniek (2024), small enough to fit and run in numpy."""

from __future__ import annotations

import numpy as np

from rtclean.decoding.base import TINY, Arrays, softmax
from rtclean.decoding.layers import Flatten, Gru, Linear, Lstm, Neighbours, Network, Pool, Relu, Rnn
from rtclean.decoding.selection import trial_folds

EPOCHS, PATIENCE, BATCH, RATE = 50, 10, 32, 1e-3
DROPOUT, UNITS = 0.3, 64


def _dense() -> Network:
    hidden = [(Linear(f"w{i}", f"b{i}", units), Relu(DROPOUT)) for i, units in enumerate((64, 128, 128))]
    return Network(Flatten(), *(layer for pair in hidden for layer in pair), Linear("w3", "b3"))


def _convolutional(*filters: int) -> Network:
    stack = [(Neighbours(), Linear(f"conv{i}", f"conv{i}_bias", n), Relu()) for i, n in enumerate(filters)]
    head = (Linear("hidden", "hidden_bias", UNITS), Relu(), Linear("output", "output_bias"))
    return Network(*(layer for group in stack for layer in group), Pool(), Flatten(), *head)


def _recurrent(cell: Rnn) -> Network:
    return Network(Linear("input", "input_bias", cell.GATES * UNITS), cell, Linear("output", "output_bias"))


NETWORKS = {
    "dense": _dense(),
    "cnn": _convolutional(32),
    "deep-cnn": _convolutional(32, 64),
    "rnn": _recurrent(Rnn()),
    "lstm": _recurrent(Lstm()),
    "gru": _recurrent(Gru()),
}


def fit_network(name: str, x: np.ndarray, y: np.ndarray, trials: np.ndarray) -> Arrays:
    """Adam on cross-entropy. Returns the weights that did best on a fifth of the trials, held back."""
    net, rng = NETWORKS[name], np.random.default_rng(0)
    targets = np.eye(y.max() + 1)[y]
    weight = (len(y) / targets.shape[1] / targets.sum(axis=0))[y]  # a long class counts as much as a short
    held = np.zeros(len(y), bool)
    for k in range(targets.shape[1]):
        held[y == k] = trial_folds(y[y == k], trials[y == k], 5) == 1  # never a class's only trial
    check = held if held.any() else ~held

    a = net.start(rng, x.shape[1:], targets.shape[1])
    mean, square = ({key: np.zeros_like(value) for key, value in a.items()} for _ in range(2))
    best, best_loss, best_epoch, step = a, np.inf, 0, 0
    for epoch in range(EPOCHS):
        order = rng.permutation(np.flatnonzero(~held))
        for batch in np.array_split(order, -(-len(order) // BATCH)):
            logits, backward = net.forward(a, x[batch], rng)
            error = (softmax(logits) - targets[batch]) * weight[batch, None] / len(batch)
            step += 1
            rate = RATE * np.sqrt(1 - 0.999**step) / (1 - 0.9**step)
            for key, grad in backward(error).items():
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
