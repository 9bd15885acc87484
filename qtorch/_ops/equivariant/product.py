"""x + p q / √(floor + |p|² + |q|²), on parts ``(positions, 4, channels)`` of any storage."""

import torch
from torch import Tensor

from qtorch._ops.equivariant.kernels import op_on_parts
from qtorch._ops.fused import Results
from qtorch._ops.hamilton import product_components
from qtorch._ops.samples import variable


def plain_product(x: Tensor, p: Tensor, q: Tensor, floor: float, dim: int = 1) -> Results:
    """The op in plain ops, with the four components along ``dim``."""
    product = torch.stack(product_components(p.unbind(dim), q.unbind(dim)), dim)
    return (x + product * ((p * p + q * q).sum(dim, True) + floor).rsqrt(),)


#: From ``(x, p, q, floor)`` to the output alone. The gradients of p and q are stored component by
#: component.
add_product = op_on_parts("product:add_product", plain_product, lambda rows, n: [(rows, 4, n)] * 2)
add_product.declare_sample("equivariant product", (*[variable(30, 4, 19)] * 3, 0.25))
