"""Quaternions as rotations of space: active, right-handed, and in radians."""

import math

import torch
from torch import Tensor

from qtorch._core.checks import check_broadcast, check_quaternion, check_trailing
from qtorch._core.constant import BASIS, SANDWICH
from qtorch._core.numerics import direction, length, rescale, widen
from qtorch.algebra._basic import inv, involution, pure
from qtorch.algebra._elementary import argument, exp, pow
from qtorch.algebra._product import mul

# Steps of _nearest_rotation's iteration. Two bring any singular values within a factor of 1.5 of
# each other, and convergence is then quadratic.
_POLAR_STEPS = {torch.float32: 5, torch.float64: 6}


def rotate(q: Tensor, v: Tensor) -> Tensor:
    """Rotate 3-D vectors by quaternions: q v q⁻¹, with v read as a pure quaternion.

    The quaternion cos(θ/2) + u sin(θ/2) turns vectors by the angle θ about the unit axis u, by the
    right-hand rule. The vectors move and the axes stay fixed. To rotate by p and then by q, use
    ``qtorch.mul(q, p)``.

    Args:
        q: the rotations. Their scales and signs do not matter. Zero gives NaN.
        v: the vectors.

    Shape:
        - q: ``(*, 4)``; v: ``(*, 3)``. The leading dimensions broadcast.
        - output: ``(*, 3)``

    Example:
        >>> quarter_turn_about_z = torch.tensor([1.0, 0.0, 0.0, 1.0])
        >>> qtorch.rotate(quarter_turn_about_z, torch.tensor([1.0, 0.0, 0.0]))
        tensor([0., 1., 0.])
    """
    check_quaternion("q", q)
    check_trailing("v", v, 3)
    check_broadcast("q", q.shape[:-1], "v", v.shape[:-1])
    return involution(pure(v), q)[..., 1:].contiguous()


def to_rotation_matrix(q: Tensor) -> Tensor:
    """The 3×3 rotation matrix R of each quaternion, for which ``R @ v`` is ``rotate(q, v)``.

    :func:`from_rotation_matrix` is the inverse.

    Args:
        q: the rotations. Their scales and signs do not matter. Zero gives NaN.

    Shape:
        - q: ``(*, 4)``
        - output: ``(*, 3, 3)``

    Example:
        >>> qtorch.to_rotation_matrix(torch.ones(4))  # takes the axis x to y, y to z and z to x
        tensor([[0., 0., 1.],
                [1., 0., 0.],
                [0., 1., 0.]])
    """
    check_quaternion("q", q)
    return rotate(q.unsqueeze(-2), BASIS.like(q)[1:, 1:]).mT.contiguous()


def from_rotation_matrix(m: Tensor) -> Tensor:
    """The quaternion of the rotation nearest each 3×3 matrix.

    Nearest is in the Frobenius norm, so a matrix may be noisy and of any positive scale.
    :func:`to_rotation_matrix` is the inverse.

    Args:
        m: matrices that act on column vectors. One whose determinant is negative, as a reflection's
            is, or zero to within rounding, gives NaN. The rest of the batch is not affected.

    Returns:
        Unit quaternions whose real part is not negative.

    Shape:
        - m: ``(*, 3, 3)``
        - output: ``(*, 4)``

    Example:
        >>> cycle = torch.tensor([[0.0, 0.0, 1.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])
        >>> qtorch.from_rotation_matrix(2 * cycle)  # a third of a turn about (1, 1, 1)
        tensor([0.5000, 0.5000, 0.5000, 0.5000])
        >>> qtorch.from_rotation_matrix(-torch.eye(3))
        tensor([nan, nan, nan, nan])
    """
    check_trailing("m", m, 3, 3)
    matrix = _nearest_rotation(widen(m))
    # SANDWICH maps q qᵀ to the 4×4 matrix diag(1, R). It is twice an orthogonal map, so its
    # transpose maps that matrix back to 4 q qᵀ.
    form = SANDWICH.like(matrix)
    outer = form[..., 0, 0] + (form[..., 1:, 1:] * matrix[..., None, None, :, :]).sum((-2, -1))
    return from_outer_product(outer).to(m.dtype)


