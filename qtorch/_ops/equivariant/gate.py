"""The gate, on parts ``(positions, 4, channels)`` with a weight and a bias ``(channels,)``."""

import torch
from torch import Tensor

from qtorch._ops.equivariant.derived import DerivedOp
from qtorch._ops.equivariant.parts import smooth_length
from qtorch._ops.fused import Results


def _plain(parts: Tensor, weight: Tensor, bias: Tensor, eps: float) -> Results:
    w, x, y, z = parts.unbind(1)
    length = smooth_length(x, y, z, eps)
    score = (w + bias).addcmul(length, weight)
    share = score.sigmoid()
    # A product for each component is faster than one that broadcasts over them.
    return torch.stack([share * part for part in (score, x, y, z)], 1), length, score, share


def _gradients(
    g: Tensor,
    length: Tensor,
    score: Tensor,
    share: Tensor,
    parts: Tensor,
    weight: Tensor,
    _: Tensor,
) -> tuple[Tensor, ...]:
    grad_parts = torch.empty_like(parts)
    (g_w, *g_vector), (grad_w, *grad_vector) = g.unbind(1), grad_parts.unbind(1)
    vector = parts.unbind(1)[1:]
    grad_share = g_w * score
    for g_part, part in zip(g_vector, vector, strict=True):
        grad_share.addcmul_(g_part, part)
    grad_score = grad_share.addcmul_(grad_share, share, value=-1).add_(g_w).mul_(share)
    grad_w.copy_(grad_score)
    outward = (grad_score * weight).div_(length)
    for grad, g_part, part in zip(grad_vector, g_vector, vector, strict=True):
        torch.mul(g_part, share, out=grad).addcmul_(part, outward)
    return grad_parts, (grad_score * length).sum(0), grad_score.sum(0)


#: Of ``(parts, weight, bias, eps=)``. The output comes first.
gate = DerivedOp(_plain, _gradients)
