"""Real matrix products, by oneDNN on processors where it beats the MKL behind ``torch.mm``."""

from typing import Any

import torch
from torch import Tensor

from qtorch._core.compat import any_autocast_enabled, onednn_linear
from qtorch._core.dispatch import in_forward_mode, is_plain, tracks_derivatives
from qtorch._ops.costs import costs_for

# oneDNN adds terms in long runs, so its error on longer sums grows to twice MKL's.
_MOST_TERMS = 1024


def takes_onednn(rows: Tensor, matrix: Tensor) -> bool:
    """Whether ``rows @ matrix.T`` goes to oneDNN, which would copy rows that are not contiguous."""
    return (
        rows.is_cpu
        and is_plain(rows, matrix)
        and rows.numel() * matrix.shape[0] >= costs_for(rows).fewest_onednn
        and matrix.shape[1] <= _MOST_TERMS
        and onednn_linear is not None
        and rows.dtype == matrix.dtype == torch.float32
        and rows.is_contiguous()
        and bool(torch.backends.mkldnn.enabled)
        and not (in_forward_mode() or any_autocast_enabled())
        # It reads memory as it lies, and autograd's zeros have none.
        and all(t.data_ptr() and not t.is_neg() for t in (rows, matrix))
    )


def real_product(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows @ matrix.T``, of two matrices."""
    if not takes_onednn(rows, matrix):
        return rows.mm(matrix.t())
    if tracks_derivatives(rows, matrix):
        return _ByOneDNN.apply(rows, matrix)
    return onednn_linear(rows, matrix)


class _ByOneDNN(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, matrix: Tensor) -> Tensor:
        needs = ctx.needs_input_grad
        ctx.save_for_backward(rows if needs[1] else None, matrix if needs[0] else None)
        return onednn_linear(rows, matrix)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, Tensor | None]:
        rows, matrix = ctx.saved_tensors
        return (
            None if matrix is None else real_product(g, matrix.t()),
            None if rows is None else g.t().mm(rows),
        )
