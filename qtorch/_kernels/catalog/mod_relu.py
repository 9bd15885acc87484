"""The kernels of modReLU. Their results keep the order of the input's dimensions in memory."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._kernels.gate import WITH_BFLOAT16, Backend, Operands, is_quaternion, kernel, triton


def _backends(function: str) -> dict[str, Backend]:
    return {
        "cpu": Backend(f"cpu.mod_relu:{function}", 2**9, dtypes=WITH_BFLOAT16, mixes_dtypes=True),
        "cuda": triton(f"mod_relu:{function}", "modReLU", mixes_dtypes=True),
    }


@kernel(**_backends("activate"))
def mod_relu(input: Tensor, bias: Tensor) -> Operands[tuple[Tensor]]:
    """relu(|q| + b) q / |q|, for a real bias ``(..., 1)`` that expands to the moduli."""
    return Operands(input.numel() // 4, _fit(input, bias), (input, bias))


@kernel(**_backends("gradients"))
def mod_relu_gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, bias: Tensor
) -> Operands[tuple[Tensor, Tensor]]:
    """The gradients of the input and the bias. It needs no statistics."""
    fit = _fit(input, bias) and g.shape == input.shape and g.dtype == input.dtype
    return Operands(input.numel() // 4, fit, (input, bias, g))


def _fit(input: Tensor, bias: Tensor) -> bool:
    if not (is_quaternion(input) and 0 < bias.ndim <= input.ndim and bias.shape[-1] == 1):
        return False
    for size, wanted in zip(reversed(bias.shape), reversed(input.shape), strict=False):
        if size != 1 and size != wanted:
            return False
    return (bias.dtype is torch.float64) == (input.dtype is torch.float64)
