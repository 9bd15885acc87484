"""x + scale · p q, on parts ``(positions, 4, channels)``, each of any storage."""

import itertools

import torch
from torch import Tensor

from qtorch._core.dispatch import is_plain
from qtorch._core.table import TABLE
from qtorch._ops.equivariant.derived import DerivedOp
from qtorch._ops.fused import Results

#: Components of variance 1 give a product of variance 4, and with this one of 1/4.
_SCALE = 0.25
#: Component c of the result gains p[a] q[b] times a factor.
_TERMS = tuple(
    (a, b, c, _SCALE * float(TABLE[a, b, c]))
    for a, b, c in itertools.product(range(4), repeat=3)
    if TABLE[a, b, c]
)


def _plain(x: Tensor, p: Tensor, q: Tensor) -> Results:
    sums, ps, qs = list(x.unbind(1)), p.unbind(1), q.unbind(1)
    in_place = is_plain(x, p, q)  # once the first term has made a sum of our own
    for a, b, c, factor in _TERMS:
        add = sums[c].addcmul_ if in_place and a > 0 else sums[c].addcmul
        sums[c] = add(ps[a], qs[b], value=factor)
    return (torch.stack(sums, 1),)


def _gradients(g: Tensor, _: Tensor, p: Tensor, q: Tensor) -> tuple[Tensor, ...]:
    # It is read eight times, which is faster in the factors' storage, a component at a time.
    g, grad_p, grad_q = torch.empty_like(p).copy_(g), torch.zeros_like(p), torch.zeros_like(q)
    gs, ps, qs, grad_ps, grad_qs = (t.unbind(1) for t in (g, p, q, grad_p, grad_q))
    for a, b, c, factor in _TERMS:
        grad_ps[a].addcmul_(gs[c], qs[b], value=factor)
        grad_qs[b].addcmul_(gs[c], ps[a], value=factor)
    return g, grad_p, grad_q


#: Of ``(x, p, q)``: the output alone.
add_product = DerivedOp(_plain, _gradients)
