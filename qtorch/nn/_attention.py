"""Multi-head attention."""

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_count, check_range
from qtorch._core.compat import QuaternionModule
from qtorch.nn import init
from qtorch.nn._base import Device, parameter
from qtorch.nn._heads import SEPARATE, attend_by_heads, check_inputs, project
from qtorch.nn._linear import QLinear


class QMultiheadAttention(QuaternionModule):
    """The twin of :class:`torch.nn.MultiheadAttention`, with scores Σ Re(q k*) / √(4 head_dim).

    Parameters, masks and results are torch's, and a True in a mask forbids attention. Unlike in
    torch, ``is_causal=True`` needs no mask. ``need_weights=False`` takes the fused kernel.

    Shape:
        - query: ``(L, batch, embed_dim, 4)``, batch first or unbatched
        - key and value: ``(S, batch, kdim, 4)`` and ``(S, batch, vdim, 4)``
        - output: like query, with real weights ``(batch, L, S)``
    """

    in_proj_weight: nn.Parameter | None
    in_proj_bias: nn.Parameter | None
    bias_k: nn.Parameter | None
    bias_v: nn.Parameter | None

    def __init__(
        self,
        embed_dim: int,
        num_heads: int,
        dropout: float = 0.0,
        bias: bool = True,
        add_bias_kv: bool = False,
        add_zero_attn: bool = False,
        kdim: int | None = None,
        vdim: int | None = None,
        batch_first: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_count("embed_dim", embed_dim, 1)
        check_count("num_heads", num_heads, 1)
        check_range("dropout", dropout, 0, 1, "[]")
        if embed_dim % num_heads:
            raise ValueError(
                f"embed_dim must be a multiple of num_heads={num_heads}, got {embed_dim}"
            )
        self.embed_dim, self.num_heads, self.head_dim = embed_dim, num_heads, embed_dim // num_heads
        self.kdim, self.vdim = kdim or embed_dim, vdim or embed_dim
        self.dropout, self.add_zero_attn, self.batch_first = dropout, add_zero_attn, batch_first

        def register(name: str, present: bool, *shape: int) -> None:
            self.register_parameter(
                name, parameter(*shape, 4, device=device, dtype=dtype) if present else None
            )

        packed = self.kdim == self.vdim == embed_dim
        register("in_proj_weight", packed, 3 * embed_dim, embed_dim)
        for name, size in zip(SEPARATE, (embed_dim, self.kdim, self.vdim), strict=True):
            register(name, not packed, embed_dim, size)
        register("in_proj_bias", bias, 3 * embed_dim)
        register("bias_k", add_bias_kv, 1, 1, embed_dim)
        register("bias_v", add_bias_kv, 1, 1, embed_dim)
        self.out_proj = QLinear(embed_dim, embed_dim, bias, device, dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        for name, value in self.named_parameters(recurse=False):
            if name.startswith("in_proj_bias"):
                nn.init.zeros_(value)
            else:
                init.glorot_(value)
        self.out_proj.reset_parameters()

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        check_inputs((query, key, value), (self.embed_dim, self.kdim, self.vdim), self.batch_first)
        packed = self.in_proj_weight
        matrices = [getattr(self, name) for name in SEPARATE] if packed is None else [packed]
        mixed, weights = attend_by_heads(
            self,
            project((query, key, value), matrices, self.in_proj_bias),
            key_padding_mask,
            need_weights,
            attn_mask,
            average_attn_weights,
            is_causal,
        )
        return self.out_proj(mixed.reshape(query.shape)), weights

    def extra_repr(self) -> str:
        return f"embed_dim={self.embed_dim}, num_heads={self.num_heads}"
