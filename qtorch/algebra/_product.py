"""The Hamilton product, elementwise and cumulative, and the conjugate."""

import torch
from torch import Tensor

from qtorch._core.checks import check_broadcast, check_quaternion, leading_dim
from qtorch._core.constant import CONJUGATE
from qtorch._core.numerics import widen, widen_dtype
from qtorch._ops.hamilton import multiply
from qtorch._ops.scan import running_products


def conj(q: Tensor) -> Tensor:
    """The conjugate of each quaternion: q* = w − x i − y j − z k.

    It reverses products, (p q)* = q* p*, and for a unit quaternion it is the inverse.

    Args:
        q: the quaternions.

    Shape:
        - q and output: ``(*, 4)``

    Example:
        >>> qtorch.conj(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor([ 1., -2., -3., -4.])
    """
    check_quaternion("q", q)
    return q * CONJUGATE.like(q)


def mul(p: Tensor, q: Tensor) -> Tensor:
    """Multiply quaternions elementwise, by the Hamilton product p q.

    The product follows from i² = j² = k² = i j k = −1. For real parts a and b, and imaginary parts
    u and v, with the dot product · and the cross product ×::

        (a + u)(b + v) = (a b − u · v) + (a v + b u + u × v)

    The order of the factors matters. Leading dimensions broadcast and dtypes promote, as in
    :func:`torch.mul`. Note that ``p * q`` is a different thing: it multiplies real components.

    Args:
        p: the left factors.
        q: the right factors.

    Shape:
        - p, q and output: ``(*, 4)``

    Example:
        >>> one, i, j, k = torch.eye(4)
        >>> qtorch.mul(i, j)
        tensor([0., 0., 0., 1.])
        >>> torch.equal(qtorch.mul(j, i), -k)
        True
    """
    check_quaternion("p", p)
    check_quaternion("q", q)
    check_broadcast("p", p.shape[:-1], "q", q.shape[:-1])
    dtype = torch.promote_types(p.dtype, q.dtype)
    wide = widen_dtype(dtype)
    return multiply(p.to(wide), q.to(wide)).to(dtype)


def cumprod(q: Tensor, dim: int) -> Tensor:
    """The running Hamilton products q₀, q₀ q₁, q₀ q₁ q₂, ... along a dimension.

    Each new factor goes on the right. That is the order in which a gyroscope's steps compose, since
    they are measured in the body's frame.

    For n factors, a parallel scan takes 2n products in 2 log₂ n rounds. It also forms products of
    inner runs, such as q₂ q₃, so those must not overflow either. Half types accumulate in float32.

    Args:
        q: quaternions of any modulus. Derivatives are right even where some are zero.
        dim: the dimension to run along, not counting the trailing 4.

    Shape:
        - q and output: ``(*, 4)``

    Example:
        >>> one, i, j, k = torch.eye(4)
        >>> qtorch.cumprod(torch.stack([i, j, k]), 0)  # i, then i j = k, then i j k = −1
        tensor([[ 0.,  1.,  0.,  0.],
                [ 0.,  0.,  0.,  1.],
                [-1.,  0.,  0.,  0.]])
    """
    check_quaternion("q", q)
    dim = leading_dim("dim", dim, q.ndim - 1)
    return running_products(widen(q).movedim(dim, 0)).movedim(0, dim).contiguous().to(q.dtype)
