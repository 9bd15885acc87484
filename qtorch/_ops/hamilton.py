"""The elementwise Hamilton product: by a kernel, in complex numbers, or in plain real ops.

It has no registered operator, because a compiler fuses the real ops into a faster loop than ours.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._core.constant import CONJUGATE
from qtorch._core.dispatch import is_intercepted, needs_plain_ops, tracks_derivatives
from qtorch._core.table import TABLE
from qtorch._kernels import catalog
from qtorch._kernels.trust import Draw, trial
from qtorch._ops.algorithm import Gradients

# For each component of p q: the component of q, and the sign, that meet p's x, y and z.
_TERMS = tuple(
    tuple((a, b, bool(TABLE[a, b, c] > 0)) for a in (1, 2, 3) for b in range(4) if TABLE[a, b, c])
    for c in range(4)
)


def multiply(p: Tensor, q: Tensor) -> Tensor:
    """p q, for float32 or float64 operands that broadcast."""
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


def _eagerly(p: Tensor, q: Tensor) -> Tensor:
    product = catalog.multiply(p, q) if p.is_cpu else catalog.broadcast_multiply(p, q)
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
        if not g.is_cpu and (grads := catalog.multiply_gradients(g, p, q)):
            return grads
        signs = CONJUGATE.like(g)
        grad_p = None if q is None else multiply(g, q * signs)
        grad_q = None if p is None else multiply(p * signs, g)
        return grad_p, grad_q

    @staticmethod
    def jvp(ctx: Any, dp: Tensor, dq: Tensor) -> Tensor:
        p, q = ctx.saved_tensors
        return multiply(dp, q) + multiply(p, dq)


@trial("the Hamilton product")
def _trial(draw: Draw, like: Tensor, *_: Any) -> list[Tensor]:
    p, q = draw(like, 2, 1, 5, 1, 4), draw(like, 3, 1, 19, 4)
    return [multiply(p, q), multiply(p, q.detach()), multiply(p.detach(), q)]
