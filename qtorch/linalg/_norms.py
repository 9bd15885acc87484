"""Norms of quaternion vectors and matrices. ``dim`` never counts the trailing 4."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.checks import check_matrix, check_option, check_quaternion, leading_dim
from qtorch._core.kinks import kink, may_be_differentiated, nan_beyond
from qtorch._core.numerics import length, widen
from qtorch.linalg._polar import nuclear_norm
from qtorch.linalg._svd import singular_value


def vector_norm(
    x: Tensor, ord: float = 2, dim: int | Sequence[int] | None = None, keepdim: bool = False
) -> Tensor:
    """The norm of quaternion vectors: the twin of :func:`torch.linalg.vector_norm`.

    It is the norm of the entries' moduli, (Σ |xₙ|^p)^(1/p) for the order p. It is accurate even
    where those powers would overflow or underflow. The norm of no entries is 0.

    Args:
        x: the quaternions.
        ord: the order p. ``inf`` gives the largest modulus, ``-inf`` the smallest, and 0 the number
            of non-zero quaternions.
        dim: the dimension or dimensions to reduce, not counting the trailing 4. By default, all.
        keepdim: whether to keep those dimensions, with a size of 1. The trailing 4 is never kept.

    Shape:
        - x: ``(*, 4)``
        - output: ``(*)`` without ``dim``, or with ones there if ``keepdim`` is set

    Example:
        >>> x = torch.tensor([[1.0, 2.0, 2.0, 0.0], [2.0, 2.0, 2.0, 2.0]])  # moduli of 3 and 4
        >>> qtorch.linalg.vector_norm(x), qtorch.linalg.vector_norm(x, ord=1)
        (tensor(5.), tensor(7.))
    """
    check_quaternion("x", x)
    count = x.ndim - 1
    chosen = range(count) if dim is None else [dim] if isinstance(dim, int) else dim
    dims = [leading_dim("dim", index, count) for index in chosen]
    kept = [index for index in range(count) if index not in dims]
    rows = x.permute(*kept, *dims, count).unsqueeze(len(kept)).flatten(len(kept), -2)
    if rows.shape[-2] == 0:
        norm = rows.sum((-2, -1))
    elif ord == 2:
        norm = length(rows.flatten(-2)).squeeze(-1)
    elif ord in (math.inf, -math.inf):
        norm = _extreme_sum(rows.unsqueeze(-2), largest=ord > 0)
    else:
        norm = _power_norm(widen(rows), ord)
    if keepdim:
        norm = norm.reshape([1 if index in dims else x.shape[index] for index in range(count)])
    return norm.to(x.dtype)


def _power_norm(rows: Tensor, ord: float) -> Tensor:
    """The norm of ``(..., n, 4)``, in units of its leading term so that no power overflows."""
    moduli = length(rows, marked=ord != 0 and ord < 2).squeeze(-1)
    if ord in (0, 1):
        return torch.linalg.vector_norm(moduli, ord, -1)
    sizes = moduli.detach()
    unit = sizes.amin(-1, keepdim=True) if ord < 0 else sizes.amax(-1, keepdim=True)
    unit = torch.where((unit > 0) & unit.isfinite(), unit, 1)
    norm = torch.linalg.vector_norm(moduli / unit, ord, -1, keepdim=True) * unit
    if ord > 2 and may_be_differentiated(rows):  # |q|^p has derivatives at 0 of orders below p
        beyond = nan_beyond(math.ceil(ord) - 1, (rows - rows.detach()).sum(-1), sizes == 0)
        norm = kink(norm + beyond.sum(-1, keepdim=True), rows.flatten(-2), norm == 0)
    return norm.squeeze(-1)


def _extreme_sum(a: Tensor, largest: bool) -> Tensor:
    """The largest or the least sum of the moduli in a row of ``(..., m, n, 4)``."""
    extreme = torch.amax if largest else torch.amin
    moduli = length(a, marked=False)
    sums = moduli.sum(-2)
    if may_be_differentiated(a):
        excess = sums - extreme(sums, -2, keepdim=True)
        chosen = excess == 0
        sums = kink(moduli, widen(a), chosen.unsqueeze(-1) & (moduli == 0)).sum(-2)
        sums = kink(sums, excess, chosen & (chosen.sum(-2, keepdim=True) > 1))
    return extreme(sums, (-2, -1))


def matrix_norm(a: Tensor, ord: float | str = "fro", *, keepdim: bool = False) -> Tensor:
    """The norm of quaternion matrices: the twin of :func:`torch.linalg.matrix_norm`.

    There is no ``dim`` argument: the matrix is always the two dimensions before the trailing 4.

    Args:
        a: the matrices. The orders ``"nuc"``, 2 and −2 need float32 or float64.
        ord: ``"fro"`` for the square root of the sum of squared moduli, or ``"nuc"`` for the sum of
            the singular values. 2 gives the largest singular value, 1 the largest sum of moduli
            in a column, and ``inf`` the largest in a row. Their negatives give the smallest.
        keepdim: whether to keep the rows and the columns as dimensions of size 1.

    Shape:
        - a: ``(*, m, n, 4)``
        - output: ``(*)``, or ``(*, 1, 1)`` with ``keepdim``

    Example:
        >>> a = torch.ones(2, 2, 4)  # four entries of modulus 2
        >>> qtorch.linalg.matrix_norm(a)
        tensor(4.)
        >>> qtorch.linalg.matrix_norm(a[:1], 1), qtorch.linalg.matrix_norm(a[:1], torch.inf)
        (tensor(2.), tensor(4.))
    """
    check_matrix("a", a)
    check_option("ord", ord, ("fro", "nuc", 1, -1, 2, -2, math.inf, -math.inf))
    if ord == "fro" or a.shape[-3] == 0 or a.shape[-2] == 0:
        norm = vector_norm(a, 2, (-2, -1))
    elif ord == "nuc":
        norm = nuclear_norm(a)
    elif ord in (2, -2):
        norm = singular_value(a, 0 if ord == 2 else -1)
    else:
        rows = a.transpose(-3, -2) if ord in (1, -1) else a
        norm = _extreme_sum(rows, largest=ord in (1, math.inf)).to(a.dtype)
    return norm[..., None, None] if keepdim else norm
