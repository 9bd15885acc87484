"""Taking torch's sparse tensors apart, so that their values' derivatives are right or refused."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.compiler import is_compiling
from torch.func import debug_unwrap

from qtorch._core.compat import in_func_transform, outside_transforms, sparse_entries
from qtorch._core.dispatch import is_traced
from qtorch._ops.sparse import Pattern

_CONSTRUCTORS = ("SparseCooTensorWithDimsAndTensorsBackward", "SparseCompressedTensorBackward")


def take_apart(matrix: Tensor) -> tuple[Pattern, Tensor]:
    """The pattern and the values of a COO, CSR or CSC matrix.

    The values are never a differentiable view of it, on which ``torch.compile`` would fail.
    """
    parts = _coordinate_parts if matrix.is_sparse else _compressed_parts
    # torch.func cannot wrap the compressed layouts, nor in torch 2.9 COO.
    if in_func_transform() and not (matrix.is_sparse and _is_transformed(matrix)):
        return outside_transforms(lambda _: parts(matrix), matrix)
    return parts(matrix)


def is_dense(matrix: Tensor) -> bool:
    """Inside torch 2.9's ``torch.func``, a sparse matrix claims to be, and loses derivatives."""
    if matrix.layout != torch.strided:
        return False
    if in_func_transform() and not is_compiling() and debug_unwrap(matrix).is_sparse:
        raise NotImplementedError(
            f"torch {torch.__version__} cannot transform a sparse tensor: give the matrix as "
            "(indices, values, shape)"
        )
    return True


def _is_transformed(matrix: Tensor) -> bool:
    return is_compiling() or debug_unwrap(matrix) is not matrix


def _coordinate_parts(matrix: Tensor) -> tuple[Pattern, Tensor]:
    if matrix.requires_grad or is_traced():
        matrix = matrix.coalesce()
        indices, values = matrix.indices(), matrix.values().clone()
        if values.requires_grad:
            values.register_hook(partial(_refuse_higher_derivatives, matrix.grad_fn))
    else:
        indices, values = sparse_entries(matrix)
    return Pattern(torch.sparse_coo, indices[0], indices[1], *matrix.shape), values


def _compressed_parts(matrix: Tensor) -> tuple[Pattern, Tensor]:
    if matrix.layout == torch.sparse_csr:
        rows, columns = matrix.crow_indices(), matrix.col_indices()
    else:
        rows, columns = matrix.row_indices(), matrix.ccol_indices()
    pattern = Pattern(matrix.layout, rows, columns, *matrix.shape)
    if not (matrix.requires_grad and torch.is_grad_enabled()):
        return pattern, matrix.values().detach()
    # In these layouts, the second derivative of values() is silently zero.
    if matrix.layout == torch.sparse_csc:
        return _coordinate_parts(_CscToCoo.apply(matrix))
    coordinates, values = _coordinate_parts(matrix.to_sparse_coo())
    return pattern if values.shape == columns.shape else coordinates, values


class _CscToCoo(torch.autograd.Function):
    """Its gradient stays in COO, as torch can neither add nor accumulate gradients in CSC."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        return matrix.to_sparse_coo()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> Tensor:
        return g


def _refuse_higher_derivatives(source: Node | None, grad: Tensor) -> None:
    """torch's sparse constructors detach their values' gradient, so a Hessian would be wrong."""
    if _is_differentiable(grad) and _follows_a_constructor(source):
        raise NotImplementedError(
            "torch's sparse constructors lose the second derivatives of their values: give "
            "sparse_mm the matrix as (indices, values, shape)"
        )


def _is_differentiable(grad: Tensor) -> bool:
    """``torch.func.grad`` always records its own level, so there only an outer one counts."""
    if debug_unwrap(grad) is grad:
        return grad.requires_grad
    while (outer := debug_unwrap(grad, recurse=False)) is not grad:
        if outer.requires_grad:
            return True
        grad = outer
    return False


def _follows_a_constructor(source: Node | None) -> bool:
    waiting, seen = [source], set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            if node.name().startswith(_CONSTRUCTORS):
                return True
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return False
