"""The elementwise Hamilton product and the conjugate."""

from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_broadcast, check_quaternion
from qtorch._core.constant import CONJUGATE
from qtorch._core.dispatch import is_intercepted, needs_plain_ops, tracks_derivatives
from qtorch._core.numerics import widen_dtype
from qtorch._core.table import TABLE
from qtorch._kernels import catalog

# For each component of p q: the component of q, and the sign, that meet p's x, y and z.
_TERMS = tuple(
    tuple((a, b, bool(TABLE[a, b, c] > 0)) for a in (1, 2, 3) for b in range(4) if TABLE[a, b, c])
    for c in range(4)
)


def conj(q: Tensor) -> Tensor:
    """The conjugate q* = (w, −x, −y, −z), of shape ``(..., 4)``.

    >>> qtorch.conj(torch.tensor([1.0, 2.0, 3.0, 4.0]))
    tensor([ 1., -2., -3., -4.])
    """
    check_quaternion("q", q)
    return q * CONJUGATE.like(q)


def mul(p: Tensor, q: Tensor) -> Tensor:
    """The Hamilton product p q of ``(..., 4)`` tensors, ordered w, x, y, z.

    Leading dimensions broadcast and dtypes promote, as in :func:`torch.mul`.

    >>> one, i, j, k = torch.eye(4)
    >>> qtorch.mul(i, j)
    tensor([0., 0., 0., 1.])
    """
    check_quaternion("p", p)
    check_quaternion("q", q)
    check_broadcast("p", p.shape[:-1], "q", q.shape[:-1])
    dtype = torch.promote_types(p.dtype, q.dtype)
    wide = widen_dtype(dtype)
    p, q = p.to(wide), q.to(wide)
    if needs_plain_ops(p, q):
        product = _by_components(p, q)
    elif tracks_derivatives(p, q):
        product = _HamiltonProduct.apply(p, q)
    else:
        product = _eagerly(p, q)
    return product.to(dtype)


def _by_components(p: Tensor, q: Tensor) -> Tensor:
    """Sixteen real products: every transform supports them, and a compiler fuses them."""
    ps, qs = p.unbind(-1), q.unbind(-1)
    components = []
    for c, terms in enumerate(_TERMS):
        total = ps[0] * qs[c]
        for a, b, positive in terms:
            total = total + ps[a] * qs[b] if positive else total - ps[a] * qs[b]
        components.append(total)
    return torch.stack(components, -1)


def as_complex_pairs(q: Tensor) -> Tensor:
    """(w + x·1j, y + z·1j), as a view where the memory allows one."""
    pairs = q.reshape(*q.shape[:-1], 2, 2)
    aligned = not needs_plain_ops(q) and pairs.stride(-1) == 1 and q.storage_offset() % 2 == 0
    if aligned and all(stride % 2 == 0 for stride in pairs.stride()[:-1]):
        return torch.view_as_complex(pairs)
    return torch.complex(pairs[..., 0], pairs[..., 1])


def _eagerly(p: Tensor, q: Tensor) -> Tensor:
    product = catalog.multiply(p, q)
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
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, Tensor | None]:
        p, q = ctx.saved_tensors
        # Autograd itself sums a gradient over the dimensions that were broadcast.
        return None if q is None else mul(g, conj(q)), None if p is None else mul(conj(p), g)

    @staticmethod
    def jvp(ctx: Any, dp: Tensor, dq: Tensor) -> Tensor:
        p, q = ctx.saved_tensors
        return mul(dp, q) + mul(p, dq)
