"""The embedding layer."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_count, leading_dim
from qtorch.nn import functional
from qtorch.nn._base import Device, parameter
from qtorch.nn.functional._checks import check_shape


class QEmbedding(nn.Module):
    """The twin of :class:`torch.nn.Embedding`: indices ``(*)`` to ``(*, embedding_dim, 4)``.

    Components start standard normal. ``max_norm`` bounds the norm of all a row's components.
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
        """A layer that holds ``embeddings``, of shape ``(num_embeddings, embedding_dim, 4)``."""
        check_shape("embeddings", embeddings, "num_embeddings", "embedding_dim")
        layer = cls(embeddings.shape[0], embeddings.shape[1], device="meta", **options)
        layer.weight = nn.Parameter(embeddings, requires_grad=not freeze)
        return layer

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.weight.normal_()
        if self.padding_idx is not None:
            self.weight[self.padding_idx].zero_()

    def forward(self, input: Tensor) -> Tensor:
        options = self.max_norm, self.norm_type, self.scale_grad_by_freq, self.sparse
        return functional.embedding(input, self.weight, self.padding_idx, *options)

    def extra_repr(self) -> str:
        return nn.Embedding.extra_repr(self)  # type: ignore[arg-type]
