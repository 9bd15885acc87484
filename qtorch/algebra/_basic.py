"""Parts, modulus, inverse and involutions. Quaternions are ``(..., 4)``, ordered w, x, y, z."""

import torch
from torch import Tensor

from qtorch._core.checks import check_broadcast, check_option, check_quaternion, check_trailing
from qtorch._core.constant import INVOLUTIONS
from qtorch._core.numerics import direction, length, rescale, squared_length
from qtorch._core.table import UNITS
from qtorch.algebra._product import conj, mul


def real(q: Tensor, keepdim: bool = False) -> Tensor:
    """The real part w, as a view of shape ``(...)``, or ``(..., 1)`` with ``keepdim``."""
    check_quaternion("q", q)
    return q[..., :1] if keepdim else q[..., 0]


def imag(q: Tensor) -> Tensor:
    """The imaginary part (x, y, z), as a view of shape ``(..., 3)``."""
    check_quaternion("q", q)
    return q[..., 1:]


def pure(v: Tensor) -> Tensor:
    """The quaternions (0, x, y, z) of vectors ``(..., 3)``.

    >>> qtorch.pure(torch.tensor([1.0, 2.0, 3.0]))
    tensor([0., 1., 2., 3.])
    """
    check_trailing("v", v, 3)
    return torch.nn.functional.pad(v, (1, 0))


def abs(q: Tensor, keepdim: bool = False) -> Tensor:
    """The modulus |q|, of shape ``(...)``, or ``(..., 1)`` with ``keepdim``.

    It is right where |q|² would overflow or underflow. Its derivatives at 0 are 0.

    >>> qtorch.abs(torch.tensor([1.0, 2.0, 2.0, 4.0]))
    tensor(5.)
    """
    check_quaternion("q", q)
    modulus = length(q).to(q.dtype)
    return modulus if keepdim else modulus.squeeze(-1)


def inv(q: Tensor) -> Tensor:
    """The inverse q* / |q|² of each quaternion. That of 0 is NaN.

    >>> qtorch.inv(torch.tensor([1.0, 1.0, 1.0, 1.0]))
    tensor([ 0.2500, -0.2500, -0.2500, -0.2500])
    """
    check_quaternion("q", q)
    scaled, scale = rescale(q)
    return (conj(scaled) / squared_length(scaled) / scale).to(q.dtype)


def normalize(q: Tensor) -> Tensor:
    """The unit quaternions q / |q|. Zero stays zero, with derivatives of zero."""
    check_quaternion("q", q)
    return direction(q, 0.0).to(q.dtype)


def involution(q: Tensor, mu: str | Tensor) -> Tensor:
    """The rotation q^μ = μ q μ⁻¹.

    Args:
        q: quaternions ``(..., 4)``.
        mu: ``"1"``, ``"i"``, ``"j"`` or ``"k"``, which only flip signs, or non-zero quaternions
            that broadcast with ``q``.

    >>> qtorch.involution(torch.tensor([1.0, 2.0, 3.0, 4.0]), "j")
    tensor([ 1., -2.,  3., -4.])
    """
    check_quaternion("q", q)
    if not isinstance(mu, Tensor):
        check_option("mu", mu, UNITS)
        return q * INVOLUTIONS.like(q)[UNITS.index(mu)]
    check_quaternion("mu", mu)
    check_broadcast("q", q.shape[:-1], "mu", mu.shape[:-1])
    dtype = torch.promote_types(q.dtype, mu.dtype)
    scaled, _ = rescale(mu.to(dtype))
    return mul(mul(scaled, q), conj(scaled) / squared_length(scaled)).to(dtype)
