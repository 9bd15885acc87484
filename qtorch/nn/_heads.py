"""The steps of multi-head attention. After the projections they work on real tensors."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_quaternion
from qtorch._ops.attention import attend
from qtorch.nn import functional
from qtorch.nn.functional._checks import check_shape

#: The weights that replace the packed ``in_proj_weight`` when keys or values differ in width.
SEPARATE = ("q_proj_weight", "k_proj_weight", "v_proj_weight")


def check_inputs(inputs: Sequence[Tensor], widths: Sequence[int], batch_first: bool) -> None:
    query, key, value = inputs
    check_quaternion("query", query)

    # Quoted, as torch 2.9's compiler cannot evaluate a union.
    def leading(length: str, batch: "int | str") -> "tuple[int | str, ...]":
        if query.ndim == 3:
            return (length,)
        return (batch, length) if batch_first else (length, batch)

    check_shape("query", query, *leading("L", "batch"), widths[0])
    check_shape("key", key, *leading("S", query.shape[0 if batch_first else 1]), widths[1])
    check_shape("value", value, *key.shape[:-2], widths[2])


def project(
    inputs: Sequence[Tensor], weights: Sequence[Tensor], bias: Tensor | None
) -> Sequence[Tensor]:
    """Real queries, keys and values from quaternions, by one packed weight or by three."""
    if len(weights) == 1:
        if inputs[0] is inputs[1] and inputs[1] is inputs[2]:
            return functional.linear(inputs[0], weights[0], bias).flatten(-2).chunk(3, -1)
        weights = weights[0].chunk(3)
    biases = [None] * 3 if bias is None else bias.chunk(3)
    return [
        functional.linear(*triple).flatten(-2)
        for triple in zip(inputs, weights, biases, strict=True)
    ]


def attend_by_heads(
    layer: Any,
    projections: Sequence[Tensor],
    key_padding_mask: Tensor | None,
    need_weights: bool,
    attn_mask: Tensor | None,
    average_attn_weights: bool,
    is_causal: bool,
) -> tuple[Tensor, Tensor | None]:
    """The mixed values and the weights, for a ``layer`` with the attributes of torch's.

    The values' last two dimensions are the heads and their features.
    """
    batched = projections[0].ndim == 3
    q, k, v = (_split_heads(layer, t, batched) for t in projections)
    keys, bias_k = k.shape[2], layer.bias_k
    k, v = _with_added_tokens(layer, k, bias_k), _with_added_tokens(layer, v, layer.bias_v)
    # The fused kernel's causal mode allows no mask and no added tokens, and returns no weights.
    fused_causal = (
        is_causal
        and attn_mask is None
        and key_padding_mask is None
        and not need_weights
        and bias_k is None
        and not layer.add_zero_attn
    )
    if is_causal and attn_mask is None and not fused_causal:
        attn_mask = torch.ones(q.shape[2], keys, dtype=torch.bool, device=q.device).triu(1)
    mask = _merged_mask(attn_mask, key_padding_mask, q, keys, batched)
    mask = None if mask is None else nn.functional.pad(mask, (0, k.shape[2] - keys))
    dropout, weights = layer.dropout if layer.training else 0.0, None
    if need_weights:
        scores = q @ k.mT / math.sqrt(q.shape[-1])
        weights = nn.functional.dropout(
            (scores if mask is None else scores + mask).softmax(-1), dropout
        )
        mixed = weights @ v
        weights = weights.mean(1) if average_attn_weights else weights
        weights = weights if batched else weights.squeeze(0)
    else:
        mixed = attend(q, k, v, attn_mask=mask, dropout_p=dropout, is_causal=fused_causal)
    return mixed.transpose(1, 2) if layer.batch_first else mixed.permute(2, 0, 1, 3), weights


def _split_heads(layer: Any, t: Tensor, batched: bool) -> Tensor:
    """As ``(batch, heads, length, features)``."""
    if not batched:
        t = t.unsqueeze(0)
    elif not layer.batch_first:
        t = t.transpose(0, 1)
    return t.unflatten(2, (layer.num_heads, -1)).transpose(1, 2)


def _with_added_tokens(layer: Any, t: Tensor, learned: Tensor | None) -> Tensor:
    """Keys or values, then the tokens that ``add_bias_kv`` and ``add_zero_attn`` ask for."""
    if learned is not None:
        row = learned.to(t.dtype).view(1, layer.num_heads, 1, -1)
        t = torch.cat([t, row.expand(t.shape[0], -1, -1, -1)], 2)
    return nn.functional.pad(t, (0, 0, 0, 1)) if layer.add_zero_attn else t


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
