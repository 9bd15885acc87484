"""The transformer encoder."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_count, check_option
from qtorch.nn._activation import QDropout
from qtorch.nn._attention import QMultiheadAttention
from qtorch.nn._base import Device
from qtorch.nn._linear import QLinear
from qtorch.nn._normalization import QLayerNorm


class QTransformerEncoderLayer(nn.Module):
    """The twin of :class:`torch.nn.TransformerEncoderLayer`, on ``(L, batch, d_model, 4)``.

    ``d_model`` and ``dim_feedforward`` count quaternions. The activation acts on components.
    """

    def __init__(
        self,
        d_model: int,
        nhead: int,
        dim_feedforward: int = 2048,
        dropout: float = 0.1,
        activation: str | Callable[[Tensor], Tensor] = "relu",
        layer_norm_eps: float = 1e-5,
        batch_first: bool = False,
        norm_first: bool = False,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if isinstance(activation, str):
            check_option("activation", activation, ("relu", "gelu"))
        self.self_attn = QMultiheadAttention(
            d_model, nhead, dropout, bias, batch_first=batch_first, device=device, dtype=dtype
        )
        self.linear1 = QLinear(d_model, dim_feedforward, bias, device, dtype)
        self.linear2 = QLinear(dim_feedforward, d_model, bias, device, dtype)
        self.norm1 = QLayerNorm(d_model, layer_norm_eps, True, bias, device, dtype)
        self.norm2 = QLayerNorm(d_model, layer_norm_eps, True, bias, device, dtype)
        self.dropout, self.dropout1, self.dropout2 = (QDropout(dropout) for _ in range(3))
        self.activation = (
            getattr(nn.functional, activation) if isinstance(activation, str) else activation
        )
        self.norm_first = norm_first

    def forward(
        self,
        src: Tensor,
        src_mask: Tensor | None = None,
        src_key_padding_mask: Tensor | None = None,
        is_causal: bool = False,
    ) -> Tensor:
        def attend(x: Tensor) -> Tensor:
            mixed: Tensor = self.self_attn(
                x, x, x, src_key_padding_mask, False, src_mask, is_causal=is_causal
            )[0]
            return self.dropout1(mixed)

        def feed_forward(x: Tensor) -> Tensor:
            hidden = self.dropout(self.activation(self.linear1(x)))
            return self.dropout2(self.linear2(hidden))

        for block, norm in ((attend, self.norm1), (feed_forward, self.norm2)):
            src = src + block(norm(src)) if self.norm_first else norm(src + block(src))
        return src


class QTransformerEncoder(nn.Module):
    """The twin of :class:`torch.nn.TransformerEncoder`: copies of one layer, then an optional norm.

    ``enable_nested_tensor`` and ``mask_check`` steer a shortcut of torch's, and do nothing here.
    """

    def __init__(
        self,
        encoder_layer: QTransformerEncoderLayer,
        num_layers: int,
        norm: nn.Module | None = None,
        enable_nested_tensor: bool = True,
        mask_check: bool = True,
    ) -> None:
        super().__init__()
        check_count("num_layers", num_layers, 1)
        self.layers = nn.ModuleList(copy.deepcopy(encoder_layer) for _ in range(num_layers))
        self.num_layers, self.norm = num_layers, norm

    def forward(
        self,
        src: Tensor,
        mask: Tensor | None = None,
        src_key_padding_mask: Tensor | None = None,
        is_causal: bool | None = None,
    ) -> Tensor:
        for layer in self.layers:
            src = layer(src, mask, src_key_padding_mask, bool(is_causal))
        return src if self.norm is None else self.norm(src)
