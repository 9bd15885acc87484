"""The embedding layer."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_count, leading_dim
from qtorch._core.layer import QuaternionLayer
from qtorch.nn import functional
from qtorch.nn._base import Device, parameter
from qtorch.nn.functional._checks import check_shape


class QEmbedding(QuaternionLayer):
    """A table of learned vectors of quaternions: the twin of :class:`torch.nn.Embedding`.

    An index n gives the row weight[n]. The components start as standard normal draws. The other
    arguments are torch's, but its ``_weight`` and ``_freeze`` are not taken: use
    :meth:`from_pretrained`.

    Args:
        num_embeddings: the number of rows.
        embedding_dim: the number of quaternions in a row.
        padding_idx: a row that starts at zero and gets no gradient.
        max_norm: a bound on the norm of a row, taken over all its real components. A longer row is
            rescaled in place when it is looked up.

    Shape:
        - input: ``(*)``, of int32 or int64 indices
        - output: ``(*, embedding_dim, 4)``
        - ``weight``: ``(num_embeddings, embedding_dim, 4)``

    Example:
        >>> table = qtorch.nn.QEmbedding(10, 3, padding_idx=0, max_norm=1.0)
        >>> rows = table(torch.tensor([7, 0])).detach()
        >>> rows.shape
        torch.Size([2, 3, 4])
        >>> rows.flatten(1).norm(dim=1).round(decimals=3)
        tensor([1., 0.])
    """

    non_matrix_parameters = ("weight",)

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        padding_idx: int | None = None,
        max_norm: float | None = None,
        norm_type: float = 2.0,
        scale_grad_by_freq: bool = False,
        sparse: bool = False,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_count("num_embeddings", num_embeddings)
        check_count("embedding_dim", embedding_dim)
        self.num_embeddings, self.embedding_dim = num_embeddings, embedding_dim
        self.padding_idx = (
            None if padding_idx is None else leading_dim("padding_idx", padding_idx, num_embeddings)
        )
        self.max_norm, self.norm_type = max_norm, norm_type
        self.scale_grad_by_freq, self.sparse = scale_grad_by_freq, sparse
        self.weight = parameter(num_embeddings, embedding_dim, 4, device=device, dtype=dtype)
        self.reset_parameters()

    @classmethod
    def from_pretrained(cls, embeddings: Tensor, freeze: bool = True, **options: Any) -> Self:
        """Make a layer from an existing table, whose memory it shares.

        Args:
            embeddings: the table, ``(num_embeddings, embedding_dim, 4)``.
            freeze: whether to keep the table out of training.
            **options: the constructor's arguments from ``padding_idx`` to ``sparse``. The padding
                row keeps its given value.
        """
        check_shape("embeddings", embeddings, "num_embeddings", "embedding_dim")
        layer = cls(embeddings.shape[0], embeddings.shape[1], device="meta", **options)
        layer.weight = nn.Parameter(embeddings, requires_grad=not freeze)
        return layer

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw standard normal components, and zero the row at ``padding_idx``."""
        self.weight.normal_()
        if self.padding_idx is not None:
            self.weight[self.padding_idx].zero_()

    def forward(self, input: Tensor) -> Tensor:
        options = self.max_norm, self.norm_type, self.scale_grad_by_freq, self.sparse
        return functional.embedding(input, self.weight, self.padding_idx, *options)

    def extra_repr(self) -> str:
        return nn.Embedding.extra_repr(self)  # type: ignore[arg-type]
