"""Division by the gaps between eigenvalues or singular values, in their vectors' derivatives.

When two values tie, a loss that is smooth in the matrix gives 0/0. The limit depends on the loss,
of which a backward pass sees only the incoming gradients. They determine the limit for some common
kinds of loss. For any other, the quotient is NaN rather than wrong.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.dispatch import is_plain, is_traced, tracks_derivatives
from qtorch._core.numerics import nan_beyond
from qtorch.linalg._pairing import mixed_pairs
from qtorch.linalg._parts import hermitian_part, real_diagonal, skew_part

# A difference within this many roundings of its terms counts as zero.
_ROUNDINGS = 16
# A limit's diagonal must match this many times better than the tolerated error. mix_ties turns
# vectors only slightly, so just a small part of an off-diagonal error shows on the diagonal.
_DIAGONAL_MARGIN = 32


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


class _Term(NamedTuple):
    numerator: Tensor
    gaps: Gaps
    divisor: Tensor
    #: The divisor's size, relative to the largest value.
    gap: Tensor


def _term(numerator: Tensor, gaps: Gaps, values: Tensor) -> _Term:
    divisor, largest = gaps.of(values), largest_of(values.detach()).unsqueeze(-1)
    if gaps == DIFFERENCES:  # the diagonal only changes each vector's arbitrary unit factor
        diagonal = torch.eye(values.shape[-1], dtype=torch.bool, device=values.device)
        numerator = torch.where(diagonal.unsqueeze(-1), 0, numerator)
        divisor = torch.where(diagonal, largest, divisor)
    return _Term(numerator, gaps, divisor, divisor.detach().abs() / largest)


def divide_change(change: Tensor, gaps: Gaps, values: Tensor) -> Tensor:
    """Forward mode's quotient ``(..., r, k, 4)``. The columns of tied values are NaN."""
    term, limit = _term(change, gaps, values), least_gap(values.dtype)
    quotient = term.numerator / torch.where(term.gap <= limit, math.nan, term.divisor).unsqueeze(-1)
    return _guard_derivatives(quotient, term.numerator, [term.gap**n <= limit for n in (2, 3)])


def divide_gradients(
    turn: Tensor,
    others: Sequence[tuple[Tensor, Gaps]],
    values: Tensor,
    grad_values: Tensor,
    grad_vectors: Sequence[Tensor],
) -> list[Tensor]:
    """Reverse mode's quotients: the skew part of ``turn`` over the differences, then the others.

    Each is a division where that is accurate, else its limit where that is known, else NaN.

    Args:
        turn: Vᴴ times V's gradient, summed over the bases.
        others: more numerators ``(..., r, k, 4)``, each with its gaps.
        values: ``(..., k)``.
        grad_values: their gradient.
        grad_vectors: the gradient ``(..., m, k, 4)`` of each basis.
    """
    terms = [_term(*pair, values) for pair in [(skew_part(turn), DIFFERENCES), *others]]
    with torch.no_grad():
        sizes = _measure_sizes(terms, values, grad_values, grad_vectors)
    quotients = []
    for term in terms:
        with torch.no_grad():
            tied = _is_tied(term, sizes, values)
            # Skip the limits if nothing is tied. Only on a CPU, since asking would stall a GPU.
            skip = tied.is_cpu and is_plain(tied) and not tied.any()
            limit = None if skip else _limit_at_ties(term, turn, tied, sizes)
        quotient = term.numerator / torch.where(tied, 1, term.divisor).unsqueeze(-1)
        if limit is not None:
            quotient = torch.where(tied.unsqueeze(-1), limit, quotient)
        near = tied | (term.gap <= least_gap(values.dtype))
        lost = (near | (sizes.noise(term) > sizes.allowed * term.gap**n) for n in (2, 3))
        quotients.append(_guard_derivatives(quotient, term.numerator, lost))
    return quotients


class _Sizes(NamedTuple):
    """The sizes of one backward pass, in a unit that keeps their squares in range."""

    unit: Tensor
    largest_value: Tensor
    #: The values' gradient, times the largest value.
    slopes: Tensor
    #: The length of each column of the vectors' gradients.
    columns: Tensor
    #: The norm of the slopes and the columns together.
    incoming: Tensor
    #: The error that a quotient may have: a fraction of the matrix's whole gradient.
    allowed: Tensor

    def noise(self, term: _Term) -> Tensor:
        """The numerator's rounding error, from the columns that met in each entry."""
        return torch.finfo(self.unit.dtype).eps * Gaps(abs(term.gaps.sign)).of(self.columns)

    def numerator(self, term: _Term) -> Tensor:
        """The size of each entry of the numerator."""
        return _rough_moduli(term.numerator) / self.unit[..., 0]


