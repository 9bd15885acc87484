"""x + scale · p q, on parts ``(positions, 4, channels)``, each of any storage."""

import torch
from torch import Tensor

from qtorch._kernels.catalog import equivariant as kernels
from qtorch._ops.fused import FusedOp, Results
from qtorch._ops.hamilton import product_components


def _plain(x: Tensor, p: Tensor, q: Tensor, scale: float) -> Results:
    return (x + scale * torch.stack(product_components(p.unbind(1), q.unbind(1)), 1),)


#: Of ``(x, p, q, scale)``: the output alone.
add_product = FusedOp(
    operands=3,
    plain=_plain,
    forward=kernels.equivariant_product,
    gradients=kernels.equivariant_product_gradients,
)
