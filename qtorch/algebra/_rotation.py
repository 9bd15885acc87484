"""Quaternions as rotations of space: active, right-handed, and in radians."""

import torch
from torch import Tensor

from qtorch._core.checks import check_broadcast, check_quaternion, check_trailing
from qtorch._core.constant import BASIS, SANDWICH
from qtorch._core.numerics import length, rescale, widen
from qtorch.algebra._basic import inv, involution, normalize, pure
from qtorch.algebra._elementary import argument, exp, pow
from qtorch.algebra._product import mul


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
    """The unit quaternions ``(..., 4)``, with w ≥ 0, of rotation matrices ``(..., 3, 3)``."""
    check_trailing("m", m, 3, 3)
    matrix = widen(m)
    # With R[0, 0] = |q|² = 1 in front, the map from q qᵀ to R is twice an orthogonal one.
    form = SANDWICH.like(matrix)
    outer = form[..., 0, 0] + (form[..., 1:, 1:] * matrix[..., None, None, :, :]).sum((-2, -1))
    # Every row of 4 q qᵀ is a multiple of q. That of the largest diagonal entry is far from zero.
    best = outer.diagonal(dim1=-2, dim2=-1).argmax(-1)
    row = outer.gather(-2, best[..., None, None].expand(*best.shape, 1, 4)).squeeze(-2)
    return normalize(_upper_half(row)).to(m.dtype)


def to_rotvec(q: Tensor) -> Tensor:
    """Rotation vectors ``(..., 3)``: the axis times the angle, which is at most π."""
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


def _upper_half(q: Tensor) -> Tensor:
    return torch.where(q[..., :1] < 0, -q, q)
