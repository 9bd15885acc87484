"""modReLU, for a real bias ``(..., 1)`` that broadcasts with the input."""

from torch import Tensor

from qtorch._core.numerics import direction, length
from qtorch._kernels.catalog import mod_relu as kernels
from qtorch._ops.fused import FusedOp, Results


def _by_torch(input: Tensor, bias: Tensor) -> Results:
    shifted = input + bias * direction(input, 0.0)
    return ((shifted * (length(input.detach()) + bias >= 0)).to(input.dtype),)


mod_relu = FusedOp(
    operands=2, plain=_by_torch, forward=kernels.mod_relu, gradients=kernels.mod_relu_gradients
)
