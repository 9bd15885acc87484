"""The elementwise Hamilton product and the conjugate."""

import torch
from torch import Tensor

from qtorch._core.checks import check_broadcast, check_quaternion
from qtorch._core.constant import CONJUGATE
from qtorch._core.numerics import widen_dtype
from qtorch._ops.hamilton import multiply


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
