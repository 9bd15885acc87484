"""Numerical helpers, above all lengths and series that are accurate over the whole float range.

Nothing here branches on data. The side of a ``where`` that is not taken gets a harmless input,
because its NaN would still reach the gradient. So derivatives stay finite.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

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
    return torch.where(zero, 0, torch.where(zero, 1, squares).sqrt())


def length(vectors: Tensor) -> Tensor:
    """Euclidean length over the last dimension, which is kept. Half types are widened."""
    scaled, scale = rescale(vectors)
    return guarded_sqrt(squared_length(scaled)) * scale


def direction(vectors: Tensor, fallback: Tensor | float) -> Tensor:
    """Unit vectors along the last dimension, and ``fallback`` for zero ones."""
    scaled, _ = rescale(vectors)
    squares = squared_length(scaled)
    zero = squares == 0
    return torch.where(zero, fallback, scaled / torch.where(zero, 1, squares).sqrt())


def polynomial(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    """Σ coefficients[n] xⁿ."""
    total = x * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def nan_beyond(order: Tensor | int, x: Tensor, where: Tensor) -> Tensor:
    """Zeros to add to a result whose derivatives in ``x`` hold only up to ``order``.

    Their own derivatives are zero up to that order. Higher ones are NaN at ``where``.
    """
    zeros = x * ~where  # Inductor would fold 0 * x away, and the NaN with it
    return torch.where(where, torch.where(where, zeros, 1) ** (order + 0.5), 0)
