"""Reads a network's weights back from its ONNX file, and puts weights into a network."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import onnx
import torch
from onnx.numpy_helper import to_array

from rtclean.errors import UserError

Weights = Mapping[str, np.ndarray]  # by the names in a torch `state_dict`


def read_weights(path: Path, method: str) -> Weights:
    graph = onnx.load_from_string(path.read_bytes()).graph
    tensors = {tensor.name: to_array(tensor) for tensor in graph.initializer}
    # The exporter stores equal tensors once.
    copies = [node for node in graph.node if node.op_type == "Identity" and node.input[0] in tensors]
    tensors |= {node.output[0]: tensors[node.input[0]] for node in copies}
    weights = {name.removeprefix("network."): x for name, x in tensors.items() if name.startswith("network.")}
    if folded := [x for name, x in tensors.items() if name.startswith("onnx::") and x.dtype == np.float32]:
        try:
            weights |= {"wiener-net": _unfold_wiener_net, "cnn-lstm": _unfold_cnn_lstm}[method](*folded)
        except (TypeError, ValueError, IndexError):
            raise UserError(f"The weights in {path} are not laid out as `rtclean train` left them.") from None
    return weights


# Early exports had their constants folded. That left some weights unnamed, in the order of their use.
# Biases that were summed go back into one of the two, which gives the same function.


def _unfold_wiener_net(*folded: np.ndarray) -> Weights:
    embed, band, lstm_bias, refine, judge, weigh = folded
    return {
        "embed.weight": embed.T,
        "embed.bias": np.zeros_like(band[0, 0]),
        "band": band,
        "lstm.bias_ih_l0": np.zeros_like(lstm_bias),
        "lstm.bias_hh_l0": lstm_bias,
        "refine.weight": refine.T,
        "judge.weight": judge.T,
        "weigh.weight": weigh.T,
    }


def _unfold_cnn_lstm(*folded: np.ndarray) -> Weights:
    temporal, bias, spatial, from_input, from_hidden, biases = folded
    gates = zip(
        ("weight_ih", "weight_hh", "bias_ih", "bias_hh"),
        (from_input[0], from_hidden[0], *np.split(biases[0], 2)),
        strict=True,
    )
    return {
        "temporal.weight": temporal[:, None],
        "temporal.bias": bias[: len(temporal)],
        "spatial.weight": spatial.transpose(0, 2, 1)[..., None],
        # ONNX orders the gates input, output, forget, cell; torch input, forget, cell, output.
        **{f"lstm.{name}_l0": np.concatenate([np.split(x, 4)[i] for i in (0, 2, 3, 1)]) for name, x in gates},
    }


def weights_of(network: torch.nn.Module) -> Weights:
    return {name: value.numpy().copy() for name, value in network.state_dict().items()}


def load_weights(network: torch.nn.Module, weights: Weights) -> bool:
    """Returns whether they fit exactly.

    The network may have grown since: added inputs and outputs start at zero, and added layers are left.
    """
    state = network.state_dict()
    for name, x in weights.items():
        if name not in state or x.ndim != state[name].ndim or np.greater(x.shape, state[name].shape).any():
            raise UserError(
                f"The stored weights do not fit the network: it has no {name} of shape {x.shape}."
            )
        state[name].zero_()[tuple(map(slice, x.shape))] = torch.tensor(x)
    return all(name in weights and weights[name].shape == value.shape for name, value in state.items())
