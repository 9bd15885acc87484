"""The Hamilton product, elementwise and cumulative, and the conjugate."""

import torch
from torch import Tensor

from qtorch._core.checks import check_broadcast, check_quaternion, leading_dim
from qtorch._core.constant import CONJUGATE
from qtorch._core.numerics import widen, widen_dtype
from qtorch._ops.hamilton import multiply
from qtorch._ops.scan import running_products


def conj(q: Tensor) -> Tensor:
    """The conjugate q* = (w, −x, −y, −z), of shape ``(..., 4)``.

    >>> qtorch.conj(torch.tensor([1.0, 2.0, 3.0, 4.0]))
    tensor([ 1., -2., -3., -4.])
    """
    check_quaternion("q", q)
    return q * CONJUGATE.like(q)


def mul(p: Tensor, q: Tensor) -> Tensor:
    """The Hamilton product p q of ``(..., 4)`` tensors, ordered w, x, y, z.

    Leading dimensions broadcast and dtypes promote, as in :func:`torch.mul`.

    >>> one, i, j, k = torch.eye(4)
    >>> qtorch.mul(i, j)
    tensor([0., 0., 0., 1.])
    """
    check_quaternion("p", p)
    check_quaternion("q", q)
    check_broadcast("p", p.shape[:-1], "q", q.shape[:-1])
    dtype = torch.promote_types(p.dtype, q.dtype)
    wide = widen_dtype(dtype)
    return multiply(p.to(wide), q.to(wide)).to(dtype)


def cumprod(q: Tensor, dim: int) -> Tensor:
    """The running products q₀, q₀ q₁, q₀ q₁ q₂, ..., each new factor on the right.

    That is the order in which a gyroscope's steps compose, as they are measured in the body's
    frame. It takes 2n products in 2 log₂ n rounds, and half types accumulate in float32.
    Products of inner runs, such as q₂ q₃, are formed too, and must not overflow either.

    Args:
        q: any quaternions. Derivatives are right at zeros too.
        dim: the dimension to run along, not counting the trailing 4.

    Shape:
        - q and output: ``(*, 4)``

    >>> one, i, j, k = torch.eye(4)
    >>> qtorch.cumprod(torch.stack([i, j, k]), 0)
    tensor([[ 0.,  1.,  0.,  0.],
            [ 0.,  0.,  0.,  1.],
            [-1.,  0.,  0.,  0.]])
    """
    check_quaternion("q", q)
    dim = leading_dim("dim", dim, q.ndim - 1)
    return running_products(widen(q).movedim(dim, 0)).movedim(0, dim).contiguous().to(q.dtype)
