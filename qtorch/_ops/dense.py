"""What the kernels of whole matrix products and convolutions ask of their operands.

A half-precision ``a`` or ``input`` may meet a float32 weight and bias, which spares autocast's
copies. The gradient of ``b`` or ``weight`` is at least float32.
"""

from typing import Any

import torch
from torch import Tensor

from qtorch._kernels.gate import Backend, Operands, numba

_UNDER_AUTOCAST = (torch.bfloat16, torch.float32), (torch.float16, torch.float32)


def at_any_size(path: str) -> Backend:
    """A CPU's backend that leaves the choice to the algorithms' costs."""
    return numba(path, fewest=0, mixes_dtypes=True)


def product_operands(a: Tensor, b: Tensor, bias: Tensor | None) -> Operands[Tensor]:
    shape = b.shape
    fit = is_filled(shape, 3) and is_filled(a.shape, 3) and a.shape[1] == shape[1]
    return with_bias(fit, a, b, bias)


def gradient_operands(g: Tensor, a: Tensor | None, b: Tensor | None) -> Operands[Any]:
    other, shape, reads = b if a is None else a, g.shape, [g]
    if other is None or not (is_filled(shape, 3) and is_filled(other.shape, 3)):
        return Operands(0, False, reads)
    k, fit = other.shape[1], True
    if a is not None:
        fit = a.shape[0] == shape[0] and a.dtype == g.dtype
        reads.append(a)
    if b is not None:
        fit = fit and b.shape == (shape[1], k, 4) and dtypes_agree(g, b)
        reads.append(b)
    return Operands(0, fit, reads)


def is_filled(shape: torch.Size, ndim: int) -> bool:
    return len(shape) == ndim and shape[-1] == 4 and 0 not in shape


def dtypes_agree(input: Tensor, weight: Tensor) -> bool:
    return input.dtype == weight.dtype or (input.dtype, weight.dtype) in _UNDER_AUTOCAST


def with_bias(fit: bool, input: Tensor, weight: Tensor, bias: Tensor | None) -> Operands[Tensor]:
    fit, work = fit and dtypes_agree(input, weight), weight.numel() // 4
    if bias is None:
        return Operands(work, fit, (input, weight))
    fit = fit and bias.shape == (weight.shape[0], 4) and bias.dtype == weight.dtype
    return Operands(work, fit, (input, weight, bias))
