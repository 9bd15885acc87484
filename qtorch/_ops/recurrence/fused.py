"""A stack on torch's fused kernels."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._ops.recurrence.stack import Stack


def fused(
    stack: Stack, input: Tensor, batch_sizes: Tensor | None, state: list[Tensor]
) -> Sequence[Tensor]:
    weights = _in_one_buffer(stack.weights) if input.is_cuda else stack.weights
    flat = [tensor for layer in weights for tensor in layer.values()]
    # Without its training flag, a kernel keeps nothing for a backward in evaluation mode.
    keeps = stack.training or torch.is_grad_enabled() or torch.jit.is_tracing()
    biased, dropout = "bias_ih" in stack.weights[0], stack.dropout * stack.training
    options = biased, stack.layers, dropout, keeps, stack.bidirectional
    kernel: Any = getattr(torch, stack.mode.lower())
    hx = state if stack.mode == "LSTM" else state[0]
    if batch_sizes is None:
        return kernel(input, hx, flat, *options, False)
    return kernel(input, batch_sizes, hx, flat, *options)


def _in_one_buffer(weights: list[dict[str, Tensor]]) -> list[dict[str, Tensor]]:
    """The weights as views of one tensor in cuDNN's order, or else it copies them and warns.

    That order is every matrix, and then every bias. A stack without biases still needs their room.
    """
    places = [(index, role) for index, layer in enumerate(weights) for role in layer]
    places.sort(key=lambda place: place[1].startswith("bias"))
    parts = [weights[index][role].flatten() for index, role in places]
    if "bias_ih" not in weights[0]:
        parts.append(parts[0].new_zeros(2 * len(weights) * len(weights[0]["weight_ih"])))
    pieces = torch.cat(parts).split([len(part) for part in parts])
    views = dict(zip(places, pieces[: len(places)], strict=True))
    return [
        {role: views[index, role].view_as(tensor) for role, tensor in layer.items()}
        for index, layer in enumerate(weights)
    ]
