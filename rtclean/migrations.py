"""Brings a stored file to today's form as it is loaded, so that no other code asks for a version.

To change a format, raise its version here and add the step from the old one. docs/formats.md describes each.
"""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rtclean.errors import UserError

VERSIONS = {
    "settings file": 1,
    "protocol": 1,
    "recording": 2,
    "cleaned file": 1,
    "decoder calibration": 3,
    "ICA calibration": 2,
    "network": 2,
    "checkpoint": 1,
}
DECODER_FORMAT, ICA_FORMAT = "rtclean-decoder", "rtclean-ica"
NETWORK_VERSION_KEY, NETWORK_SPEC_KEY = "rtclean.format", "rtclean.spec"
LARGEST_ICA_FILE = 20_000_000  # bytes; 64 components of 1024 channels take 4 million


def check_version(kind: str, version: object) -> None:
    """Refuse a file whose format is unknown. `kind` is a key of VERSIONS; `version` is a number or text."""
    newest = VERSIONS[kind]
    if str(version) not in map(str, range(1, newest + 1)):
        raise UserError(
            f"This {kind} has format version {version}, and this rtclean reads up to version {newest}. "
            "Upgrade rtclean."
        )


def read_decoder_calibration(path: Path) -> dict[str, Any]:
    """The file's fields. `cleaning_known` is added: False if it does not say how its signal was cleaned."""
    fields = _read_json(path, DECODER_FORMAT, "a decoder's calibration")
    check_version("decoder calibration", fields.get("version"))
    # Version 1 has none of these.
    added: dict[str, Any] = {"cleaning": None, "dead_channels": None, "flash_markers": [], "odds_scale": 1.0}
    added |= {"markers": {}, "threshold": 0.6, "rest": None, "class_means": None}  # nor has version 2 these
    if isinstance(fields.get("settings"), dict):
        fields["settings"].setdefault("detrend", False)  # a file without it was fitted without it
    return added | fields | {"cleaning_known": "cleaning" in fields}


def read_ica_calibration(path: Path) -> dict[str, Any]:
    """The file's fields. `kept` is None if the file holds only the components that are removed."""
    fields = _read_json(path, ICA_FORMAT, "an ICA calibration", LARGEST_ICA_FILE)
    check_version("ICA calibration", fields.get("version"))
    if fields["version"] == 1:
        fields["kept"] = None
        if isinstance(fields.get("artifacts"), list):
            for number, component in enumerate(fields["artifacts"], 1):
                if isinstance(component, dict):
                    component["number"] = number
    return {"kept": []} | fields | {"version": VERSIONS["ICA calibration"]}


def protocol_fields(values: dict[str, Any]) -> dict[str, Any]:
    """A protocol's TOML, without the decoder's settings that 0.2.0 accepted where they have no effect."""
    check_version("protocol", values.get("version", 1))
    decoder = values.get("decoder")
    if not isinstance(decoder, dict) or decoder.get("kind") == "ssvep":
        return values
    features = decoder.get("features")
    unused = {
        "keep": decoder.get("selector", "none") == "none",
        "neighbours": decoder.get("classifier") != "knn",
        "freqs": features != "snr",
        "detrend": features != "snr",
        "band": features in ("snr", "dwt"),
    }
    return values | {"decoder": {key: value for key, value in decoder.items() if not unused.get(key)}}


def network_metadata(metadata: Mapping[str, str]) -> dict[str, str]:
    check_version("network", metadata.get(NETWORK_VERSION_KEY))
    # The first networks name no constants, and were trained with today's.
    return {NETWORK_SPEC_KEY: "{}", **metadata}


def checkpoint_about(about: dict[str, Any]) -> dict[str, Any]:
    check_version("checkpoint", about["version"])
    return {"best_step": 0} | about


def stated_settings(values: dict[str, Any]) -> dict[str, Any]:
    """The stage settings that a stream, a file or a calibration says that its signal was cleaned with."""
    if values.get("wiener-net.delay", 0) is None:  # how 0.2.0 said "the model's own"
        del values["wiener-net.delay"]
    return values


def _read_json(path: Path, kind: str, what: str, largest: float = math.inf) -> dict[str, Any]:
    """`kind` is what the file's `format` must be, and `what` names such a file, with its article."""
    fields = None
    try:
        with path.open("rb") as file:
            start = file.read(64)
            # A recording given by mistake may be gigabytes long, and does not begin with a brace.
            if b"{" in start and path.stat().st_size <= largest:
                fields = json.loads(start + file.read())
    except OSError as error:
        raise UserError(f"Cannot read the calibration {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        pass
    if not isinstance(fields, dict) or fields.get("format") != kind:
        raise UserError(f"{path} is not {what}. `rtclean calibrate` makes one.")
    return fields


def unfolded_weights(method: str, folded: list[Any]) -> dict[str, Any]:
    """Names the weights of a version 1 network, which was exported with its constants folded.

    `folded` are the arrays that folding left unnamed, in the order of their use.

    Two biases that were summed go back into one of the two, which gives the same function.
    """
    if method == "wiener-net":
        embed, band, lstm_bias, refine, judge, weigh = folded
        return {
            "embed.weight": embed.T,
            "embed.bias": 0 * band[0, 0],
            "band": band,
            "lstm.bias_ih_l0": 0 * lstm_bias,
            "lstm.bias_hh_l0": lstm_bias,
            "refine.weight": refine.T,
            "judge.weight": judge.T,
            "weigh.weight": weigh.T,
        }

    def in_torch_order(gates: Any) -> Any:
        """ONNX has input, output, forget, cell; torch has input, forget, cell, output."""
        return gates.reshape(4, -1)[[0, 2, 3, 1]].reshape(gates.shape)

    temporal, bias, spatial, from_input, from_hidden, biases = folded
    input_bias, hidden_bias = biases.reshape(2, -1)
    return {
        "temporal.weight": temporal[:, None],
        "temporal.bias": bias[: len(temporal)],
        "spatial.weight": spatial.transpose(0, 2, 1)[..., None],
        "lstm.weight_ih_l0": in_torch_order(from_input[0]),
        "lstm.weight_hh_l0": in_torch_order(from_hidden[0]),
        "lstm.bias_ih_l0": in_torch_order(input_bias),
        "lstm.bias_hh_l0": in_torch_order(hidden_bias),
    }
