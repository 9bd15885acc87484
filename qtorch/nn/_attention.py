"""Multi-head attention."""

import math

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_count, check_quaternion, check_range
from qtorch._core.compat import QuaternionModule
from qtorch.nn import functional, init
from qtorch.nn._base import Device, parameter
from qtorch.nn._linear import QLinear
from qtorch.nn.functional._checks import check_shape

_SEPARATE = ("q_proj_weight", "k_proj_weight", "v_proj_weight")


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
        for name, size in zip(_SEPARATE, (embed_dim, self.kdim, self.vdim), strict=True):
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
        batched = self._check(query, key, value)
        q, k, v = (self._heads(t, batched) for t in self._project(query, key, value))
        keys, bias_k = k.shape[2], self.bias_k
        k, v = self._extended(k, bias_k), self._extended(v, self.bias_v)
        # The fused kernel's own causal mode combines with nothing else.
        fused_causal = (
            is_causal
            and attn_mask is None
            and key_padding_mask is None
            and not need_weights
            and bias_k is None
            and not self.add_zero_attn
        )
        if is_causal and attn_mask is None and not fused_causal:
            attn_mask = torch.ones(q.shape[2], keys, dtype=torch.bool, device=q.device).triu(1)
        mask = _merged_mask(attn_mask, key_padding_mask, q, keys, batched)
        mask = None if mask is None else nn.functional.pad(mask, (0, k.shape[2] - keys))
        dropout, weights = self.dropout if self.training else 0.0, None
        if need_weights:
            scores = q.flatten(-2) @ k.flatten(-2).mT / math.sqrt(4 * self.head_dim)
            weights = nn.functional.dropout(
                (scores if mask is None else scores + mask).softmax(-1), dropout
            )
            mixed = (weights @ v.flatten(-2)).unflatten(-1, (self.head_dim, 4))
            weights = weights.mean(1) if average_attn_weights else weights
            weights = weights if batched else weights.squeeze(0)
        else:
            mixed = functional.scaled_dot_product_attention(q, k, v, mask, dropout, fused_causal)
        mixed = mixed.transpose(1, 2) if self.batch_first else mixed.permute(2, 0, 1, 3, 4)
        return self.out_proj(mixed.reshape(query.shape)), weights

    def extra_repr(self) -> str:
        return f"embed_dim={self.embed_dim}, num_heads={self.num_heads}"

    def _check(self, query: Tensor, key: Tensor, value: Tensor) -> bool:
        check_quaternion("query", query)
        batched = query.ndim != 3

        def leading(length: str, batch: int | str) -> tuple[int | str, ...]:
            if not batched:
                return (length,)
            return (batch, length) if self.batch_first else (length, batch)

        check_shape("query", query, *leading("L", "batch"), self.embed_dim)
        check_shape("key", key, *leading("S", query.shape[0 if self.batch_first else 1]), self.kdim)
        check_shape("value", value, *key.shape[:-2], self.vdim)
        return batched

    def _project(self, query: Tensor, key: Tensor, value: Tensor) -> list[Tensor]:
        packed, bias = self.in_proj_weight, self.in_proj_bias
        if packed is not None and query is key and key is value:
            return list(functional.linear(query, packed, bias).chunk(3, -2))
        weights = [getattr(self, name) for name in _SEPARATE] if packed is None else packed.chunk(3)
        biases = [None] * 3 if bias is None else bias.chunk(3)
        return [
            functional.linear(*triple)
            for triple in zip((query, key, value), weights, biases, strict=True)
        ]

    def _heads(self, t: Tensor, batched: bool) -> Tensor:
        """As ``(batch, heads, length, head_dim, 4)``."""
        if not batched:
            t = t.unsqueeze(0)
        elif not self.batch_first:
            t = t.transpose(0, 1)
        return t.unflatten(2, (self.num_heads, self.head_dim)).transpose(1, 2)

    def _extended(self, t: Tensor, learned: Tensor | None) -> Tensor:
        if learned is not None:
            row = learned.to(t.dtype).view(1, self.num_heads, 1, self.head_dim, 4)
            t = torch.cat([t, row.expand(t.shape[0], -1, -1, -1, -1)], 2)
        return nn.functional.pad(t, (0, 0, 0, 0, 0, 1)) if self.add_zero_attn else t


def _merged_mask(
    pairs: Tensor | None, padding: Tensor | None, q: Tensor, keys: int, batched: bool
) -> Tensor | None:
    """Both masks as one that is added to the scores ``(batch, heads, L, S)``."""
    batch, heads, queries = q.shape[:3]
    if pairs is not None:
        shape = (queries, keys) if pairs.ndim == 2 else (batch * heads, queries, keys)
        pairs = _additive("attn_mask", pairs, shape, q.dtype)
        pairs = pairs if pairs.ndim == 2 else pairs.unflatten(0, (batch, heads))
    if padding is None:
        return pairs
    padding = _additive("key_padding_mask", padding, (batch, keys) if batched else (keys,), q.dtype)
    padding = padding.reshape(batch, 1, 1, keys)
    return padding if pairs is None else pairs + padding


def _additive(name: str, mask: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    if mask.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {tuple(mask.shape)}")
    if mask.dtype == torch.bool:
        return torch.zeros_like(mask, dtype=dtype).masked_fill(mask, -math.inf)
    if not mask.is_floating_point():
        raise TypeError(f"{name} must be bool or floating-point, got {mask.dtype}")
    return mask.to(dtype)
