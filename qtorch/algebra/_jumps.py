"""NaN derivatives at points where a function jumps, so that its value is only a convention."""

import torch
from torch import Tensor


def nan_slope(x: Tensor, where: Tensor) -> Tensor:
    """Zeros like ``x``, to add to a result. At ``where``, their derivative in ``x`` is NaN.

    Unlike with ``nan_beyond``, an incoming gradient of zero stays zero, so a loss that uses only
    the function's other results keeps its derivatives. Any other gradient overflows to inf in one
    term and to −inf in the other, and their sum is NaN.
    """
    huge = where.to(x.dtype) * torch.finfo(x.dtype).max
    zeros = x - x.detach()
    return zeros * huge * huge + zeros * -huge * huge