def _measure_sizes(
    terms: Sequence[_Term], values: Tensor, grad_values: Tensor, grad_vectors: Sequence[Tensor]
) -> _Sizes:
    tolerance, largest = tolerated_error(values.dtype), largest_of(values)
    slopes, vectors = grad_values * largest, torch.cat(list(grad_vectors), -3)
    unit = largest_of(torch.cat([slopes, vectors.abs().amax((-3, -1))], -1))
    slopes, unit = slopes / unit, unit[..., None, None]
    squares = (vectors / unit).square().sum((-3, -1))
    total = (slopes.square() + squares).sum(-1)[..., None, None]
    sizes = _Sizes(unit, largest[..., None, None], slopes, squares.sqrt(), total.sqrt(), total)
    for term in terms:
        size = sizes.numerator(term)
        accurate = (tolerance * size > sizes.noise(term)) & (term.gap > 0)
        total = total + torch.where(accurate, size / term.gap, 0).square().sum((-2, -1), True)
    return sizes._replace(allowed=tolerance * total.sqrt())


def _is_tied(term: _Term, sizes: _Sizes, values: Tensor) -> Tensor:
    """Where dividing would magnify rounding, or where the function jumps within a rounding."""
    dtype = term.gap.dtype
    within_rounding = term.gap <= _ROUNDINGS * torch.finfo(dtype).eps
    if term.gaps == DIFFERENCES:  # mixed vectors no longer tell their values apart
        within_rounding = within_rounding | mixed_pairs(values)
    jumps = within_rounding & (sizes.numerator(term) > tolerated_error(dtype) * sizes.incoming)
    return (term.gap == 0) | (sizes.noise(term) > sizes.allowed * term.gap) | jumps


def _limit_at_ties(term: _Term, turn: Tensor, tied: Tensor, sizes: _Sizes) -> Tensor:
    """The block of the matrix's gradient between tied values, or NaN if it is not determined.

    Only the block's diagonal is known, from the values' gradient. But tied vectors are in a generic
    basis (see :func:`mix_ties`), where a wrong candidate would not have the right diagonal by
    chance. Two candidates are tried:

    - a multiple of the identity, as for a projector or the polar factor;
    - a multiple of the Hermitian part of ``turn``, as for any function of V f(Λ) Vᴴ or U f(Σ) Vᴴ,
      where the factor is f′/f.
    """
    level = term.gaps.of(sizes.slopes).abs() <= sizes.allowed / _DIAGONAL_MARGIN
    flat = (level | ~tied).all(-1)[..., None, None]
    if term.gaps == DIFFERENCES:
        limit = torch.where(flat, 0, _multiple_of(hermitian_part(turn), term, tied, sizes))
    else:
        limit = torch.where(flat, 0, torch.full_like(term.numerator, math.nan))
    limit = limit / sizes.largest_value
    residual = _rough_moduli(term.numerator / sizes.unit - limit * term.divisor.unsqueeze(-1))
    fits = residual <= _ROUNDINGS * sizes.noise(term)
    return torch.where(fits.unsqueeze(-1), limit * sizes.unit, math.nan)


def _multiple_of(block: Tensor, term: _Term, tied: Tensor, sizes: _Sizes) -> Tensor:
    """``block``, with [i, j] scaled by the factor that maps [i, i] and [j, j] to their slopes.

    An entry is NaN if no single factor does, or if rounding hides the factor.
    """
    block, slopes, noise = block / sizes.unit, sizes.slopes, sizes.noise(term)
    diagonal = real_diagonal(block)
    h, h_other = diagonal.unsqueeze(-1), diagonal.unsqueeze(-2)
    g, g_other = slopes.unsqueeze(-1), slopes.unsqueeze(-2)
    length = torch.hypot(h, h_other)
    cos, sin = h / length, h_other / length
    agrees = (g * sin - g_other * cos).abs() <= sizes.allowed / _DIAGONAL_MARGIN
    measurable = tolerated_error(block.dtype) * length > noise
    # Any two traceless 2×2 diagonals are proportional, which then proves nothing.
    vacuous = (tied.sum(-1, True) == 1) & ((h + h_other).abs() <= _ROUNDINGS * noise)
    ratio = torch.where(
        agrees & measurable & ~vacuous, (g * cos + g_other * sin) / length, math.nan
    )
    return block * ratio.unsqueeze(-1)


def _guard_derivatives(quotient: Tensor, numerator: Tensor, lost: Iterable[Tensor]) -> Tensor:
    """Make the quotient's own derivatives NaN where dividing by the gap again would spoil them.

    ``lost`` holds a mask for its first derivative, then one for its second.
    """
    if is_traced() or tracks_derivatives(numerator):
        for order, where in enumerate(lost):
            quotient = quotient + nan_beyond(order, numerator.sum(-1), where).unsqueeze(-1)
    return quotient


def _rough_moduli(q: Tensor) -> Tensor:
    """The moduli to within a factor of 2, with no square that could overflow."""
    return q.abs().amax(-1)


def largest_of(x: Tensor) -> Tensor:
    """The largest magnitude ``(..., 1)``, or 1 if all are zero."""
    largest = torch.nn.functional.pad(x.abs(), (0, 1)).amax(-1, keepdim=True)
    return torch.where(largest == 0, 1, largest)
