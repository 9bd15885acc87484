"""Running a stack of recurrent layers, on real tensors and weights in their real form."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import dropout, linear

from qtorch._core.dispatch import in_forward_mode, is_intercepted, needs_plain_ops
from qtorch.nn._cells import advance


class Stack(NamedTuple):
    mode: str
    #: For each layer and direction, its tensors by torch's names, in torch's order.
    weights: list[dict[str, Tensor]]
    layers: int
    bidirectional: bool
    dropout: float
    training: bool


def run(
    stack: Stack, input: Tensor, batch_sizes: Tensor | None, state: list[Tensor]
) -> Sequence[Tensor]:
    """The output and then the final state, for ``(L, batch, features)`` or for packed rows."""
    # The fused kernels have no batching rule, and in float32 no forward mode.
    # On a CPU they also write to their own products, which selective checkpointing may keep.
    plain = needs_plain_ops(input) or in_forward_mode() or (input.is_cpu and is_intercepted())
    if plain and not torch.jit.is_tracing():  # whose graph then takes any length
        return _step_by_step(stack, input, batch_sizes, state)
    weights = _in_one_buffer(stack.weights) if input.is_cuda else stack.weights
    flat = [tensor for layer in weights for tensor in layer.values()]
    # Without its training flag, a kernel keeps nothing for a backward in evaluation mode.
    keeps = stack.training or torch.is_grad_enabled() or torch.jit.is_tracing()
    options = (
        "bias_ih" in stack.weights[0],
        stack.layers,
        stack.dropout * stack.training,
        keeps,
        stack.bidirectional,
    )
    kernel: Any = getattr(torch, stack.mode.lower())
    hx = state if stack.mode == "LSTM" else state[0]
    arguments = (
        (input, hx, flat, *options, False)
        if batch_sizes is None
        else (input, batch_sizes, hx, flat, *options)
    )
    return kernel(*arguments)


def _in_one_buffer(weights: list[dict[str, Tensor]]) -> list[dict[str, Tensor]]:
    """The weights as views of one tensor in cuDNN's order, or else it copies them and warns.

    That order is every matrix, and then every bias. A stack without biases still needs their room.
    """
    places = [(index, role) for index, layer in enumerate(weights) for role in layer]
    places.sort(key=lambda place: place[1].startswith("bias"))
    parts = [weights[index][role].flatten() for index, role in places]
    if "bias_ih" not in weights[0]:
        parts.append(parts[0].new_zeros(2 * len(weights) * len(weights[0]["weight_ih"])))
    views = dict(zip(places, torch.cat(parts).split([len(part) for part in parts]), strict=False))
    return [
        {role: views[index, role].view_as(tensor) for role, tensor in layer.items()}
        for index, layer in enumerate(weights)
    ]


def _step_by_step(
    stack: Stack, input: Tensor, batch_sizes: Tensor | None, state: list[Tensor]
) -> Sequence[Tensor]:
    sizes = None if batch_sizes is None else batch_sizes.tolist()
    directions, finals = 1 + stack.bidirectional, []
    for layer in range(stack.layers):
        input = dropout(input, stack.dropout, stack.training) if layer else input
        outputs = []
        for index in range(layer * directions, (layer + 1) * directions):
            first = [part[index] for part in state]
            output, final = _one_direction(
                stack.mode, stack.weights[index], input, sizes, first, index % directions == 1
            )
            outputs.append(output)
            finals.append(final)
        input = torch.cat(outputs, -1)
    return [input, *(torch.stack([final[part] for final in finals]) for part in range(len(state)))]


def _one_direction(
    mode: str,
    weights: dict[str, Tensor],
    input: Tensor,
    sizes: list[int] | None,
    state: list[Tensor],
    backwards: bool,
) -> tuple[Tensor, list[Tensor]]:
    projected = linear(input, weights["weight_ih"], weights.get("bias_ih"))
    steps = projected.unbind() if sizes is None else projected.split(sizes)
    outputs = []
    for step in steps[::-1] if backwards else steps:
        # Packed sequences are sorted, so those still running are the first rows.
        active = state if sizes is None else [part[: len(step)] for part in state]
        moved = advance(
            mode, step, linear(active[0], weights["weight_hh"], weights.get("bias_hh")), active, -1
        )
        if "weight_hr" in weights:
            moved[0] = linear(moved[0], weights["weight_hr"])
        outputs.append(moved[0])
        state = (
            moved
            if sizes is None
            else [torch.cat([new, old[len(new) :]]) for new, old in zip(moved, state, strict=True)]
        )
    outputs = outputs[::-1] if backwards else outputs
    return torch.stack(outputs) if sizes is None else torch.cat(outputs), state
