"""NaN derivatives at points where a function jumps, so that its value is only a convention."""

import torch
from torch import Tensor


def nan_slope(x: Tensor, where: Tensor) -> Tensor:
    """Zeros like ``x``, to add to a result. At ``where``, their derivative in ``x`` is NaN.

    Unlike with ``nan_beyond``, a gradient of zero passes, so the function's other results keep
    their derivatives. Any other gradient overflows along two paths, and meets as inf − inf.
    """
    huge = where.to(x.dtype) * torch.finfo(x.dtype).max
    zeros = x - x.detach()
    return zeros * huge * huge + zeros * -huge * huge
