"""Euler angles, with SciPy's order strings."""

from functools import reduce
from itertools import pairwise

import torch
from torch import Tensor

from qtorch._core.checks import check_quaternion, check_real, check_trailing
from qtorch._core.constant import BASIS, ONE
from qtorch._core.kinks import jump, kink
from qtorch._core.numerics import length, rescale, squared_length, widen
from qtorch.algebra._product import mul

# A middle angle this near its limit counts as gimbal lock. float64 has SciPy's threshold. That is
# below float32's rounding, so float32 has four times its own epsilon.
_LOCK = {torch.float64: 1e-7, torch.float32: 2.0**-21}


def from_euler(angles: Tensor, order: str) -> Tensor:
    """Turn Euler angles into unit quaternions, by composing rotations about coordinate axes.

    Write x(a) = cos(a/2) + i sin(a/2) for the rotation by a about the x axis, and likewise y and z.
    For the angles (a, b, c), ``"XYZ"`` gives x(a) y(b) z(c), and ``"xyz"`` gives z(c) y(b) x(a).
    The result is smooth in the angles, so its real part may be negative.

    Args:
        angles: in radians, one for each letter of ``order``.
        order: one to three axes, as in SciPy, with no axis twice in a row. Lower case is extrinsic,
            about the fixed axes. Upper case is intrinsic, about the axes of the turning body.

    Shape:
        - angles: ``(*, len(order))``, or ``()`` for one rotation about one axis
        - output: ``(*, 4)``

    Example:
        >>> yaw_pitch_roll = torch.tensor([torch.pi / 2, 0.0, torch.pi / 2])
        >>> qtorch.from_euler(yaw_pitch_roll, "ZYX")  # (1 + k)(1 + i) / 2
        tensor([0.5000, 0.5000, 0.5000, 0.5000])
    """
    axes, extrinsic = _parse(order, fewest=1)
    check_real("angles", angles)
    if angles.ndim == 0 and len(axes) == 1:
        angles = angles.unsqueeze(0)
    check_trailing("angles", angles, len(axes))
    halves = widen(angles) / 2
    units = BASIS.like(halves)
    turns = [
        half.cos() * units[0] + half.sin() * units[axis]
        for axis, half in zip(axes, halves.split(1, -1), strict=True)
    ]
    return reduce(mul, turns[::-1] if extrinsic else turns).to(angles.dtype)


def to_euler(q: Tensor, order: str) -> Tensor:
    """The Euler angles (a, b, c) of rotations, in radians: the inverse of :func:`from_euler`.

    a and c lie in [−π, π]. b lies in [−π/2, π/2] if the three axes differ, and otherwise in [0, π].

    At either end of b's range is gimbal lock, where only a + c or a − c is determined. There c is
    set to zero, as in SciPy, and a and c have NaN derivatives. This applies within 10⁻⁷ of the end
    in float64, and within 5·10⁻⁷ in other dtypes.

    Args:
        q: the rotations. Their scales and signs do not matter. Zero gives three zeros.
        order: three axes, as in :func:`from_euler`.

    Shape:
        - q: ``(*, 4)``
        - output: ``(*, 3)``

    Example:
        >>> qtorch.to_euler(torch.tensor([1.0, 1.0, 1.0, 1.0]), "ZYX")
        tensor([1.5708, 0.0000, 1.5708])
        >>> locked = qtorch.from_euler(torch.tensor([0.25, 0.0, 0.5]), "zxz")
        >>> qtorch.to_euler(locked, "zxz")  # only the sum of the outer angles is known
        tensor([0.7500, 0.0000, 0.0000])
    """
    check_quaternion("q", q)
    axes, extrinsic = _parse(order, fewest=3)
    scaled, _ = rescale(q)
    zero = squared_length(scaled) == 0
    # Extrinsic turns are the intrinsic ones in reverse.
    angles, locked = _intrinsic_angles(
        torch.where(zero, ONE.like(scaled), scaled),
        axes[::-1] if extrinsic else axes,
        zero_first=extrinsic,
    )
    a, b, c = angles[::-1] if extrinsic else angles
    # Each outer angle has its own NaN term. A shared one would cancel in the gradient of a − c.
    lost = locked | zero
    a, c = (jump(outer, scaled, lost, if_used=True) for outer in (a, torch.where(locked, 0, c)))
    return torch.cat([a, kink(b, scaled, lost), c], -1).to(q.dtype)


