"""Recurrent layers, attention and transformers."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from qtorch import nn
from qtorch._cases.case import Case, instead, layer, op, small
from qtorch._cases.products import EXPAND_B, REAL_FORM
from qtorch._core.lazy_imports import import_symbolic_shapes

SOFTMAX = {"reverse over forward": "torch's softmax refuses it"}

_TOKENS, _MEMORY = (3, 2, 8, 4), (4, 2, 8, 4)
_FEED_FORWARD = 5, 0.0, "gelu"  # rounding would move a ReLU's kink across some of its inputs
_AS_LINEAR: dict[str, Any] = {"takes": EXPAND_B, "like": "nn.QLinear narrow"}
_attending = partial(layer, free=(0, 1), exempt=SOFTMAX)


def rows() -> Iterator[Case]:
    both_ways = partial(layer, bidirectional=True, free=(0, 1))
    for name, hidden in (("nn.QRNN", 17), ("nn.QLSTM", 6), ("nn.QGRU", 6)):
        yield both_ways(name, [(3, 2, 1, 4)], 1, 3)
        like = None if name == "nn.QLSTM" else "nn.QLSTM at size"
        yield layer(f"{name} at size", [small(2, 2, 48, 4)], 48, 11, takes=REAL_FORM, like=like)
        yield both_ways(f"{name} stacked", [(9, 3, 8, 4)], 8, 5, 2, like=name)
        yield layer(f"{name}Cell", [(2, 3, 4)], 3, 1)
        yield layer(f"{name}Cell at size", [small(2, 32, 4)], 32, hidden, **_AS_LINEAR)

    yield _attending("nn.QMultiheadAttention", [(1, 2, 2, 4), *[(3, 2, 2, 4)] * 2], 2, 2)
    yield layer("nn.QMultiheadAttention at size", [small(3, 2, 24, 4)] * 3, 24, 2, **_AS_LINEAR)
    name, keys = "nn.functional.scaled_dot_product_attention", [(1, 2, 3, 2, 4)] * 2
    yield op(name, [(1, 2, 4, 2, 4), *keys], exempt=SOFTMAX)
    yield op(f"{name} grouped", [(1, 4, 2, 2, 4), *keys], enable_gqa=True, exempt=SOFTMAX)
    heads = [(2, 2, 32, 16, 4)] * 3  # which a GPU's fused attention takes
    yield op(f"{name} causal", heads, is_causal=True, exempt=SOFTMAX, like=name)
    yield op(f"{name} dropout", heads, call=_with_dropout, exempt={"derivatives": "it takes them"})

    whole, encoder = "nn.QTransformer", "nn.QTransformerEncoderLayer"
    yield _attending(whole, [_TOKENS, _MEMORY], 8, 2, 1, 1, *_FEED_FORWARD)
    for part, inputs in (("Encoder", [_TOKENS]), ("Decoder", [_TOKENS, _MEMORY])):
        yield _attending(f"{whole}{part}Layer", inputs, 8, 2, *_FEED_FORWARD, like=whole)
        yield _attending(f"{whole}{part}", inputs, build=_stack, like=whole)
    causal = _Causal, 8, 2, *_FEED_FORWARD
    yield _attending(f"{encoder} causal", [_TOKENS], *causal, norm_first=True, build=instead)
    yield layer(f"{encoder} at size", [(3, 2, 14, 4)], 14, 2, 8, 0.0, "gelu", **_AS_LINEAR)


def _with_dropout(attend: Any, *inputs: Tensor) -> Tensor:
    """Ones, if the double backward sees the mask that the forward drew.

    Attention is linear in its values v, so a sum L of its outputs equals v · ∂L/∂v.
    """
    import_symbolic_shapes()
    query, key, value = (x.detach().requires_grad_() for x in inputs)
    total = (attend(query, key, value, dropout_p=0.25) * key.detach()).sum()
    (direct,) = torch.autograd.grad(total, query, retain_graph=True)
    (by_value,) = torch.autograd.grad(total, value, create_graph=True)
    (indirect,) = torch.autograd.grad(by_value, query, value.detach())
    return 1 + (indirect - direct) / direct.abs().max()


class _Causal(nn.QTransformerEncoderLayer):
    def forward(self, src: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(src, is_causal=True)


def _stack(kind: Any) -> Any:
    return kind(getattr(nn, f"{kind.__name__}Layer")(8, 1, *_FEED_FORWARD, norm_first=True), 2)
