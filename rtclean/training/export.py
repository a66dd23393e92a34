"""Writes a trained network as ONNX, and checks that onnxruntime agrees with torch."""

import io
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
import torch

from rtclean.methods.model_file import METHOD_KEY
from rtclean.migrations import NETWORK_SPEC_KEY, NETWORK_VERSION_KEY, VERSIONS
from rtclean.output import written_whole

TOLERANCE = 1e-3


def export(module: Any, method: str, path: Path, about: Mapping[str, Any]) -> float:
    """Returns the largest difference from torch, on inputs of another size than the traced ones.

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
    metadata = {METHOD_KEY: method, NETWORK_VERSION_KEY: str(VERSIONS["network"])}
    metadata |= {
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