def _intrinsic_angles(q: Tensor, axes: list[int], zero_first: bool) -> tuple[list[Tensor], Tensor]:
    """The three angles, each ``(..., 1)``, and where they are in gimbal lock.

    Turns by (a, b, c) about the axes (i, j, i) make two complex numbers of q's components:
    u = cos(b/2) exp(i (a + c)/2) and v = sin(b/2) exp(i (a − c)/2). So a = arg(u v) and
    c = arg(u v*), which do not cancel as u or v vanishes, and are the same for −q.
    """
    i, j, last = axes
    handedness = 1 if (j - i) % 3 == 1 else -1
    parts = q.split(1, -1)
    w, along_i, along_j, along_k = parts[0], parts[i], parts[j], handedness * parts[6 - i - j]
    u, v = torch.cat([w, along_i], -1), torch.cat([along_j, along_k], -1)
    if last != i:  # a further quarter turn about j brings the last axis onto the first
        u, v = u - v, u + v
    size_u, size_v = length(u, marked=False), length(v, marked=False)
    if last == i:
        b = 2 * torch.atan2(size_v, size_u)
    else:  # the same less π/2, in a form that keeps the digits of a small angle
        b = torch.atan2(2 * (w * along_j + along_i * along_k), size_u * size_v)

    limit = _LOCK[q.dtype] / 2
    no_u, no_v = size_u <= limit * size_v, size_v <= limit * size_u
    # In gimbal lock u or v vanishes, and its phase is arbitrary. Taking the other's phase makes c
    # zero, and taking the opposite phase makes a zero.
    u, v = (
        torch.where(no_u, _conjugate(v) if zero_first else v, u),
        torch.where(no_v, _conjugate(u) if zero_first else u, v),
    )
    if last != i and handedness == 1:  # the quarter turn reversed the last axis
        c = _phase_of_product(_conjugate(u), v)
    else:
        c = _phase_of_product(u, _conjugate(v))
    return [_phase_of_product(u, v), b, c], no_u | no_v


def _conjugate(z: Tensor) -> Tensor:
    return torch.cat([z[..., :1], -z[..., 1:]], -1)


def _phase_of_product(u: Tensor, v: Tensor) -> Tensor:
    (a, b), (c, d) = u.split(1, -1), v.split(1, -1)
    # Adding zero clears a −0, which would give −π for only one of q and −q.
    return torch.atan2(a * d + b * c + 0.0, a * c - b * d)


def _parse(order: str, fewest: int) -> tuple[list[int], bool]:
    """Each axis as the index of its component, and whether the turns are extrinsic."""
    if not isinstance(order, str):
        advice = ". Unlike in SciPy, it comes second" if isinstance(order, Tensor) else ""
        raise TypeError(f"order must be a string such as 'xyz', got {type(order).__name__}{advice}")
    extrinsic = order.islower()
    axes = [("xyz" if extrinsic else "XYZ").find(letter) + 1 for letter in order]
    if not fewest <= len(axes) <= 3 or 0 in axes or any(a == b for a, b in pairwise(axes)):
        count = "three" if fewest == 3 else "one to three"
        raise ValueError(
            f"order must be {count} letters, all from 'xyz' (extrinsic) or all from 'XYZ' "
            f"(intrinsic), with no two neighbours alike, got {order!r}"
        )
    return axes, extrinsic
