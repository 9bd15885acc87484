"""A layer as ONNX's own RNN, LSTM or GRU node.

torch's exporter has no such node for an RNN, and fixes the length on its way to the other two.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._ops.recurrence.stack import Stack

#: Where torch keeps each of ONNX's gates.
_GATE_ORDER = {"RNN": (0,), "GRU": (1, 0, 2), "LSTM": (0, 3, 1, 2)}


def has_node(stack: Stack, input: Tensor) -> bool:
    """ONNX's LSTM has no projection, and onnxruntime runs these nodes in no other dtype."""
    return not stack.projects and input.dtype in (torch.float32, torch.float16)


def as_node(
    layer: Stack, input: Tensor, batch_sizes: Tensor | None, state: list[Tensor]
) -> Sequence[Tensor]:
    kind, _, activation = layer.mode.partition("_")
    order = _GATE_ORDER[kind]
    directions, batch, width = state[0].shape

    def gathered(role: str) -> Tensor:
        gates = torch.stack([weights[role] for weights in layer.weights])
        return torch.cat([gates[:, index * width : (index + 1) * width] for index in order], 1)

    bias = None
    if "bias_ih" in layer.weights[0]:
        bias = torch.cat([gathered("bias_ih"), gathered("bias_hh")], 1)
    attributes: dict[str, Any] = {
        "hidden_size": width,
        "direction": "bidirectional" if layer.bidirectional else "forward",
    }
    if kind == "RNN":
        attributes["activations"] = [activation.capitalize()] * directions
    if kind == "GRU":
        attributes["linear_before_reset"] = 1
    output, *final = torch.onnx.ops.symbolic_multi_out(
        kind,
        [input, gathered("weight_ih"), gathered("weight_hh"), bias, None, *state],
        attributes,
        dtypes=[input.dtype] * (1 + len(state)),
        shapes=[(input.shape[0], directions, batch, width), *(part.shape for part in state)],
    )
    return [torch.cat(output.unbind(1), -1), *final]
