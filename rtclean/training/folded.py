"""Names the weights of a network that was exported with its constants folded."""

from typing import Any


def unfolded_weights(method: str, folded: list[Any]) -> dict[str, Any]:
    """`folded` are the arrays that folding left unnamed, in the order of their use.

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
