"""modReLU, for a real bias ``(..., 1)`` that broadcasts with the input."""

from dataclasses import replace

from torch import Tensor

from qtorch._core.numerics import direction, length
from qtorch._kernels.catalog import mod_relu as kernels
from qtorch._kernels.tiles import bias_period, trial_sizes
from qtorch._kernels.trust import Draw, trial
from qtorch._ops.fused import FusedOp, Results, fused_operator
from qtorch._ops.operator import takes_operator


def _by_torch(input: Tensor, bias: Tensor) -> Results:
    shifted = input + bias * direction(input, 0.0)
    return ((shifted * (length(input.detach()) + bias >= 0)).to(input.dtype),)


_EAGER = FusedOp(
    operands=2, plain=_by_torch, forward=kernels.mod_relu, gradients=kernels.mod_relu_gradients
)
_OPERATOR = fused_operator(_EAGER, "mod_relu", "Tensor input, Tensor bias")
_FUSED = replace(_EAGER, operator=_OPERATOR, fewest_compiled=2**12)


def mod_relu(input: Tensor, bias: Tensor) -> Tensor:
    is_map = input.ndim > 3 and input.ndim >= bias.ndim
    if is_map and takes_operator(kernels.mod_relu, input, bias) and input.stride(1) == 4:
        # The operator's results are contiguous, so it gets a channels-last map as it is stored.
        bias = bias.reshape(*[1] * (input.ndim - bias.ndim), *bias.shape)
        return _FUSED(input.movedim(1, -2), bias.movedim(1, -2))[0].movedim(-2, 1)
    return _FUSED(input, bias)[0]


@trial("modReLU")
def _trial(draw: Draw, input: Tensor, bias: Tensor) -> Results:
    rows, width = trial_sizes(bias_period(input, bias)[1].numel())
    # The factor is exact, so both runs put each quaternion on the same side of the kink.
    return (mod_relu(draw(input, rows, width, 4), -2 * draw(bias, width, 1).abs()),)
