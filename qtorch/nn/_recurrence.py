"""Running a stack of recurrent layers, on real tensors and weights in their real form."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch.nn.functional import linear

from qtorch._core.compat import in_func_transform, in_onnx_export, is_exporting, scan
from qtorch._core.dispatch import in_forward_mode, is_intercepted, needs_plain_ops
from qtorch._ops.recurrence.fused import fused
from qtorch._ops.recurrence.onnx import as_node, has_node
from qtorch._ops.recurrence.operator import by_operator
from qtorch._ops.recurrence.stack import Route, Stack, layer_by_layer
from qtorch.nn._cells import advance


def run(
    stack: Stack, input: Tensor, batch_sizes: Tensor | None, state: list[Tensor]
) -> Sequence[Tensor]:
    """The output and then the final state, for ``(L, batch, features)`` or for packed rows."""
    return _route(stack, input, batch_sizes is not None)(stack, input, batch_sizes, state)


def _route(stack: Stack, input: Tensor, packed: bool) -> Route:
    """How to run the stack, given what is compiling, exporting or differentiating it."""
    if is_compiling() and not (in_func_transform() or in_forward_mode()):
        if not is_exporting():
            return by_operator
        if not packed:
            return _exported_route(stack, input)
    # The fused kernels have no batching rule, and in float32 no forward mode.
    # On a CPU they also overwrite their matrix products, which selective checkpointing may save.
    plain = needs_plain_ops(input) or in_forward_mode() or (input.is_cpu and is_intercepted())
    if plain and not torch.jit.is_tracing():  # a traced loop would fix the length
        return partial(layer_by_layer, _in_plain_ops)
    return fused


def _exported_route(stack: Stack, input: Tensor) -> Route:
    from torch.fx.experimental.symbolic_shapes import has_static_value  # imports SymPy

    # A fused kernel fixes the length, as torch finds its results' shapes by unrolling it.
    if has_static_value(input.shape[0]):
        # Any exported program may later be converted to ONNX, which would drop an LSTM's proj_size.
        translates = has_node(stack, input) if in_onnx_export() else not stack.projects
        return fused if translates else partial(layer_by_layer, _in_plain_ops)
    if in_onnx_export() and has_node(stack, input):
        return partial(layer_by_layer, as_node)
    return partial(layer_by_layer, partial(_in_plain_ops, scanned=True))


def _in_plain_ops(
    layer: Stack,
    input: Tensor,
    batch_sizes: Tensor | None,
    state: list[Tensor],
    scanned: bool = False,
) -> Sequence[Tensor]:
    """One layer, in each of its directions, by a Python loop or by torch's ``scan``."""
    sizes = None if batch_sizes is None else batch_sizes.tolist()
    outputs, finals = [], []
    for index, weights in enumerate(layer.weights):
        projected = linear(input, weights["weight_ih"], weights.get("bias_ih"))
        step, first = partial(_step, layer.mode, weights), [part[index] for part in state]
        if scanned:
            final, output = _scan(step, first, projected, index == 1)
        else:
            final, output = _loop(step, first, projected, sizes, index == 1)
        outputs.append(output)
        finals.append(final)
    final = [torch.stack([final[part] for final in finals]) for part in range(len(state))]
    return [torch.cat(outputs, -1), *final]


_Step = Callable[[list[Tensor], Tensor], list[Tensor]]


def _step(
    mode: str, weights: dict[str, Tensor], state: list[Tensor], projected: Tensor
) -> list[Tensor]:
    from_state = linear(state[0], weights["weight_hh"], weights.get("bias_hh"))
    moved = advance(mode, projected, from_state, state, -1)
    if "weight_hr" in weights:
        moved[0] = linear(moved[0], weights["weight_hr"])
    return moved


def _scan(
    step: _Step, state: list[Tensor], projected: Tensor, backwards: bool
) -> tuple[list[Tensor], Tensor]:
    # torch's scan refuses tensors that share memory.
    def body(state: list[Tensor], row: Tensor) -> tuple[list[Tensor], Tensor]:
        moved = step(state, row)
        return moved, moved[0].clone()

    # In torch 2.9, no gradient crosses the steps unless the first state requires one.
    zero = projected[..., :0].sum()
    return scan(body, [part + zero for part in state], projected, reverse=backwards)


def _loop(
    step: _Step, state: list[Tensor], projected: Tensor, sizes: list[int] | None, backwards: bool
) -> tuple[list[Tensor], Tensor]:
    rows = projected.unbind() if sizes is None else projected.split(sizes)
    outputs = []
    for row in rows[::-1] if backwards else rows:
        # Packed sequences are sorted, so those still running are the first rows.
        moved = step(state if sizes is None else [part[: len(row)] for part in state], row)
        outputs.append(moved[0])
        state = (
            moved
            if sizes is None
            else [torch.cat([new, old[len(new) :]]) for new, old in zip(moved, state, strict=True)]
        )
    outputs = outputs[::-1] if backwards else outputs
    return state, torch.stack(outputs) if sizes is None else torch.cat(outputs)
