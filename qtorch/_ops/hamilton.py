"""The elementwise Hamilton product: by a kernel, in complex numbers, or in plain real ops.

It has no registered operator, because a compiler fuses the real ops into a faster loop than ours.
"""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from qtorch._core.constant import CONJUGATE
from qtorch._core.dispatch import is_intercepted, needs_plain_ops, tracks_derivatives
from qtorch._core.single_calls import as_single_call, wants_single_call
from qtorch._core.table import TABLE
from qtorch._kernels.gate import Operands, is_quaternion, kernel, numba, triton
from qtorch._ops.algorithm import Gradients
from qtorch._ops.samples import Call, constant, declare_sample, variable

# For each component of p q: the component of q, and the sign, that meet p's x, y and z.
_TERMS = tuple(
    tuple((a, b, bool(TABLE[a, b, c] > 0)) for a in (1, 2, 3) for b in range(4) if TABLE[a, b, c])
    for c in range(4)
)


def multiply(p: Tensor, q: Tensor) -> Tensor:
    """p q, for float32 or float64 operands that broadcast."""
    if wants_single_call(p):
        return as_single_call(multiply, p, q)
    if needs_plain_ops(p, q):
        return _by_components(p, q)
    return _HamiltonProduct.apply(p, q) if tracks_derivatives(p, q) else _eagerly(p, q)


def _by_components(p: Tensor, q: Tensor) -> Tensor:
    """Sixteen real products: every transform supports them, and a compiler fuses them."""
    return torch.stack(product_components(p.unbind(-1), q.unbind(-1)), -1)


def product_components(ps: Sequence[Tensor], qs: Sequence[Tensor]) -> list[Tensor]:
    components = []
    for c, terms in enumerate(_TERMS):
        total = ps[0] * qs[c]
        for a, b, positive in terms:
            total = total + ps[a] * qs[b] if positive else total - ps[a] * qs[b]
        components.append(total)
    return components


def as_complex_pairs(q: Tensor) -> Tensor:
    """(w + x·1j, y + z·1j), as a view where the memory allows one."""
    pairs = q.reshape(*q.shape[:-1], 2, 2)
    aligned = not needs_plain_ops(q) and pairs.stride(-1) == 1 and q.storage_offset() % 2 == 0
    if aligned and all(stride % 2 == 0 for stride in pairs.stride()[:-1]):
        return torch.view_as_complex(pairs)
    return torch.complex(pairs[..., 0], pairs[..., 1])


@kernel("multiply", cpu=numba("hamilton:multiply", fewest=2**12, halves=False))
def _multiply(p: Tensor, q: Tensor) -> Operands[Tensor]:
    """The Hamilton products of two contiguous ``(..., 4)`` of one shape."""
    fit = p.shape == q.shape and is_quaternion(p) and p.is_contiguous() and q.is_contiguous()
    return Operands(p.numel() // 4, fit, (p, q))


@kernel("broadcast_multiply", cuda=triton("hamilton:multiply", halves=False))
def _broadcast_multiply(p: Tensor, q: Tensor) -> Operands[Tensor]:
    """The Hamilton products of two ``(..., 4)`` that broadcast, in any layout."""
    count = _broadcast_count(p, q)
    return Operands(count, count > 0, (p, q))


@kernel("multiply_gradients", cuda=triton("hamilton:differentiate", halves=False))
def _multiply_gradients(
    g: Tensor, p: Tensor | None, q: Tensor | None
) -> Operands[tuple[Tensor | None, Tensor | None]]:
    """g q* if ``q`` is given, and p* g if ``p`` is. Both have the shape of ``g``."""
    given, count = [t for t in (p, q) if t is not None], g.numel() // 4
    fit = all(t.ndim <= g.ndim and _broadcast_count(g, t) == count for t in given)
    return Operands(count, fit and bool(given), (g, *given))


def _broadcast_count(p: Tensor, q: Tensor) -> int:
    """The quaternions in a result, or 0 if the operands do not broadcast."""
    count = int(is_quaternion(p) and is_quaternion(q))
    for a, b in zip_longest(p.shape[-2::-1], q.shape[-2::-1], fillvalue=1):
        count *= b if a == 1 else a if b in (1, a) else 0
    return count


def _eagerly(p: Tensor, q: Tensor) -> Tensor:
    product = _multiply(p, q) if p.is_cpu else _broadcast_multiply(p, q)
    if product is not None:
        return product
    return _by_components(p, q) if is_intercepted() else _by_complex_pairs(p, q)


def _by_complex_pairs(p: Tensor, q: Tensor) -> Tensor:
    """(a + b j)(c + d j) = (a c − b d*) + (a d + b c*) j, written straight into the result."""
    p, q = as_complex_pairs(p), as_complex_pairs(q)
    (a, b), (c, d) = p.unbind(-1), q.unbind(-1)
    c_conj, d_conj = q.conj_physical().unbind(-1)
    shape = torch.broadcast_tensors(a, c)[0].shape
    result = p.new_empty((*shape, 4), dtype=p.dtype.to_real())
    first, second = result.view(p.dtype).unbind(-1)
    torch.mul(a, c, out=first).addcmul_(b, d_conj, value=-1)
    torch.mul(a, d, out=second).addcmul_(b, c_conj)
    return result


class _HamiltonProduct(torch.autograd.Function):
    """y = p q. From g = 4∇_y* f, backward gives 4∇_p* f = g q* and 4∇_q* f = p* g."""

    @staticmethod
    def forward(ctx: Any, p: Tensor, q: Tensor) -> Tensor:
        needs_p, needs_q = ctx.needs_input_grad
        ctx.save_for_backward(p if needs_q else None, q if needs_p else None)
        ctx.save_for_forward(p, q)
        return _eagerly(p, q)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> Gradients:
        p, q = ctx.saved_tensors
        # Autograd itself sums a gradient over the dimensions that were broadcast.
        if not g.is_cpu and (grads := _multiply_gradients(g, p, q)):
            return grads
        signs = CONJUGATE.like(g)
        grad_p = None if q is None else multiply(g, q * signs)
        grad_q = None if p is None else multiply(p * signs, g)
        return grad_p, grad_q

    @staticmethod
    def jvp(ctx: Any, dp: Tensor, dq: Tensor) -> Tensor:
        p, q = ctx.saved_tensors
        return multiply(dp, q) + multiply(p, dq)


def _trial(like: Tensor, *_: Any) -> Iterator[Call]:
    for p, q in (variable, variable), (variable, constant), (constant, variable):
        yield p(2, 1, 5, 1, 4, like=like), q(3, 1, 19, 4, like=like)


declare_sample(
    "the Hamilton product",
    multiply,
    [_multiply, _broadcast_multiply, _multiply_gradients],
    [[variable(4100, 4)] * 2],
    _trial,
)
