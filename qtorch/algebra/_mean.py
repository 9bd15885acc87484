"""The mean of rotations."""

import math

import torch
from torch import Tensor

from qtorch._core.checks import check_quaternion, leading_dim
from qtorch._core.kinks import jump
from qtorch._core.numerics import direction, rescale
from qtorch.algebra._elementary import real_factor
from qtorch.algebra._rotation import from_outer_product

# After these squarings, a matrix is of rank one to within _TIE unless its two largest eigenvalues
# differ by less than about 250 epsilons. Three more then take _TIE below any rounding.
_SQUARINGS = {torch.float32: 18, torch.float64: 47}
_TIE = 2.0**-10
_FINAL_SQUARINGS = 3


def mean_rotation(q: Tensor, dim: int, weights: Tensor | None = None) -> Tensor:
    """Average rotations along a dimension, whatever the signs of their quaternions.

    This is the chordal mean: the rotation matrix R that minimises Σ wₙ ‖R − Rₙ‖² in the Frobenius
    norm, where Rₙ is the matrix of the nth quaternion qₙ and wₙ is its weight. As a quaternion, it
    is the leading eigenvector of the real 4×4 matrix Σ wₙ qₙ qₙᵀ / |qₙ|².

    Where several rotations tie, as for two that are a half turn apart, the mean is one of them, and
    its derivatives are NaN. A mean is NaN if it has a negative weight, an entry that is not finite,
    or nothing to average. The other means of the batch are not affected.

    Args:
        q: the rotations. Their scales and signs do not matter. Zeros are left out of the mean, so
            they can serve as padding.
        dim: the dimension to average over, not counting the trailing 4.
        weights: non-negative weights of any scale, or a boolean mask. By default, all are equal.

    Returns:
        Unit quaternions whose real part is not negative.

    Shape:
        - q: ``(*, 4)``
        - weights: one-dimensional, along ``dim``, or else a shape that broadcasts with ``(*)``
        - output: ``(*, 4)`` without ``dim``

    Example:
        >>> about_z = qtorch.from_euler(torch.tensor([[0.2], [0.6]]), "z")
        >>> about_z[1] *= -5  # still the same rotation
        >>> qtorch.to_rotvec(qtorch.mean_rotation(about_z, 0))
        tensor([0.0000, 0.0000, 0.4000])
    """
    check_quaternion("q", q)
    dim = leading_dim("dim", dim, q.ndim - 1)
    dtype = q.dtype
    if weights is not None:
        weights = _align_weights(weights, q, dim)
        dtype = torch.promote_types(dtype, weights.dtype)
    units = weighted = direction(q.to(dtype), 0.0)
    if weights is not None:
        weighted = units * _rescale_weights(real_factor("weights", weights, "q", units), dim)
    moments = (weighted.unsqueeze(-1) * units.unsqueeze(-2)).sum(dim)
    return from_outer_product(_leading_projector(moments)).to(dtype)


def _align_weights(weights: Tensor, q: Tensor, dim: int) -> Tensor:
    """Reshape the weights to broadcast with the leading dimensions of ``q``."""
    if not isinstance(weights, Tensor):
        raise TypeError(f"weights must be a torch.Tensor, got {type(weights).__name__}")
    rank = q.ndim - 1
    if weights.ndim == 1 and weights.shape[0] == q.shape[dim]:
        return weights.reshape(*[1] * dim, weights.shape[0], *[1] * (rank - dim - 1))
    if not 2 <= weights.ndim <= rank:
        raise ValueError(
            f"weights must have shape ({q.shape[dim]},), or broadcast with the leading dimensions "
            f"of q, {tuple(q.shape[:-1])}, got {tuple(weights.shape)}"
        )
    return weights.reshape(*[1] * (rank - weights.ndim), *weights.shape)


def _rescale_weights(weights: Tensor, dim: int) -> Tensor:
    """The weights at a scale that is safe to sum, and NaN for negative ones."""
    # Pad with a zero, so that an empty dimension has a maximum too.
    _, scale = rescale(torch.nn.functional.pad(weights.detach().movedim(dim, -1), (0, 1)))
    return weights / torch.where(weights < 0, math.nan, scale.movedim(-1, dim))


def _leading_projector(moments: Tensor) -> Tensor:
    """v vᵀ for the leading eigenvectors v of positive semidefinite ``(..., 4, 4)``.

    Repeated squaring is smooth wherever the largest eigenvalue is simple, whatever the others do.
    ``eigh`` divides by every gap, waits for the host, and raises for a whole batch on one NaN.
    """
    # With the batch last, each op runs over long contiguous rows.
    x = moments.movedim((-2, -1), (0, 1)).contiguous()
    x = x / (x[0, 0] + x[1, 1] + x[2, 2] + x[3, 3])
    start = x.flatten(0, 1).movedim(0, -1)
    for _ in range(_SQUARINGS[x.dtype]):
        x = _square(x)
    tied = x.detach().square().sum((0, 1)) < 1 - _TIE
    for _ in range(_FINAL_SQUARINGS):
        x = _square(x)
    projector = x.flatten(0, 1).movedim(0, -1)
    return jump(projector, start, tied.unsqueeze(-1), if_used=True).unflatten(-1, (4, 4))


def _square(x: Tensor) -> Tensor:
    """x² at a trace of 1, for symmetric ``(4, 4, ...)``. Autocast and TF32 would round a matmul."""
    return (x.unsqueeze(1) * x.unsqueeze(2)).sum(0) / (x * x).sum((0, 1))
