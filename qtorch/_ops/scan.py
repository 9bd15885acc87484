"""Running Hamilton products along the first dimension. Nothing divides, so zeros are no trouble."""

from functools import partial

import torch
from torch import Tensor
from torch.compiler import is_compiling

from qtorch._core.compat import (
    in_forward_mode,
    in_func_transform,
    in_jit_trace,
    is_exporting,
    with_autograd,
)
from qtorch._core.dispatch import all_static
from qtorch._core.lazy_imports import import_symbolic_shapes
from qtorch._ops.hamilton import multiply
from qtorch._ops.operator import register

#: A graph for any length has this many rounds at most, so it serves 2³² quaternions in a row.
_MOST_ROUNDS = 32


def running_products(q: Tensor) -> Tensor:
    """q[0], q[0] q[1], ..., for float32 or float64 ``(length, ..., 4)``."""
    if is_compiling() and not (is_exporting() or in_func_transform() or in_forward_mode()):
        return _operator(q)
    any_length = not all_static(q.shape[0]) if is_compiling() else in_jit_trace()
    return _by_doubling(q) if any_length else _by_pairs(q)


def _by_pairs(q: Tensor) -> Tensor:
    """Scan the products of neighbours, then fill in the rest: 2n products in 2 log₂ n rounds."""
    pairs, spare = q.shape[0] // 2, q.shape[0] % 2
    if pairs == 0:
        return q.clone(memory_format=torch.contiguous_format)
    paired, last = q.split([2 * pairs, spare])
    # The product's kernel needs contiguous operands.
    even, odd = (part.contiguous() for part in paired.unflatten(0, (pairs, 2)).unbind(1))
    to_odd = _by_pairs(multiply(even, odd))
    to_even = torch.cat([even[:1], multiply(to_odd[:-1], even[1:])]) if pairs > 1 else even
    merged = torch.stack([to_even, to_odd], 1).flatten(0, 1)
    return torch.cat([merged, multiply(to_odd[-1:], last)]) if spare else merged


def _by_doubling(q: Tensor) -> Tensor:
    """n products a round, but no shape depends on the round, so one graph serves every length."""
    import_symbolic_shapes()
    from torch.fx.experimental.symbolic_shapes import statically_known_true

    length = q.shape[0]
    places = torch.arange(length, device=q.device)
    for shift in (2**n for n in range(_MOST_ROUNDS)):
        if is_compiling() and statically_known_true(length <= shift):
            break
        earlier = q.index_select(0, (places - shift).clamp(min=0))
        reached = (places >= shift).reshape(length, *[1] * (q.ndim - 1))
        # Zeros, since a product that is not used could overflow, and its NaN reach the gradient.
        q = torch.where(reached, multiply(torch.where(reached, earlier, 0), q), q)
    return q


def _gradient(g: Tensor, q: Tensor, create_graph: bool) -> Tensor:
    return torch.autograd.grad(_by_pairs(q), q, g, create_graph=create_graph)[0]


def _run_gradient(g: Tensor, q: Tensor) -> Tensor:
    def compute() -> Tensor:
        return _gradient(g, q.detach().requires_grad_(), create_graph=False)

    return with_autograd(compute).clone(memory_format=torch.contiguous_format)


_gradient_operator = register(
    "cumprod_gradient",
    "(Tensor g, Tensor q) -> Tensor",
    _run_gradient,
    lambda g, q: q.new_empty(q.shape),
    recorded=partial(_gradient, create_graph=True),
)
# A compiler would unroll the rounds, and start again for each length.
_operator = register(
    "cumprod",
    "(Tensor q) -> Tensor",
    lambda q: _by_pairs(q.detach()).contiguous(),
    lambda q: q.new_empty(q.shape),
    save=lambda ctx, inputs, output: ctx.save_for_backward(*inputs),
    backward=lambda ctx, g: _gradient_operator(g, *ctx.saved_tensors),
)
