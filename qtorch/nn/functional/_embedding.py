"""The embedding lookup."""

from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_indices
from qtorch._core.compat import sparse_entries
from qtorch.nn.functional._checks import check_shape


def embedding(
    input: Tensor,
    weight: Tensor,
    padding_idx: int | None = None,
    max_norm: float | None = None,
    norm_type: float = 2.0,
    scale_grad_by_freq: bool = False,
    sparse: bool = False,
) -> Tensor:
    """Look up rows of a table of quaternions: the twin of :func:`torch.nn.functional.embedding`.

    Index n gives ``weight[n]``, a vector of ``embedding_dim`` quaternions.

    Args:
        input: the indices, as int32 or int64.
        weight: the table.
        padding_idx: the index of a row that receives no gradient.
        max_norm: if given, each row that is looked up and has a larger norm is first scaled down to
            this norm, in place in ``weight``.
        norm_type: the p of that p-norm, which is taken over all the real components of a row.
        scale_grad_by_freq: whether to divide a row's gradient by its number of uses in ``input``.
        sparse: whether the gradient of ``weight`` is a sparse tensor.

    Shape:
        - input: ``(*)``, with no trailing 4
        - weight: ``(num_embeddings, embedding_dim, 4)``
        - output: ``(*, embedding_dim, 4)``

    Example:
        >>> table = torch.eye(4)[:, None]  # four rows of one quaternion: 1, i, j and k
        >>> qtorch.nn.functional.embedding(torch.tensor([3, 1]), table)
        tensor([[[0., 0., 0., 1.]],
                [[0., 1., 0., 0.]]])
    """
    check_shape("weight", weight, "num_embeddings", "embedding_dim")
    check_indices("input", input)
    if max_norm is not None:  # before flattening, or autograd would see its view modified
        torch.embedding_renorm_(weight.detach().flatten(1), input.contiguous(), max_norm, norm_type)
    table = _SparseFlatten.apply(weight) if sparse else weight.flatten(1)
    rows = torch.nn.functional.embedding(
        input, table, padding_idx, None, norm_type, scale_grad_by_freq, sparse
    )
    return rows.unflatten(-1, weight.shape[1:])


class _SparseFlatten(torch.autograd.Function):
    """``flatten(1)``, whose own backward cannot reshape a sparse gradient."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor) -> Tensor:
        ctx.shape = weight.shape
        return weight.flatten(1)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> Tensor:
        indices, rows = sparse_entries(g)
        values = rows.unflatten(1, ctx.shape[1:])
        return torch.sparse_coo_tensor(indices, values, ctx.shape, check_invariants=False)
