"""A network's weights in torch, in its ONNX file, and in the checkpoint from which a run resumes."""

import io
import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import onnx
import onnxruntime
import torch
from onnx.numpy_helper import to_array

from rtclean.errors import UserError
from rtclean.methods.model_file import METHOD_KEY
from rtclean.migrations import (
    NETWORK_SPEC_KEY,
    NETWORK_VERSION_KEY,
    VERSIONS,
    checkpoint_about,
    unfolded_weights,
)
from rtclean.output import written_whole

Weights = Mapping[str, np.ndarray]  # by the names in a torch `state_dict`
TOLERANCE = 1e-3  # between torch and onnxruntime


def weights_of(network: torch.nn.Module) -> Weights:
    return {name: value.numpy().copy() for name, value in network.state_dict().items()}


def load_weights(network: torch.nn.Module, weights: Weights) -> bool:
    """Returns whether they fit exactly.

    The network may be larger: its further inputs and outputs start at zero, and further layers are left.
    """
    state = network.state_dict()
    for name, x in weights.items():
        if name not in state or x.ndim != state[name].ndim or np.greater(x.shape, state[name].shape).any():
            raise UserError(
                f"The stored weights do not fit the network: it has no {name} of shape {x.shape}."
            )
        corner = tuple(slice(size) for size in x.shape)
        state[name].zero_()[corner] = torch.tensor(x)
    return all(name in weights and weights[name].shape == value.shape for name, value in state.items())


def _under(prefix: str, arrays: Weights) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def read_weights(path: Path, method: str) -> Weights:
    graph = onnx.load_from_string(path.read_bytes()).graph
    tensors = {tensor.name: to_array(tensor) for tensor in graph.initializer}
    # The exporter stores equal tensors once.
    copies = [node for node in graph.node if node.op_type == "Identity" and node.input[0] in tensors]
    tensors |= {node.output[0]: tensors[node.input[0]] for node in copies}
    weights = _under("network.", tensors)
    unnamed = [x for x in _under("onnx::", tensors).values() if x.dtype == np.float32]
    if unnamed:
        try:
            weights |= unfolded_weights(method, unnamed)
        except (ValueError, IndexError):
            raise UserError(f"The weights in {path} are not laid out as `rtclean train` left them.") from None
    return weights


def export(module: Any, method: str, path: Path, about: Mapping[str, Any]) -> float:
    """Write an ONNX file. Returns its largest difference from torch, on inputs of a size that was not traced.

    `module` names its `inputs`, `outputs` and `free_axes`, and makes an `example(size)` input.
    It may have a `spec`: the constants that it was trained with.
    """
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        # The tracing exporter keeps an LSTM as one operator and needs no further package.
        torch.onnx.export(
            module,
            module.example(3),
            buffer,  # type: ignore[arg-type]
            input_names=list(module.inputs),
            output_names=list(module.outputs),
            dynamic_axes={name: {axis: f"{name}_size"} for name, axis in module.free_axes},
            opset_version=17,
            dynamo=False,
            do_constant_folding=False,  # the weights keep their names, to be trained further
        )
    model = onnx.load_from_string(buffer.getvalue())
    metadata = {
        METHOD_KEY: method,
        NETWORK_VERSION_KEY: str(VERSIONS["network"]),
        "rtclean.training": json.dumps(about),
        NETWORK_SPEC_KEY: json.dumps(getattr(module, "spec", {})),
    }
    onnx.helper.set_model_props(model, metadata)
    content = model.SerializeToString()

    example = module.example(5)
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    got = session.run(None, {name: x.numpy() for name, x in zip(module.inputs, example, strict=True)})
    with torch.no_grad():
        wanted = module(*example)
    difference = max(float(np.abs(a - b.numpy()).max()) for a, b in zip(got, wanted, strict=True))
    if not difference < TOLERANCE:
        raise RuntimeError(f"The exported network differs from torch's by {difference:.2g}")
    with written_whole(path) as scratch:
        scratch.write_bytes(content)
    return difference


@dataclass(frozen=True)
class Checkpoint:
    method: str
    step: int
    network: Weights
    optimiser: Weights  # by "OPTIMISER/PARAMETER/NAME", the first two being indices
    best: Weights  # those with the lowest held-out loss so far; empty if nobody was held out
    best_step: int

    def write(self, path: Path) -> None:
        about = {"method": self.method, "step": self.step, "best_step": self.best_step}
        arrays: dict[str, Any] = {"about": json.dumps({"version": VERSIONS["checkpoint"], **about})}
        for part in ("network", "optimiser", "best"):
            arrays |= {f"{part}/{name}": value for name, value in getattr(self, part).items()}
        with written_whole(path) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)


def read_checkpoint(path: Path, method: str) -> Checkpoint:
    try:
        with np.load(path) as file:
            about = checkpoint_about(json.loads(str(file["about"])))
            if about["method"] != method:
                raise UserError(f"{path} is a checkpoint of {about['method']}, not of {method}.")
            parts = {part: _under(f"{part}/", file) for part in ("network", "optimiser", "best")}
        if not parts["network"]:
            raise KeyError("it has no weights")
        return Checkpoint(method, step=int(about["step"]), best_step=int(about["best_step"]), **parts)
    except UserError:
        raise
    except (OSError, EOFError, TypeError, ValueError, KeyError, BadZipFile) as error:
        raise UserError(f"{path} cannot be read as a checkpoint: {error}") from None
