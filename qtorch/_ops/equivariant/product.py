"""x + p q / √(floor + |p|² + |q|²), on parts ``(positions, 4, channels)`` of any storage."""

import torch
from torch import Tensor

from qtorch._kernels.catalog import equivariant as kernels
from qtorch._ops.fused import FusedOp, Results
from qtorch._ops.hamilton import product_components


def plain_product(x: Tensor, p: Tensor, q: Tensor, floor: float, dim: int = 1) -> Results:
    """The op in plain ops, with the four components along ``dim``."""
    product = torch.stack(product_components(p.unbind(dim), q.unbind(dim)), dim)
    return (x + product * ((p * p + q * q).sum(dim, True) + floor).rsqrt(),)


#: From ``(x, p, q, floor)`` to the output alone.
add_product = FusedOp(
    operands=3,
    plain=plain_product,
    forward=kernels.equivariant_product,
    gradients=kernels.equivariant_product_gradients,
)
