"""Quaternions as rotations of space: active, right-handed, and in radians."""

import math

import torch
from torch import Tensor

from qtorch._core.checks import check_broadcast, check_quaternion, check_trailing
from qtorch._core.constant import BASIS, SANDWICH
from qtorch._core.numerics import length, rescale, widen
from qtorch.algebra._basic import inv, involution, normalize, pure
from qtorch.algebra._elementary import argument, exp, pow
from qtorch.algebra._product import mul

# Two steps bring any singular values within a factor of 1.5, and convergence is then quadratic.
_POLAR_STEPS = {torch.float32: 5, torch.float64: 6}


def rotate(q: Tensor, v: Tensor) -> Tensor:
    """Rotate vectors ``(..., 3)`` by q v q⁻¹. The scale of ``q`` does not matter.

    >>> quarter_turn_about_z = torch.tensor([1.0, 0.0, 0.0, 1.0])
    >>> qtorch.rotate(quarter_turn_about_z, torch.tensor([1.0, 0.0, 0.0]))
    tensor([0., 1., 0.])
    """
    check_quaternion("q", q)
    check_trailing("v", v, 3)
    check_broadcast("q", q.shape[:-1], "v", v.shape[:-1])
    return involution(pure(v), q)[..., 1:].contiguous()


def to_rotation_matrix(q: Tensor) -> Tensor:
    """The matrices ``(..., 3, 3)`` with ``R @ v == rotate(q, v)``."""
    check_quaternion("q", q)
    return rotate(q.unsqueeze(-2), BASIS.like(q)[1:, 1:]).mT.contiguous()


def from_rotation_matrix(m: Tensor) -> Tensor:
    """The unit quaternions ``(..., 4)``, with w ≥ 0, of the rotations nearest ``(..., 3, 3)``.

    Nearest is in the Frobenius norm, so a matrix may be noisy and of any scale. One whose
    determinant is negative, as a reflection's is, or zero to within rounding, gives NaN.

    >>> qtorch.from_rotation_matrix(2 * torch.eye(3))
    tensor([1., 0., 0., 0.])
    >>> qtorch.from_rotation_matrix(-torch.eye(3))
    tensor([nan, nan, nan, nan])
    """
    check_trailing("m", m, 3, 3)
    matrix = _nearest_rotation(widen(m))
    # With R[0, 0] = |q|² = 1 in front, the map from q qᵀ to R is twice an orthogonal one.
    form = SANDWICH.like(matrix)
    outer = form[..., 0, 0] + (form[..., 1:, 1:] * matrix[..., None, None, :, :]).sum((-2, -1))
    return from_outer_product(outer).to(m.dtype)


def from_outer_product(outer: Tensor) -> Tensor:
    """The unit quaternions q, with w ≥ 0, from positive multiples ``(..., 4, 4)`` of q qᵀ."""
    # Every row is a multiple of q. That of the largest diagonal entry is far from zero.
    best = outer.diagonal(dim1=-2, dim2=-1).argmax(-1)
    row = outer.gather(-2, best[..., None, None].expand(*best.shape, 1, 4)).squeeze(-2)
    return normalize(_upper_half(row))


def to_rotvec(q: Tensor) -> Tensor:
    """Rotation vectors ``(..., 3)``: the axis times the angle, which is at most π.

    The scale of ``q`` does not matter. Zero, which is no rotation, gives the zero vector.
    """
    check_quaternion("q", q)
    return (2 * argument(_upper_half(q))).to(q.dtype)


def from_rotvec(v: Tensor) -> Tensor:
    """The unit quaternions ``(..., 4)`` that turn by |v| about rotation vectors ``(..., 3)``."""
    return exp(pure(v) / 2)


def slerp(p: Tensor, q: Tensor, t: Tensor | float, *, shortest: bool = True) -> Tensor:
    """Spherical interpolation p (p⁻¹ q)^t. Moduli other than 1 are interpolated geometrically.

    Args:
        p: the quaternions ``(..., 4)`` at t = 0.
        q: the quaternions ``(..., 4)`` at t = 1.
        t: a number, or a real tensor that broadcasts with the leading dimensions ``(...)``.
        shortest: head for whichever of q and −q is nearer, as they are the same rotation.
    """
    check_quaternion("p", p)
    check_quaternion("q", q)
    dtype = torch.promote_types(p.dtype, q.dtype)
    ratio = mul(inv(widen(p.to(dtype))), q)
    return mul(p, pow(_upper_half(ratio) if shortest else ratio, t)).to(dtype)


def geodesic_angle(p: Tensor, q: Tensor) -> Tensor:
    """The angle ``(...)`` in [0, π] of the rotation between p and q, whatever their scales."""
    ratio = _upper_half(mul(inv(rescale(p)[0]), rescale(q)[0]))
    return (2 * length(argument(ratio))).squeeze(-1).to(torch.promote_types(p.dtype, q.dtype))


def _nearest_rotation(m: Tensor) -> Tensor:
    """The orthogonal polar factor of ``(..., 3, 3)``, or NaN where it is not a rotation.

    Newton's iteration averages a matrix with its inverse transpose, both scaled to one norm. It is
    smooth where singular values repeat, as they do at every rotation, and an SVD is not.
    """
    eps = torch.finfo(m.dtype).eps
    # With the batch last, each op runs over long contiguous rows.
    x = rescale(m.flatten(-2))[0].movedim(-1, 0).contiguous().unflatten(0, (3, 3))
    plus, minus = (x[0].detach() * term[0] for term in _cofactor_terms(x.detach()))
    proper = (plus - minus).sum(0) > 2 * eps * (plus.abs() + minus.abs()).sum(0)
    x = x * torch.where(proper, 1, math.nan).to(m.dtype)
    for _ in range(_POLAR_STEPS[m.dtype]):
        x = _unit_norm(x) + _unit_norm(torch.sub(*_cofactor_terms(x)))
    nearest = (_unit_norm(x) * math.sqrt(3)).movedim((0, 1), (-2, -1))
    # A rotation keeps its own digits, since at a half turn they decide between q and −q.
    given, found = m.detach(), nearest.detach()
    unmoved = (given - found).abs().amax((-2, -1), keepdim=True) <= 16 * eps
    return torch.where(unmoved, given + (nearest - found), nearest)


def _cofactor_terms(x: Tensor) -> tuple[Tensor, Tensor]:
    """The two products whose difference is the cofactor matrix of ``(3, 3, ...)``."""
    rows = torch.cat([x[1:], x[:2]])
    tiled = torch.cat([rows[:, 1:], rows[:, :2]], 1)
    return tiled[:3, :3] * tiled[1:, 1:], tiled[:3, 1:] * tiled[1:, :3]


def _unit_norm(x: Tensor) -> Tensor:
    return x * (x * x).sum((0, 1)).rsqrt()


def _upper_half(q: Tensor) -> Tensor:
    return torch.where(q[..., :1] < 0, -q, q)
