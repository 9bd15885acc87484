"""Numerical helpers, above all lengths and series that are accurate over the whole float range.

Nothing here branches on data. The side of a ``where`` that is not taken gets a harmless input,
because its NaN would still reach the gradient. So first derivatives stay finite.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.kinks import kink, may_be_differentiated

#: Squared arguments below this take a Taylor series, where the closed form would divide 0 by 0.
SERIES_LIMIT = 2.0**-8


def widen_dtype(dtype: torch.dtype) -> torch.dtype:
    """float32 for half types; others unchanged."""
    return torch.float32 if dtype in (torch.float16, torch.bfloat16) else dtype


def widen(tensor: Tensor) -> Tensor:
    return tensor.to(widen_dtype(tensor.dtype))


def next_power_of_two(size: int) -> int:
    return 1 << (size - 1).bit_length()


def rescale(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Split vectors into ones whose squares are safe to sum, and an exact, constant scale."""
    vectors = widen(vectors)
    limit = -math.log2(torch.finfo(vectors.dtype).tiny)
    largest = vectors.detach().abs().amax(-1, keepdim=True)
    exponent = torch.where(largest == 0, 1, largest).log2().round().clamp(-limit, limit)
    scale = exponent.exp2()
    return vectors / scale, scale


def squared_length(vectors: Tensor) -> Tensor:
    return (vectors * vectors).sum(-1, keepdim=True)


def guarded_sqrt(squares: Tensor) -> Tensor:
    """The square root, with derivatives of zero at zero."""
    zero = squares == 0
    return torch.where(zero, 0, (squares + zero).sqrt())


def length(vectors: Tensor, *, marked: bool = True) -> Tensor:
    """Euclidean length over the last dimension, which is kept. Half types are widened.

    At zero, its first derivative is zero. Higher ones are NaN, or zero too if the kink is not
    ``marked``: that is for a caller that never uses the result there, or marks its own.
    """
    scaled, scale = rescale(vectors)
    root = guarded_sqrt(squared_length(scaled))
    if marked and may_be_differentiated(scaled):
        root = kink(root, scaled, root == 0)
    return root * scale


def direction(vectors: Tensor, fallback: Tensor | float, *, marked: bool = True) -> Tensor:
    """Unit vectors along the last dimension. Zero gives ``fallback``, and is as in ``length``."""
    scaled, _ = rescale(vectors)
    squares = squared_length(scaled)
    zero = squares == 0
    unit = torch.where(zero, fallback, scaled / (squares + zero).sqrt())
    return kink(unit, scaled, zero) if marked else unit


def polynomial(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    """Σ coefficients[n] xⁿ."""
    total = x * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]