def from_outer_product(outer: Tensor) -> Tensor:
    """The unit quaternions q, with w ≥ 0, from positive multiples ``(..., 4, 4)`` of q qᵀ."""
    # Every row is a multiple of q. That of the largest diagonal entry is far from zero.
    best = outer.diagonal(dim1=-2, dim2=-1).argmax(-1)
    row = outer.gather(-2, best[..., None, None].expand(*best.shape, 1, 4)).squeeze(-2)
    return direction(_with_nonnegative_w(row), 0.0, marked=False)


def to_rotvec(q: Tensor) -> Tensor:
    """The rotation vector of each quaternion: its unit axis times its angle in radians.

    The angle is that of the shorter way round, so it is at most π. :func:`from_rotvec` is the
    inverse.

    Args:
        q: the rotations. Their scales do not matter, and nor do their signs, except that at a half
            turn q and −q give opposite vectors. Zero, which is not a rotation, gives zeros.

    Shape:
        - q: ``(*, 4)``
        - output: ``(*, 3)``

    Example:
        >>> qtorch.to_rotvec(torch.tensor([1.0, 0.0, 0.0, 1.0]))  # π/2 about z
        tensor([0.0000, 0.0000, 1.5708])
    """
    check_quaternion("q", q)
    return (2 * argument(_with_nonnegative_w(q))).to(q.dtype)


def from_rotvec(v: Tensor) -> Tensor:
    """Turn rotation vectors into unit quaternions: exp(v/2) = cos(|v|/2) + v sin(|v|/2) / |v|.

    The result turns by the angle |v| about the direction of v. It is smooth in v, at zero too, so
    its real part may be negative if |v| > π. :func:`to_rotvec` is the inverse up to that angle.

    Args:
        v: the rotation vectors, each a unit axis times an angle in radians.

    Shape:
        - v: ``(*, 3)``
        - output: ``(*, 4)``

    Example:
        >>> qtorch.from_rotvec(torch.tensor([0.0, 0.0, torch.pi / 2]))  # cos 45° + k sin 45°
        tensor([0.7071, 0.0000, 0.0000, 0.7071])
    """
    return exp(pure(v) / 2)


def slerp(p: Tensor, q: Tensor, t: Tensor | float, *, shortest: bool = True) -> Tensor:
    """Interpolate between rotations at a constant angular speed: p (p⁻¹ q)^t.

    This is spherical linear interpolation. The ends need not be unit quaternions: their moduli are
    interpolated geometrically.

    Args:
        p: the quaternions at t = 0, which must not be zero.
        q: the quaternions at t = 1.
        t: the fraction of the way, as a number or a real tensor. Outside [0, 1], it extrapolates.
        shortest: whether to head for the nearer of q and −q, which are the same rotation. If so,
            t = 1 may give −q.

    Shape:
        - p and q: ``(*, 4)``; t: ``(*)``. The leading dimensions broadcast.
        - output: ``(*, 4)``

    Example:
        >>> start, end = qtorch.from_euler(torch.tensor([[0.2], [1.0]]), "z")
        >>> path = qtorch.slerp(start, end, torch.tensor([0.25, 0.5, 0.75]))
        >>> qtorch.to_rotvec(path)[:, 2]  # the angles about z
        tensor([0.4000, 0.6000, 0.8000])
    """
    check_quaternion("p", p)
    check_quaternion("q", q)
    dtype = torch.promote_types(p.dtype, q.dtype)
    ratio = mul(inv(widen(p.to(dtype))), q)
    return mul(p, pow(_with_nonnegative_w(ratio) if shortest else ratio, t)).to(dtype)


def geodesic_angle(p: Tensor, q: Tensor) -> Tensor:
    """The angle ``(...)`` in [0, π] of the rotation between p and q, whatever their scales."""
    ratio = _with_nonnegative_w(mul(inv(rescale(p)[0]), rescale(q)[0]))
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
    # If the input is already a rotation, return it unrounded but with the iteration's derivatives.
    # At a half turn, rounding could otherwise flip the result between q and −q.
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


def _with_nonnegative_w(q: Tensor) -> Tensor:
    """q or −q, which are the same rotation."""
    return torch.where(q[..., :1] < 0, -q, q)
