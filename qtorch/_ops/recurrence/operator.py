"""The fused kernels as an operator, so that ``torch.compile`` sees one call of any length.

What those kernels keep for their backward has no shape that a compiler could know. So the forward
operator records an eager autograd graph and returns a ticket for it, which the compiled graph saves
like any tensor. The recording lives as long as its ticket, and serves one backward. It only saves
time: without it, the gradients' operator runs the forward again.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from qtorch._core.compat import with_autograd
from qtorch._core.dispatch import full_precision
from qtorch._ops.operator import register
from qtorch._ops.recurrence.fused import fused
from qtorch._ops.recurrence.stack import Stack, layer_by_layer


def by_operator(
    stack: Stack, input: Tensor, batch_sizes: Tensor | None, state: list[Tensor]
) -> Sequence[Tensor]:
    if stack.training and stack.dropout > 0:  # a second forward would draw another mask
        return layer_by_layer(by_operator, stack, input, batch_sizes, state)
    tensors = [input, *state, *(tensor for layer in stack.weights for tensor in layer.values())]
    needs = [torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors]
    options = stack.mode, " ".join(stack.weights[0]), stack.bidirectional
    return _operator(tensors, batch_sizes, needs, *options)[:-1]


def _results(
    tensors: list[Tensor], batch_sizes: Tensor | None, mode: str, roles: str, bidirectional: bool
) -> Sequence[Tensor]:
    """``tensors`` are the input, the state, and weights whose names cycle through ``roles``."""
    first, names = 2 + (mode == "LSTM"), roles.split()
    weights = [
        dict(zip(names, tensors[start : start + len(names)], strict=True))
        for start in range(first, len(tensors), len(names))
    ]
    stack = Stack(mode, weights, len(weights) // (1 + bidirectional), bidirectional, 0.0, False)
    with full_precision(tensors[0].device):
        return fused(stack, tensors[0], batch_sizes, tensors[1:first])


class _Recording(NamedTuple):
    leaves: list[Tensor]
    results: list[GradientEdge]

    def serves(self, tensors: list[Tensor], needs: list[bool]) -> bool:
        """A compiler that computes an operand anew for the backward may overwrite the first one."""
        return all(
            leaf.is_set_to(tensor) and leaf.requires_grad == need
            for leaf, tensor, need in zip(self.leaves, tensors, needs, strict=True)
        )


#: By the storage of the ticket, which its views share.
_RECORDINGS: WeakKeyDictionary[torch.UntypedStorage, _Recording] = WeakKeyDictionary()


def _record(
    tensors: list[Tensor], batch_sizes: Tensor | None, needs: list[bool], *options: Any
) -> tuple[Sequence[Tensor], _Recording]:
    def compute() -> tuple[Sequence[Tensor], _Recording]:
        # Unlike detach(), data has its own version, so only the caller's graph checks for changes.
        leaves = [t.data.requires_grad_(need) for t, need in zip(tensors, needs, strict=True)]
        results = _results(leaves, batch_sizes, *options)
        return results, _Recording(leaves, [get_gradient_edge(result) for result in results])

    return with_autograd(compute)


def _owned(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Copies, as a compiler may write to an operator's results, and the kernels share theirs."""
    return [tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in tensors]


def _needed(tensors: list[Tensor], needs: list[bool]) -> list[Tensor]:
    return [tensor for tensor, need in zip(tensors, needs, strict=True) if need]


def _run(
    tensors: list[Tensor], batch_sizes: Tensor | None, needs: list[bool], *options: Any
) -> list[Tensor]:
    ticket = tensors[0].new_zeros(1, dtype=torch.uint8)
    if not any(needs):
        return [*(t.contiguous() for t in _results(tensors, batch_sizes, *options)), ticket]
    results, _RECORDINGS[ticket.untyped_storage()] = _record(tensors, batch_sizes, needs, *options)
    return [*_owned(results), ticket]


def _allocate(
    tensors: list[Tensor], _: Any, needs: Any, mode: str, roles: str, bidirectional: bool
) -> list[Tensor]:
    input, *state = tensors[: 2 + (mode == "LSTM")]
    output = input.new_empty(*input.shape[:-1], (1 + bidirectional) * state[0].shape[-1])
    ticket = input.new_empty(1, dtype=torch.uint8)
    return [output, *(part.new_empty(part.shape) for part in state), ticket]


def _run_gradients(
    grads: list[Tensor],
    ticket: Tensor,
    tensors: list[Tensor],
    batch_sizes: Tensor | None,
    needs: list[bool],
    *options: Any,
) -> list[Tensor]:
    recording = _RECORDINGS.pop(ticket.untyped_storage(), None)
    if recording is None or not recording.serves(tensors, needs):
        recording = _record(tensors, batch_sizes, needs, *options)[1]
    with full_precision(ticket.device):
        leaves = _needed(recording.leaves, needs)
        return _owned(torch.autograd.grad(recording.results, leaves, grads))


def _recorded_gradients(
    grads: list[Tensor],
    ticket: Tensor,
    tensors: list[Tensor],
    batch_sizes: Tensor | None,
    needs: list[bool],
    *options: Any,
) -> list[Tensor]:
    """For higher derivatives, which the recording's leaves would cut."""
    tensors = [tensor.view_as(tensor) for tensor in tensors]  # a tensor may be passed twice
    results = _results(tensors, batch_sizes, *options)
    return list(torch.autograd.grad(results, _needed(tensors, needs), grads, create_graph=True))


def _allocate_gradients(
    grads: Any, ticket: Any, tensors: list[Tensor], batch_sizes: Any, needs: list[bool], *_: Any
) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in _needed(tensors, needs)]


def _save(ctx: Any, inputs: Sequence[Any], output: list[Tensor]) -> None:
    tensors, batch_sizes, _, *ctx.options = inputs
    ctx.save_for_backward(output[-1], batch_sizes, *tensors)


def _backward(ctx: Any, grads: list[Tensor]) -> tuple[Any, ...]:
    ticket, batch_sizes, *tensors = ctx.saved_tensors
    needs = list(ctx.needs_input_grad[0])
    given = iter(_gradients_operator(grads[:-1], ticket, tensors, batch_sizes, needs, *ctx.options))
    return [next(given) if need else None for need in needs], None, None, None, None, None


_ARGUMENTS = (
    "Tensor[] tensors, Tensor? batch_sizes, bool[] needs, str mode, str roles, bool bidirectional"
)
# A CUDA graph would replay the kernels without the Python that keeps the recordings.
_TAGS = (torch.Tag.cudagraph_unsafe,)

_operator = register(
    "recurrence",
    f"({_ARGUMENTS}) -> Tensor[]",
    _run,
    _allocate,
    save=_save,
    backward=_backward,
    tags=_TAGS,
)
_gradients_operator = register(
    "recurrence_gradients",
    f"(Tensor[] grads, Tensor ticket, {_ARGUMENTS}) -> Tensor[]",
    _run_gradients,
    _allocate_gradients,
    recorded=_recorded_gradients,
    tags=_TAGS,
)
