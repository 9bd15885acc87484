"""modReLU, for a real bias ``(..., 1)`` that broadcasts with the input."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from qtorch._core.kinks import kink
from qtorch._core.numerics import direction, length, widen
from qtorch._kernels.gate import Operands, is_quaternion, kernel, numba, triton
from qtorch._kernels.tiles import bias_period, trial_sizes
from qtorch._ops.fused import FusedOp, Results
from qtorch._ops.operator import takes_operator
from qtorch._ops.samples import Call, variable


def _by_torch(input: Tensor, bias: Tensor) -> Results:
    modulus = length(input.detach(), marked=False)
    shifted = input + bias * direction(input, 0.0, marked=False)
    # Around zero, a bias of zero gives the identity, and a negative one a constant.
    shifted = kink(shifted, widen(input).expand_as(shifted), (modulus == 0) & (bias > 0))
    return ((shifted * (modulus + bias >= 0)).to(input.dtype),)


@kernel(
    "mod_relu",
    cpu=numba("mod_relu:activate", mixes_dtypes=True),
    cuda=triton("mod_relu:activate", mixes_dtypes=True),
)
def _forward(input: Tensor, bias: Tensor) -> Operands[tuple[Tensor]]:
    """relu(|q| + b) q / |q|. Results keep the order of the input's dimensions in memory."""
    return Operands(input.numel() // 4, _fit(input, bias), (input, bias))


@kernel(
    "mod_relu_gradients",
    cpu=numba("mod_relu:gradients", mixes_dtypes=True),
    cuda=triton("mod_relu:gradients", mixes_dtypes=True),
)
def _gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, bias: Tensor
) -> Operands[tuple[Tensor, Tensor]]:
    fit = _fit(input, bias) and g.shape == input.shape and g.dtype == input.dtype
    return Operands(input.numel() // 4, fit, (input, bias, g))


def _fit(input: Tensor, bias: Tensor) -> bool:
    if not (is_quaternion(input) and 0 < bias.ndim <= input.ndim and bias.shape[-1] == 1):
        return False
    for size, wanted in zip(reversed(bias.shape), reversed(input.shape), strict=False):
        if size != 1 and size != wanted:
            return False
    return (bias.dtype is torch.float64) == (input.dtype is torch.float64)


_FUSED = FusedOp(
    operands=2,
    plain=_by_torch,
    forward=_forward,
    gradients=_gradients,
    schema="Tensor input, Tensor bias",
    fewest_compiled=2**12,
)


def mod_relu(input: Tensor, bias: Tensor) -> Tensor:
    is_map = input.ndim > 3 and input.ndim >= bias.ndim
    if is_map and takes_operator(_forward, input, bias) and input.stride(1) == 4:
        # The operator's results are contiguous, so it gets a channels-last map as it is stored.
        bias = bias.reshape(*[1] * (input.ndim - bias.ndim), *bias.shape)
        return _FUSED(input.movedim(1, -2), bias.movedim(1, -2))[0].movedim(-2, 1)
    return _FUSED(input, bias)[0]


def _negative(bias: Tensor) -> Tensor:
    # The factor is exact, so every dtype puts each quaternion on the same side of the kink.
    return -2 * bias.abs()


def _trial(input: Tensor, bias: Tensor) -> Iterator[Call]:
    rows, width = trial_sizes(bias_period(input, bias)[1].numel())
    yield variable(rows, width, 4, like=input), variable(width, 1, like=bias, then=_negative)


_FUSED.declare_sample(
    "modReLU", (variable(230, 18, 4), variable(18, 1, then=_negative)), trial=_trial
)
