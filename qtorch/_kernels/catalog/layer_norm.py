"""The kernels of layer and RMS norm."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._kernels.gate import WITH_BFLOAT16, Backend, Operands, kernel, triton


def _backends(function: str) -> dict[str, Backend]:
    return {
        "cpu": Backend(f"cpu.layer_norm:{function}", 2**9, dtypes=WITH_BFLOAT16, mixes_dtypes=True),
        "cuda": triton(f"layer_norm:{function}", "layer and RMS norm", mixes_dtypes=True),
    }


@kernel(**_backends("normalize"))
def layer_norm(
    input: Tensor,
    gain: Tensor | None,
    bias: Tensor | None,
    dimensions: int,
    eps: float,
    centre: bool,
) -> Operands[tuple[Tensor]]:
    """Scale to unit power over the last ``dimensions`` before the 4, after centring if asked.

    The gain is real, with a trailing 1. Without centring, the result keeps the input's layout.
    """
    fit, reads = _check(input, gain, bias, dimensions)
    return Operands(input.numel() // 4, fit, reads)


@kernel(**_backends("gradients"))
def layer_norm_gradients(
    g: Tensor,
    statistics: Sequence[Tensor],
    input: Tensor,
    gain: Tensor | None,
    bias: Tensor | None,
    dimensions: int,
    eps: float,
    centre: bool,
) -> Operands[tuple[Tensor, Tensor | None, Tensor | None]]:
    """The gradients of the input, the gain and the bias. It needs no statistics."""
    fit, reads = _check(input, gain, bias, dimensions)
    fit = fit and g.shape == input.shape and g.dtype == input.dtype
    return Operands(input.numel() // 4, fit, (*reads, g))


def _check(
    input: Tensor, gain: Tensor | None, bias: Tensor | None, dimensions: int
) -> tuple[bool, list[Tensor]]:
    """Whether the operands fit one another, and those that are given."""
    shape, double, given = tuple(input.shape), input.dtype is torch.float64, [input]
    fit = 0 < dimensions < len(shape) and shape[-1] == 4
    if gain is not None:
        fit = fit and gain.shape == (*shape[-dimensions - 1 : -1], 1)
        fit = fit and (gain.dtype is torch.float64) == double
        given.append(gain)
    if bias is not None:
        fit = fit and bias.shape == shape[-dimensions - 1 :]
        fit = fit and (bias.dtype is torch.float64) == double
        given.append(bias)
    return fit, given
