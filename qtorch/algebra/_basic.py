"""Parts, modulus, inverse and involutions. Quaternions are ``(..., 4)``, ordered w, x, y, z."""

import torch
from torch import Tensor

from qtorch._core.checks import check_broadcast, check_option, check_quaternion, check_trailing
from qtorch._core.constant import INVOLUTIONS
from qtorch._core.numerics import direction, length, rescale, squared_length
from qtorch._core.table import UNITS
from qtorch.algebra._product import conj, mul


def real(q: Tensor, keepdim: bool = False) -> Tensor:
    """The real part w of each quaternion w + x i + y j + z k, as a view.

    Args:
        q: the quaternions.
        keepdim: whether to keep a last dimension of 1, so that the result broadcasts with ``q``.

    Shape:
        - q: ``(*, 4)``
        - output: ``(*)``, or ``(*, 1)`` with ``keepdim``

    Example:
        >>> qtorch.real(torch.tensor([[1.0, 2.0, 3.0, 4.0], [5.0, 6.0, 7.0, 8.0]]))
        tensor([1., 5.])
    """
    check_quaternion("q", q)
    return q[..., :1] if keepdim else q[..., 0]


def imag(q: Tensor) -> Tensor:
    """The imaginary part (x, y, z) of each quaternion w + x i + y j + z k, as a view.

    Args:
        q: the quaternions.

    Shape:
        - q: ``(*, 4)``
        - output: ``(*, 3)``

    Example:
        >>> qtorch.imag(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor([2., 3., 4.])
    """
    check_quaternion("q", q)
    return q[..., 1:]


def pure(v: Tensor) -> Tensor:
    """Turn 3-D vectors (x, y, z) into the pure quaternions x i + y j + z k, whose real part is 0.

    :func:`imag` gives the vectors back.

    Args:
        v: the vectors, such as an accelerometer's readings.

    Shape:
        - v: ``(*, 3)``
        - output: ``(*, 4)``

    Example:
        >>> qtorch.pure(torch.tensor([1.0, 2.0, 3.0]))
        tensor([0., 1., 2., 3.])
    """
    check_trailing("v", v, 3)
    return torch.nn.functional.pad(v, (1, 0))


def abs(q: Tensor, keepdim: bool = False) -> Tensor:
    """The modulus, or length, of each quaternion: |q| = √(w² + x² + y² + z²).

    It is accurate even where |q|² would overflow or underflow. At 0 it has a kink: the first
    derivative is 0, and higher ones are NaN. ``q.square().sum(-1)`` is smooth there.

    Args:
        q: the quaternions.
        keepdim: whether to keep a last dimension of 1, so that the result broadcasts with ``q``.

    Shape:
        - q: ``(*, 4)``
        - output: ``(*)``, or ``(*, 1)`` with ``keepdim``

    Example:
        >>> q = torch.tensor([1.0, 2.0, 2.0, 4.0])
        >>> qtorch.abs(q), qtorch.abs(1e30 * q)
        (tensor(5.), tensor(5.0000e+30))
    """
    check_quaternion("q", q)
    modulus = length(q).to(q.dtype)
    return modulus if keepdim else modulus.squeeze(-1)


def inv(q: Tensor) -> Tensor:
    """The inverse of each quaternion: q⁻¹ = q* / |q|², where q* is the conjugate.

    It satisfies q q⁻¹ = q⁻¹ q = 1. For the inverse of a matrix, see :func:`qtorch.linalg.inv`.

    Args:
        q: the quaternions. The inverse of 0 is NaN.

    Shape:
        - q and output: ``(*, 4)``

    Example:
        >>> q = torch.tensor([1.0, 1.0, 1.0, 1.0])
        >>> qtorch.inv(q)
        tensor([ 0.2500, -0.2500, -0.2500, -0.2500])
        >>> qtorch.mul(q, qtorch.inv(q))
        tensor([1., 0., 0., 0.])
    """
    check_quaternion("q", q)
    scaled, scale = rescale(q)
    return (conj(scaled) / squared_length(scaled) / scale).to(q.dtype)


def normalize(q: Tensor) -> Tensor:
    """Scale each quaternion to a modulus of 1: q / |q|.

    Args:
        q: the quaternions. Zero stays zero. There the first derivative is 0, and higher ones NaN.

    Shape:
        - q and output: ``(*, 4)``

    Example:
        >>> qtorch.normalize(torch.tensor([[3.0, 0.0, 4.0, 0.0], [0.0, 0.0, 0.0, 0.0]]))
        tensor([[0.6000, 0.0000, 0.8000, 0.0000],
                [0.0000, 0.0000, 0.0000, 0.0000]])
    """
    check_quaternion("q", q)
    return direction(q, 0.0).to(q.dtype)


def involution(q: Tensor, mu: str | Tensor) -> Tensor:
    """Rotate the imaginary part of each quaternion by another quaternion: q^μ = μ q μ⁻¹.

    The real part and the modulus stay the same. For μ = i, j or k the rotation is a half turn about
    that axis, so it negates the other two imaginary components and is its own inverse, which is
    why it is called an involution. Widely linear models and :mod:`qtorch.calculus` use these three.

    Args:
        q: the quaternions.
        mu: μ, as ``"1"``, ``"i"``, ``"j"`` or ``"k"``, or as non-zero quaternions of any scale.

    Shape:
        - q, and mu if it is a tensor: ``(*, 4)``, with leading dimensions that broadcast
        - output: ``(*, 4)``

    Example:
        >>> q = torch.tensor([1.0, 2.0, 3.0, 4.0])
        >>> qtorch.involution(q, "j")
        tensor([ 1., -2.,  3., -4.])
        >>> qtorch.involution(q, torch.ones(4))  # a third of a turn, which takes i to j to k to i
        tensor([1., 4., 2., 3.])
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
