"""The elementwise Hamilton product: by a kernel, in complex numbers, or in plain real ops."""

from typing import Any

import torch
from torch import Tensor

from qtorch._core.constant import CONJUGATE
from qtorch._core.dispatch import is_intercepted, needs_plain_ops, tracks_derivatives
from qtorch._core.table import TABLE
from qtorch._kernels import catalog
from qtorch._ops.algorithm import Gradients, Needs
from qtorch._ops.operator import binary_operator, takes_operator

# For each component of p q: the component of q, and the sign, that meet p's x, y and z.
_TERMS = tuple(
    tuple((a, b, bool(TABLE[a, b, c] > 0)) for a in (1, 2, 3) for b in range(4) if TABLE[a, b, c])
    for c in range(4)
)


def multiply(p: Tensor, q: Tensor) -> Tensor:
    """p q, for float32 or float64 operands that broadcast."""
    if needs_plain_ops(p, q):
        whole = takes_operator(catalog.multiply, p, q) and _is_known_to_be_large(p, q)
        return _operator(p, q) if whole else _by_components(p, q)
    return _HamiltonProduct.apply(p, q) if tracks_derivatives(p, q) else _eagerly(p, q)


def _is_known_to_be_large(p: Tensor, q: Tensor) -> bool:
    """Whether the kernel is sure to run. If not, the compiler's own fused loop is the better."""
    from torch.fx.experimental.symbolic_shapes import statically_known_true

    fewest = catalog.multiply.backends[p.device.type].fewest
    return all(statically_known_true(t.numel() >= 4 * fewest) for t in (p, q))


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
    def backward(ctx: Any, g: Tensor) -> Gradients:
        return _gradients(g, *ctx.saved_tensors)

    @staticmethod
    def jvp(ctx: Any, dp: Tensor, dq: Tensor) -> Tensor:
        p, q = ctx.saved_tensors
        return multiply(dp, q) + multiply(p, dq)


def _gradients(g: Tensor, p: Tensor | None, q: Tensor | None) -> Gradients:
    """That of ``p`` if ``q`` is given, and the reverse, not yet summed over what was broadcast."""
    signs = CONJUGATE.like(g)
    grad_p = None if q is None else multiply(g, q * signs)
    grad_q = None if p is None else multiply(p * signs, g)
    return grad_p, grad_q


def _operator_gradients(g: Tensor, p: Tensor, q: Tensor, needs: Needs) -> Gradients:
    return _gradients(g, p if needs[1] else None, q if needs[0] else None)


def _shape(p: Tensor, q: Tensor) -> torch.Size:
    return torch.broadcast_shapes(p.shape, q.shape)


_operator = binary_operator("hamilton_product", "", _eagerly, _operator_gradients, _shape)
