"""Taking torch's sparse tensors apart, so that their values keep every derivative."""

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
            _keep_higher_derivatives(matrix, values)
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


def _keep_higher_derivatives(matrix: Tensor, values: Tensor) -> None:
    """Work around torch's sparse constructors, whose gradient of the values has no derivative.

    That of ``sparse_coo_tensor`` is detached, so a Hessian would be silently wrong. A backward pass
    that records a graph therefore swaps it, at each constructor upstream, for an attached equal.
    """
    source = matrix.grad_fn

    def before_backward(_: Tensor) -> None:
        waiting, seen = [source] if torch.is_grad_enabled() else [], set()
        while waiting:
            node = waiting.pop()
            if node is None or node in seen:
                continue
            seen.add(node)
            if node.name().startswith(_CONSTRUCTORS):
                _reattach_once(node)
            else:
                waiting += [earlier for earlier, _ in node.next_functions]

    values.register_hook(before_backward)


def _reattach_once(constructor: Node) -> None:
    def reattach(results: Any, grads: Any) -> tuple[Tensor] | None:
        handle.remove()
        (grad,) = grads
        if results[0] is None or not grad.requires_grad:
            return None
        dense = grad.layout == torch.strided
        grad = grad if dense else grad.to_sparse_coo().coalesce()
        entries = grad if dense else grad.values()
        # The node only selects entries. Given their numbers, it tells which, or 0 for none.
        probe = torch.arange(entries.numel(), dtype=torch.float64, device=grad.device) + 1
        probe = probe.view(entries.shape)
        if not dense:
            probe = torch.sparse_coo_tensor(
                grad.indices(), probe, grad.shape, is_coalesced=True, check_invariants=False
            )
        selected = constructor(probe).long()  # type: ignore[operator]
        return (torch.nn.functional.pad(entries.flatten(), (1, 0))[selected],)

    handle = constructor.register_hook(reattach)
