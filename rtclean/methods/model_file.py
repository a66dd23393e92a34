"""Finds and opens the ONNX networks."""

from __future__ import annotations

import json
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtclean.errors import UserError
from rtclean.methods import DEFAULT_METHOD
from rtclean.migrations import NETWORK_SPEC_KEY, network_metadata

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

METHOD_KEY = "rtclean.method"


def packaged_models() -> dict[str, Path]:
    """By name. A wheel holds them inside the package, a checkout beside it."""
    package = Path(__file__).resolve().parent.parent
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.onnx"))}


def open_model(model: str | Path, method: str, spec: dict[str, Any] | None = None) -> InferenceSession:
    """A one-thread session for a file or a packaged model's name; it must be for `method` and `spec`."""
    owner = method_of(model)
    if owner != method:
        raise UserError(f"{model} is a model for the method {owner}, not for {method}.")
    session = _open(find_model(model))
    metadata = network_metadata(session.get_modelmeta().custom_metadata_map)
    try:
        stored = dict(json.loads(metadata[NETWORK_SPEC_KEY]))
    except (ValueError, TypeError):
        raise UserError(f"{model} is damaged: its {NETWORK_SPEC_KEY} cannot be read.") from None
    wanted = json.loads(json.dumps(spec or {}))  # tuples become lists, as in the file
    differing = [f"{name} = {value}" for name, value in stored.items() if wanted.get(name, value) != value]
    if differing:
        raise UserError(f"{model} was trained with other constants ({', '.join(differing)}). Train it again.")
    return session


def default_method(model: str | Path | None) -> str:
    """The method to use when none is named."""
    return method_of(model) if model else DEFAULT_METHOD


def method_of(model: str | Path) -> str:
    """The method that a model is for. Networks say so; the only JSON models are ica's calibrations."""
    path = find_model(model)
    with path.open("rb") as file:
        if file.read(64).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
            return "ica"
    return _open(path).get_modelmeta().custom_metadata_map[METHOD_KEY]


def find_model(model: str | Path) -> Path:
    packaged = packaged_models()
    path = packaged.get(str(model), Path(model))
    if not path.is_file():
        raise UserError(f"No model file {str(model)!r}. Give a path, or one of: {', '.join(packaged)}.")
    return path


def _open(path: Path) -> InferenceSession:
    return _session(path.resolve(), path.stat().st_mtime_ns)


@lru_cache(maxsize=8)
def _session(path: Path, modified: int) -> InferenceSession:
    """A session holds no state, so stages can share it. `modified` makes a retrained file load afresh."""
    session = onnx_session(path)
    metadata = session.get_modelmeta().custom_metadata_map
    if METHOD_KEY not in metadata:
        raise UserError(f"{path} was not made by `rtclean train`: it does not name its method.")
    network_metadata(metadata)  # refuses a file from a newer rtclean
    return session


def onnx_session(path: Path) -> InferenceSession:
    """For any ONNX file, on one thread."""
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 3
    try:
        return onnxruntime.InferenceSession(path.read_bytes(), options, ["CPUExecutionProvider"])
    except Exception as error:  # onnxruntime's errors share no narrower base
        raise UserError(f"{path} cannot be read as an ONNX model: {error}") from None
