"""A real sparse matrix times quaternion features."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.checks import check_alike, check_count, check_option, check_quaternion, check_real
from qtorch._core.dispatch import autocast
from qtorch._core.numerics import widen
from qtorch._ops.sparse import Pattern, sparse_product
from qtorch._ops.sparse_layouts import is_dense, take_apart

_LAYOUTS = (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc, torch.strided)


def sparse_mm(matrix: Tensor | tuple[Tensor, Tensor, Sequence[int]], q: Tensor) -> Tensor:
    """Multiply a real sparse matrix by quaternion features: y[i] = Σⱼ matrix[i, j] q[j].

    In a graph network, it sums the features of each node's neighbours. It is differentiable in
    ``q`` and in the stored values, at a cost in proportion to their number. Half types accumulate
    in float32, unless the matrix is dense.

    Args:
        matrix: a tensor with the dtype of ``q``, which is dense or in coordinate (COO), compressed
            row (CSR) or compressed column (CSC) layout. Or the tuple ``(indices, values, (m, n))``
            that :func:`torch.sparse_coo_tensor` takes, whose entries may be unsorted or repeated.
            Prefer the tuple for learned values and under ``torch.compile``, because torch's sparse
            tensors break a compiled graph, have no forward mode, and lose the second derivatives of
            the values that they were constructed from, so asking for those raises.
        q: the features that belong to each of the matrix's n columns.

    Shape:
        - matrix: ``(m, n)``, or indices ``(2, entries)`` and values ``(entries,)``
        - q: ``(n, *, 4)``
        - output: ``(m, *, 4)``

    Example:
        >>> edges, weights = torch.tensor([[0, 0, 1], [1, 2, 0]]), torch.tensor([1.0, 2.0, 3.0])
        >>> features = torch.eye(3, 4)  # the three nodes hold 1, i and j
        >>> qtorch.linalg.sparse_mm((edges, weights, (2, 3)), features)  # i + 2j, and 3
        tensor([[0., 1., 2., 0.],
                [3., 0., 0., 0.]])
    """
    check_quaternion("q", q)
    pattern: Pattern | None = None
    if isinstance(matrix, tuple):
        pattern, values = _from_tuple(matrix)
    else:
        _check_tensor(matrix)
        pattern, values = (None, matrix) if is_dense(matrix) else take_apart(matrix)
    m, n = values.shape if pattern is None else (pattern.m, pattern.n)
    if q.ndim < 2 or q.shape[0] != n:
        raise ValueError(
            f"q must have shape ({n}, *, 4), as matrix has {n} columns, got {tuple(q.shape)}"
        )
    values, x = autocast(values), autocast(q).reshape(n, math.prod(q.shape[1:]))
    check_alike("matrix", values, "q", x)
    product = values @ x if pattern is None else sparse_product(pattern, widen(values), widen(x))
    return product.to(x.dtype).reshape(m, *q.shape[1:])


def _check_tensor(matrix: Tensor) -> None:
    check_real("matrix", matrix)
    check_option("the layout of matrix", matrix.layout, _LAYOUTS)
    if matrix.ndim != 2:
        raise ValueError(f"matrix must be real, of shape (m, n), got {tuple(matrix.shape)}")
    if matrix.is_sparse and matrix.dense_dim():
        raise ValueError(f"matrix must be sparse in both dimensions, got {matrix.sparse_dim()}")


def _from_tuple(matrix: tuple[Tensor, Tensor, Sequence[int]]) -> tuple[Pattern, Tensor]:
    if len(matrix) != 3 or not isinstance(matrix[2], (tuple, list)) or len(matrix[2]) != 2:
        kinds = ", ".join(type(part).__name__ for part in matrix)
        raise ValueError(f"matrix must be a tensor or (indices, values, (m, n)), got ({kinds})")
    indices, values, (m, n) = matrix
    check_real("the values of matrix", values)
    check_count("the rows of matrix", m)
    check_count("the columns of matrix", n)
    if not isinstance(indices, Tensor) or indices.dtype not in (torch.int32, torch.int64):
        kind = indices.dtype if isinstance(indices, Tensor) else type(indices).__name__
        raise TypeError(f"the indices of matrix must be a tensor of int32 or int64, got {kind}")
    if values.ndim != 1 or indices.shape != (2, values.shape[0]):
        raise ValueError(
            "matrix must have indices (2, entries) and values (entries,), "
            f"got {tuple(indices.shape)} and {tuple(values.shape)}"
        )
    if indices.device != values.device:
        raise ValueError(
            f"the indices of matrix must be on the device of its values, {values.device}, "
            f"got {indices.device}"
        )
    return Pattern(torch.sparse_coo, indices[0], indices[1], m, n), values
