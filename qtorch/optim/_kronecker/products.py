"""Products of stacks of matrices ``(batch, rows, columns, c)``, where c is 4, or 1 for reals."""

import torch
from torch import Tensor

from qtorch._core.eight import PLANES
from qtorch._core.table import Product
from qtorch._ops.matmul.op import contract
from qtorch._ops.matmul.tiled import stacked_product


def multiply(a: Tensor, b: Tensor, *, adjoint_a: bool = False, adjoint_b: bool = False) -> Tensor:
    """A B, with Aᴴ for A or Bᴴ for B."""
    a, b = a.transpose(1, 2) if adjoint_a else a, b if adjoint_b else b.transpose(1, 2)
    if a.shape[-1] == 1:
        return torch.bmm(a.squeeze(-1), b.squeeze(-1).mT).unsqueeze(-1)
    product = Product(adjoint_a, adjoint_b)
    out = stacked_product(a, b, PLANES[product])
    return contract(a, b, product, "auto") if out is None else out


def gram(x: Tensor, side: int) -> Tensor:
    """X Xᴴ for side 0, that of the rows, and Xᴴ X for side 1."""
    return multiply(x, x, adjoint_a=side == 1, adjoint_b=side == 0)


def real_diagonal(square: Tensor) -> Tensor:
    """A view ``(batch, n)``."""
    return square[..., 0].diagonal(dim1=1, dim2=2)
