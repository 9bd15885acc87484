"""Division by the gaps between eigenvalues or singular values, in their vectors' derivatives.

The vectors of tied values have no derivative, so a quotient that needs them is NaN.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.kinks import may_be_differentiated, nan_beyond


def rounding(dtype: torch.dtype) -> float:
    """The relative difference that rounding alone can explain."""
    return 16 * torch.finfo(dtype).eps


def tolerated_error(dtype: torch.dtype) -> float:
    """The relative error beyond which a derivative is NaN: 5e-3 in float32 and 6e-6 in float64."""
    return torch.finfo(dtype).eps ** (1 / 3)


def least_gap(dtype: torch.dtype) -> float:
    """The relative gap at which rounding, once divided by it, reaches the tolerated error."""
    return torch.finfo(dtype).eps / tolerated_error(dtype)


class Gaps(NamedTuple):
    """The divisors of one term of a derivative, as a linear function of the values ``(..., k)``."""

    #: Entry [i, j] is values[j] + sign · values[i]. With a sign of 0, there is only one row.
    sign: int

    def of(self, values: Tensor) -> Tensor:
        row = values.unsqueeze(-2)
        return row + self.sign * values.unsqueeze(-1) if self.sign else row


DIFFERENCES, SUMS, VALUES = Gaps(-1), Gaps(1), Gaps(0)


def divide_change(change: Tensor, gaps: Gaps, values: Tensor) -> Tensor:
    """Forward mode's quotient ``(..., r, k, 4)``. The columns of tied values are NaN."""
    change, divisor, gap = _fraction(change, gaps, values)
    limit = least_gap(values.dtype)
    quotient = change / torch.where(gap <= limit, math.nan, divisor).unsqueeze(-1)
    return _guard_derivatives(quotient, change, [gap**n <= limit for n in (2, 3)])


def divide_gradients(
    terms: Iterable[tuple[Tensor, Gaps]],
    values: Tensor,
    grad_values: Tensor,
    grad_vectors: Sequence[Tensor],
    one_value: bool = False,
) -> list[Tensor]:
    """Reverse mode's quotients. Between tied values: NaN, or 0 if the loss skips their vectors.

    Args:
        terms: numerators ``(..., r, k, 4)``, each with its gaps.
        values: ``(..., k)``.
        grad_values: their gradient.
        grad_vectors: the gradient ``(..., m, k, 4)`` of each basis that has one.
        one_value: whether the caller is known to read a single value, and to skip the rest.
    """
    dtype = values.dtype
    tolerance = tolerated_error(dtype)
    with torch.no_grad():
        slopes, vectors = grad_values * largest_of(values), torch.cat(list(grad_vectors), -3)
        columns = _length(vectors, (-3, -1))[..., 0, :, 0]
        allowed = tolerance * _length(torch.cat([slopes, columns], -1), (-1,)).unsqueeze(-1)
    quotients = []
    for term, gaps in terms:
        numerator, divisor, gap = _fraction(term, gaps, values)
        incoming = Gaps(abs(gaps.sign)).of(columns)
        used = (incoming > 0) | (gaps.of(slopes).abs() > allowed)
        if not one_value:
            # V f(Λ) Vᴴ uses vectors that get no gradient, if f is exactly 0 at an exact tie.
            used = used | (gap == 0)
        if gaps == SUMS and len(grad_vectors) == 1:
            # A lone null vector is smooth but for its unit factor, which this diagonal turns.
            used = used & (~_diagonal(values) | (numerator.abs().amax(-1) > tolerance * incoming))
        noise = torch.finfo(dtype).eps * incoming
        tied = (gap <= rounding(dtype)) | (noise > allowed * gap)
        divisor = torch.where(tied, torch.where(used, math.nan, math.inf).to(dtype), divisor)
        near = tied | (gap <= least_gap(dtype))
        lost = (near | (noise > allowed * gap**n) for n in (2, 3))
        quotients.append(_guard_derivatives(numerator / divisor.unsqueeze(-1), numerator, lost))
    return quotients


def _fraction(numerator: Tensor, gaps: Gaps, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The numerator, the divisor, and the divisor's size relative to the largest value."""
    divisor, largest = gaps.of(values), largest_of(values.detach()).unsqueeze(-1)
    if gaps == DIFFERENCES:  # the diagonal only changes each vector's arbitrary unit factor
        diagonal = _diagonal(values)
        numerator = torch.where(diagonal.unsqueeze(-1), 0, numerator)
        divisor = torch.where(diagonal, largest, divisor)
    return numerator, divisor, divisor.detach().abs() / largest


def _length(x: Tensor, dims: tuple[int, ...]) -> Tensor:
    """With no square that could overflow, and no ``detach``, which batched gradients lack."""
    unit = x.abs().amax(dims, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
    return (x / unit).square().sum(dims, keepdim=True).sqrt() * unit


def _diagonal(values: Tensor) -> Tensor:
    return torch.eye(values.shape[-1], dtype=torch.bool, device=values.device)


def _guard_derivatives(quotient: Tensor, numerator: Tensor, lost: Iterable[Tensor]) -> Tensor:
    """Make the quotient's own derivatives NaN where dividing by the gap again would spoil them.

    ``lost`` holds a mask for its first derivative, then one for its second.
    """
    if may_be_differentiated(numerator):
        for order, where in enumerate(lost):
            quotient = quotient + nan_beyond(order, numerator.sum(-1), where).unsqueeze(-1)
    return quotient


def largest_of(x: Tensor) -> Tensor:
    """The largest magnitude ``(..., 1)``, or 1 if all are zero."""
    largest = torch.nn.functional.pad(x.abs(), (0, 1)).amax(-1, keepdim=True)
    return torch.where(largest == 0, 1, largest)
