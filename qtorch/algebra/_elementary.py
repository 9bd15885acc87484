"""Polar form, exponential, logarithm and powers, on their principal branches.

A negative real number has no axis of its own. These functions give it the axis i, so that they
agree with their complex counterparts. They jump there, so their derivatives across the real axis
are NaN.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.checks import check_broadcast, check_quaternion, check_real, check_trailing
from qtorch._core.constant import ONE, Constant
from qtorch._core.kinks import jump, kink, may_be_differentiated, nan_beyond
from qtorch._core.numerics import (
    SERIES_LIMIT,
    direction,
    length,
    polynomial,
    rescale,
    squared_length,
    widen,
)
from qtorch.algebra._basic import inv
from qtorch.algebra._product import mul

_AXIS_I = Constant([1, 0, 0])

# Taylor coefficients in x², exact to float64 below SERIES_LIMIT.
_COS = tuple((-1) ** n / math.factorial(2 * n) for n in range(6))
_SIN_OVER_X = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(6))
_ATAN_OVER_X = tuple((-1) ** n / (2 * n + 1) for n in range(9))


class Polar(NamedTuple):
    """The polar form q = modulus · (cos angle + axis · sin angle), as :func:`to_polar` gives it."""

    modulus: Tensor
    axis: Tensor
    angle: Tensor


def polar(modulus: Tensor | float, axis: Tensor, angle: Tensor | float) -> Tensor:
    """Build quaternions from their polar form: modulus · (cos angle + axis · sin angle).

    The axis stands for the pure quaternion x i + y j + z k. :func:`to_polar` is the inverse.

    Args:
        modulus: the length of each quaternion, as a number or a real tensor.
        axis: unit vectors. They are not normalized: any other length scales the imaginary part.
        angle: in radians, as a number or a real tensor. As a rotation, the result turns about the
            axis by twice this angle.

    Shape:
        - modulus and angle: ``(*)``; axis: ``(*, 3)``. The leading dimensions broadcast.
        - output: ``(*, 4)``

    Example:
        >>> qtorch.polar(2.0, torch.tensor([0.0, 0.0, 1.0]), torch.pi / 3)  # 1 + √3 k
        tensor([1.0000, 0.0000, 0.0000, 1.7321])
    """
    check_trailing("axis", axis, 3)
    modulus = real_factor("modulus", modulus, "axis", axis)
    angle = real_factor("angle", angle, "axis", axis)
    check_broadcast("modulus", modulus.shape[:-1], "angle", angle.shape[:-1])
    return modulus * _join(angle.cos(), axis * angle.sin())


def to_polar(q: Tensor) -> Polar:
    """Split quaternions into their polar form: q = modulus · (cos angle + axis · sin angle).

    :func:`polar` is the inverse.

    Args:
        q: the quaternions. A real number has no axis of its own, and is given the axis i.

    Returns:
        A named tuple of the ``modulus``, the unit vector ``axis``, and the ``angle`` in [0, π].

    Shape:
        - q: ``(*, 4)``
        - modulus and angle: ``(*)``; axis: ``(*, 3)``

    Example:
        >>> qtorch.to_polar(torch.tensor([0.0, 0.0, 2.0, 0.0]))
        Polar(modulus=tensor(2.), axis=tensor([0., 1., 0.]), angle=tensor(1.5708))
    """
    check_quaternion("q", q)
    unit = direction(q, ONE.like(q))
    angle = torch.atan2(length(unit[..., 1:]), unit[..., :1])
    axis = direction(q[..., 1:], _AXIS_I.like(q))
    return Polar(length(q)[..., 0].to(q.dtype), axis.to(q.dtype), angle[..., 0].to(q.dtype))


def exp(q: Tensor) -> Tensor:
    """The exponential of each quaternion.

    For q = w + v, with the real part w and the imaginary part v::

        exp q = e^w (cos |v| + v sin |v| / |v|)

    The value and its derivatives are right at v = 0 too. In general, exp(p + q) equals
    exp(p) exp(q) only for p and q that commute.

    Args:
        q: the quaternions.

    Shape:
        - q and output: ``(*, 4)``

    Example:
        >>> qtorch.exp(torch.tensor([0.0, 0.0, torch.pi / 6, 0.0]))  # cos 30° + j sin 30°
        tensor([0.8660, 0.0000, 0.5000, 0.0000])
    """
    check_quaternion("q", q)
    w, v = _split(widen(q))
    small = squared_length(v) < SERIES_LIMIT
    squared_angle = squared_length(torch.where(small, v, 0))
    angle = length(torch.where(small, 1, v), marked=False)
    cos = torch.where(small, polynomial(squared_angle, _COS), angle.cos())
    sinc = torch.where(small, polynomial(squared_angle, _SIN_OVER_X), angle.sin() / angle)
    root = (w / 2).exp()  # e^w can overflow where a component of the result does not
    return (_join(cos, v * sinc) * root * root).to(q.dtype)


def log(q: Tensor) -> Tensor:
    """The principal logarithm of each quaternion: ln |q| + axis · angle.

    The axis and the angle, which lies in [0, π], are those of :func:`to_polar`. A negative real
    number is given the axis i, so log(−1) is π i, as for complex numbers.

    Args:
        q: the quaternions. The logarithm of 0 is the real number −inf.

    Shape:
        - q and output: ``(*, 4)``

    Example:
        >>> qtorch.log(torch.tensor([1.0, 0.0, 1.0, 0.0]))  # ln √2 + j π/4
        tensor([0.3466, 0.0000, 0.7854, 0.0000])
    """
    check_quaternion("q", q)
    return _join(_log_modulus(q), argument(q, any_sign=True)).to(q.dtype)


def argument(q: Tensor, *, any_sign: bool = False) -> Tensor:
    """axis · angle, the imaginary part of the logarithm. It is smooth across the positive reals.

    It jumps at the negative ones, which only a real part of ``any_sign`` can reach.
    """
    scaled, _ = rescale(q)
    zero = squared_length(scaled) == 0
    w, v = _split(torch.where(zero, ONE.like(scaled), scaled))
    small = (w > 0) & (squared_length(v) < SERIES_LIMIT * w * w)
    tangent = torch.where(small, v, 0) / torch.where(small, w, 1)
    series = tangent * polynomial(squared_length(tangent), _ATAN_OVER_X)
    axis = _axis(torch.where(small, 1, q))
    height = length(torch.where(small, 1, v), marked=False)
    result = kink(torch.where(small, series, axis * torch.atan2(height, w)), scaled, zero)
    return jump(result, v, height == 0, if_used=True) if any_sign else result


def sqrt(q: Tensor) -> Tensor:
    """The principal square root of each quaternion: the r with r r = q and a real part ≥ 0.

    A negative real number has infinitely many such roots. The one on the axis i is chosen, so
    sqrt(−1) is i, as for complex numbers.

    Args:
        q: the quaternions.

    Shape:
        - q and output: ``(*, 4)``

    Example:
        >>> qtorch.sqrt(torch.tensor([-3.0, 0.0, 4.0, 0.0]))  # (1 + 2j)² = −3 + 4j
        tensor([1., 0., 2., 0.])
    """
    check_quaternion("q", q)
    scaled, scale = rescale(q)
    w, v = _split(scaled)
    negative, modulus = w < 0, length(scaled, marked=False)
    # The larger of the result's real and imaginary lengths is free of cancellation.
    larger = ((modulus + torch.where(negative, -w, w)) / 2).sqrt()
    ratio = v / torch.where(modulus == 0, 1, 2 * larger)
    smaller = length(torch.where(negative, ratio, 1), marked=False)
    left = _join(smaller, _axis(torch.where(negative, q, 1)) * larger)
    root = torch.where(negative, left, _join(larger, ratio)) * scale.sqrt()
    return jump(root, v, smaller == 0).to(q.dtype)


def pow(q: Tensor, t: Tensor | float) -> Tensor:
    """Raise each quaternion to a real power: q^t = exp(t log q), with 0⁰ = 1.

    It raises the modulus to the power t and multiplies the angle of :func:`to_polar` by t. At
    q = 0, derivatives that would be infinite, such as the first for t = 0.5, are NaN.

    Args:
        q: the quaternions. As in :func:`log`, a negative real number is given the axis i.
        t: the exponent, as a number or a real tensor. An ``int`` is computed by multiplication.

    Shape:
        - q: ``(*, 4)``; t: ``(*)``. The leading dimensions broadcast.
        - output: ``(*, 4)``

    Example:
        >>> qtorch.pow(torch.tensor([1.0, 1.0, 0.0, 0.0]), 3)  # (1 + i)³ = −2 + 2i
        tensor([-2.,  2.,  0.,  0.])
    """
    check_quaternion("q", q)
    base = widen(q)
    if isinstance(t, int):
        return _integer_power(inv(base) if t < 0 else base, abs(t)).to(q.dtype)
    exponent = real_factor("t", t, "q", base)
    dtype = real_factor("t", t, "q", q).dtype
    base = base.to(torch.promote_types(base.dtype, exponent.dtype))
    zero = (base == 0).all(-1, keepdim=True)
    # Near q = 0, the polar form would lose the higher derivatives of q¹, q² and q³ to cancellation.
    # So multiply those out, with a further factor q⁰ = 1 that carries the derivative in t.
    low = (exponent == 1) | (exponent == 2) | (exponent == 3)
    factors = [torch.where(low & (exponent >= n), base, ONE.like(base)) for n in (1, 2, 3)]
    product = mul(mul(factors[0], factors[1]), factors[2])
    rest = torch.where(zero, 1, torch.where(low, exponent - exponent.detach(), exponent))
    elsewhere = _real_power(torch.where(zero, 1, base), rest)
    elsewhere = torch.where(low, mul(product, torch.where(low, elsewhere, 1)), elsewhere)
    at_zero = torch.where(low, product, _power_of_zero(base, exponent, zero & ~low))
    return torch.where(zero, at_zero, elsewhere).to(dtype)


def real_factor(name: str, value: Tensor | float, other_name: str, other: Tensor) -> Tensor:
    """A number or a real tensor ``(...)`` as ``(..., 1)``, ready to multiply ``other``."""
    if isinstance(value, (int, float)):
        return other.new_full((1,), value)
    if not isinstance(value, Tensor) or value.is_complex():
        check_real(name, value)
    check_broadcast(name, value.shape, other_name, other.shape[:-1])
    # As in torch, a tensor without dimensions does not widen the result.
    dtype = torch.promote_types(other.dtype, value.dtype) if value.ndim else other.dtype
    return value.to(other.device, dtype).unsqueeze(-1)


def _integer_power(q: Tensor, exponent: int) -> Tensor:
    if exponent == 0:
        return q**0 * ONE.like(q)
    if exponent == 1:
        return q.clone()
    even = _integer_power(mul(q, q), exponent // 2)
    return mul(even, q) if exponent % 2 else even


def _real_power(q: Tensor, t: Tensor) -> Tensor:
    # Where the real part is negative, q^t = (−q)^t (cos πt + axis sin πt). For whole t the last
    # factor is exactly ±1, which keeps the derivatives right across the negative reals.
    negative = q[..., :1] < 0
    turns = torch.where(negative, t, 0)
    whole = turns.detach().round()
    sign, rest = 1 - 2 * (whole % 2), math.pi * (turns - whole)
    half_turns = sign * _join(rest.cos(), _axis(torch.where(negative, q, 1)) * rest.sin())
    flipped = torch.where(negative, -q, q)
    power = mul(exp(t * _join(_log_modulus(flipped), argument(flipped))), half_turns)
    if not may_be_differentiated(q):
        return power
    v = q[..., 1:]
    on_cut = (rest != 0) & ~v.any(-1, keepdim=True)
    return jump(power, v.expand(*on_cut.shape[:-1], 3), on_cut)


def _log_modulus(q: Tensor) -> Tensor:
    scaled, scale = rescale(q)
    return squared_length(scaled).log() / 2 + scale.log()


def _power_of_zero(q: Tensor, t: Tensor, where: Tensor) -> Tensor:
    """0^t. Its derivatives of orders below t are zero, and the others NaN unless t is 0."""
    value = torch.where(t < 0, math.inf, (t == 0).to(q.dtype) + 0 * t)
    zeros = nan_beyond((t.detach().ceil() - 1).clamp(min=0), q, where & (t != 0))
    return _join(value + zeros[..., :1], zeros[..., 1:])


def _axis(q: Tensor) -> Tensor:
    return direction(q[..., 1:], _AXIS_I.like(q), marked=False)


def _split(q: Tensor) -> tuple[Tensor, Tensor]:
    return q[..., :1], q[..., 1:]


def _join(w: Tensor, v: Tensor) -> Tensor:
    return torch.cat([w.expand(*v.shape[:-1], 1), v], -1)
