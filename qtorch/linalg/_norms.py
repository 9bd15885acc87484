"""Norms of quaternion vectors and matrices. ``dim`` never counts the trailing 4."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.checks import check_matrix, check_option, check_quaternion, leading_dim
from qtorch._core.numerics import length
from qtorch.linalg._svd import svdvals


def vector_norm(
    x: Tensor, ord: float = 2, dim: int | Sequence[int] | None = None, keepdim: bool = False
) -> Tensor:
    """The ``ord``-norm of the moduli of ``x``, over ``dim`` or else over all leading dimensions.

    >>> qtorch.linalg.vector_norm(torch.ones(3, 4), ord=1)
    tensor(6.)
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
    else:
        norm = _power_norm(length(rows).squeeze(-1), ord)
    if keepdim:
        norm = norm.reshape([1 if index in dims else x.shape[index] for index in range(count)])
    return norm.to(x.dtype)


def _power_norm(moduli: Tensor, ord: float) -> Tensor:
    """The norm over the last dimension, in units of its leading term so that no power overflows."""
    if ord in (0, 1, math.inf, -math.inf):
        return torch.linalg.vector_norm(moduli, ord, -1)
    sizes = moduli.detach()
    unit = sizes.amin(-1, keepdim=True) if ord < 0 else sizes.amax(-1, keepdim=True)
    unit = torch.where((unit > 0) & unit.isfinite(), unit, 1)
    return torch.linalg.vector_norm(moduli / unit, ord, -1) * unit.squeeze(-1)


def matrix_norm(a: Tensor, ord: float | str = "fro", *, keepdim: bool = False) -> Tensor:
    """A norm of matrices ``(..., m, n, 4)``, with :func:`torch.linalg.matrix_norm`'s orders.

    They are ``"fro"``, ``"nuc"``, ±1, ±2 and ±inf.
    """
    check_matrix("a", a)
    check_option("ord", ord, ("fro", "nuc", 1, -1, 2, -2, math.inf, -math.inf))
    if ord == "fro" or a.shape[-3] == 0 or a.shape[-2] == 0:
        norm = vector_norm(a, 2, (-2, -1))
    elif ord == "nuc":
        norm = svdvals(a).sum(-1)
    elif ord in (2, -2):
        norm = svdvals(a)[..., 0 if ord == 2 else -1]
    else:
        norm = torch.linalg.matrix_norm(length(a).squeeze(-1), ord).to(a.dtype)
    return norm[..., None, None] if keepdim else norm
