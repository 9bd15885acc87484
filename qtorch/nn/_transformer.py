"""The transformer's encoder and decoder."""

import copy
from collections.abc import Callable, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_count, check_option
from qtorch.nn import init
from qtorch.nn._activation import QDropout
from qtorch.nn._attention import QMultiheadAttention
from qtorch.nn._base import Device
from qtorch.nn._linear import QLinear
from qtorch.nn._normalization import QLayerNorm
from qtorch.nn.functional._checks import check_shape


class _Layer(nn.Module):
    """Attention blocks and then a feed-forward block, each with a norm and a residual path."""

    _attentions: ClassVar[tuple[str, ...]]
    self_attn: QMultiheadAttention
    dropout: QDropout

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
        check_count("d_model", d_model, 1)
        check_count("nhead", nhead, 1)
        if d_model % nhead:
            raise ValueError(
                f"d_model, which counts quaternions, must be a multiple of nhead={nhead}, "
                f"got {d_model}"
            )
        options = dropout, bias, False, False, None, None, batch_first, device, dtype
        for name in self._attentions:
            self.add_module(name, QMultiheadAttention(d_model, nhead, *options))
        self.linear1 = QLinear(d_model, dim_feedforward, bias, device, dtype)
        self.linear2 = QLinear(dim_feedforward, d_model, bias, device, dtype)
        blocks = range(1, len(self._attentions) + 2)
        for n in blocks:
            norm = QLayerNorm(d_model, layer_norm_eps, True, bias, device, dtype)
            self.add_module(f"norm{n}", norm)
        for suffix in ("", *blocks):
            self.add_module(f"dropout{suffix}", QDropout(dropout))
        self.activation = (
            getattr(nn.functional, activation) if isinstance(activation, str) else activation
        )
        self.norm_first = norm_first

    def _through(self, x: Tensor, attentions: Sequence[Callable[[Tensor], Tensor]]) -> Tensor:
        for n, block in enumerate((*attentions, self._feed_forward), 1):
            norm, dropout = getattr(self, f"norm{n}"), getattr(self, f"dropout{n}")
            x = x + dropout(block(norm(x))) if self.norm_first else norm(x + dropout(block(x)))
        return x

    def _feed_forward(self, x: Tensor) -> Tensor:
        return self.linear2(self.dropout(self.activation(self.linear1(x))))


class QTransformerEncoderLayer(_Layer):
    """The twin of :class:`torch.nn.TransformerEncoderLayer`, on ``(L, batch, d_model, 4)``.

    ``d_model`` and ``dim_feedforward`` count quaternions. The activation acts on components.
    """

    _attentions = ("self_attn",)

    def forward(
        self,
        src: Tensor,
        src_mask: Tensor | None = None,
        src_key_padding_mask: Tensor | None = None,
        is_causal: bool = False,
    ) -> Tensor:
        options = src_key_padding_mask, False, src_mask
        return self._through(
            src, [lambda x: self.self_attn(x, x, x, *options, is_causal=is_causal)[0]]
        )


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


class QTransformerDecoderLayer(_Layer):
    """The twin of :class:`torch.nn.TransformerDecoderLayer`, whose arguments and masks it takes.

    ``d_model`` and ``dim_feedforward`` count quaternions, and the activation acts on components.
    Unlike in torch, ``tgt_is_causal=True`` needs no mask.

    Shape:
        - tgt and the output: ``(T, batch, d_model, 4)``, batch first or unbatched
        - memory: ``(S, batch, d_model, 4)``

    >>> layer = qtorch.nn.QTransformerDecoderLayer(8, 2, 16)
    >>> layer(torch.randn(5, 2, 8, 4), torch.randn(7, 2, 8, 4), tgt_is_causal=True).shape
    torch.Size([5, 2, 8, 4])
    """

    _attentions = ("self_attn", "multihead_attn")
    multihead_attn: QMultiheadAttention

    def forward(
        self,
        tgt: Tensor,
        memory: Tensor,
        tgt_mask: Tensor | None = None,
        memory_mask: Tensor | None = None,
        tgt_key_padding_mask: Tensor | None = None,
        memory_key_padding_mask: Tensor | None = None,
        tgt_is_causal: bool = False,
        memory_is_causal: bool = False,
    ) -> Tensor:
        def to_itself(x: Tensor) -> Tensor:
            options = tgt_key_padding_mask, False, tgt_mask
            return self.self_attn(x, x, x, *options, is_causal=tgt_is_causal)[0]

        def to_memory(x: Tensor) -> Tensor:
            options = memory_key_padding_mask, False, memory_mask
            return self.multihead_attn(x, memory, memory, *options, is_causal=memory_is_causal)[0]

        return self._through(tgt, [to_itself, to_memory])


class QTransformerDecoder(nn.Module):
    """The twin of :class:`torch.nn.TransformerDecoder`: copies of one layer, then an optional norm.

    Shapes and masks are those of :class:`QTransformerDecoderLayer`.

    >>> decoder = qtorch.nn.QTransformerDecoder(qtorch.nn.QTransformerDecoderLayer(8, 2, 16), 3)
    >>> decoder(torch.randn(5, 2, 8, 4), torch.randn(7, 2, 8, 4)).shape
    torch.Size([5, 2, 8, 4])
    """

    def __init__(
        self,
        decoder_layer: QTransformerDecoderLayer,
        num_layers: int,
        norm: nn.Module | None = None,
    ) -> None:
        super().__init__()
        check_count("num_layers", num_layers, 1)
        self.layers = nn.ModuleList(copy.deepcopy(decoder_layer) for _ in range(num_layers))
        self.num_layers, self.norm = num_layers, norm

    def forward(
        self,
        tgt: Tensor,
        memory: Tensor,
        tgt_mask: Tensor | None = None,
        memory_mask: Tensor | None = None,
        tgt_key_padding_mask: Tensor | None = None,
        memory_key_padding_mask: Tensor | None = None,
        tgt_is_causal: bool | None = None,
        memory_is_causal: bool = False,
    ) -> Tensor:
        masks = tgt_mask, memory_mask, tgt_key_padding_mask, memory_key_padding_mask
        for layer in self.layers:
            tgt = layer(tgt, memory, *masks, bool(tgt_is_causal), memory_is_causal)
        return tgt if self.norm is None else self.norm(tgt)


class QTransformer(nn.Module):
    """The twin of :class:`torch.nn.Transformer`: an encoder and a decoder, each ending in a norm.

    It takes torch's arguments and masks, but ``d_model`` and ``dim_feedforward`` count quaternions.
    So ``QTransformer(128, dim_feedforward=512)`` is as wide as torch's default.

    Shape:
        - src: ``(S, batch, d_model, 4)``, batch first or unbatched
        - tgt and the output: ``(T, batch, d_model, 4)``

    >>> model = qtorch.nn.QTransformer(8, 2, 1, 1, 16)
    >>> model(torch.randn(7, 2, 8, 4), torch.randn(5, 2, 8, 4), tgt_is_causal=True).shape
    torch.Size([5, 2, 8, 4])
    """

    generate_square_subsequent_mask = staticmethod(nn.Transformer.generate_square_subsequent_mask)

    def __init__(
        self,
        d_model: int = 512,
        nhead: int = 8,
        num_encoder_layers: int = 6,
        num_decoder_layers: int = 6,
        dim_feedforward: int = 2048,
        dropout: float = 0.1,
        activation: str | Callable[[Tensor], Tensor] = "relu",
        custom_encoder: nn.Module | None = None,
        custom_decoder: nn.Module | None = None,
        layer_norm_eps: float = 1e-5,
        batch_first: bool = False,
        norm_first: bool = False,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        sizes = d_model, nhead, dim_feedforward
        options = dropout, activation, layer_norm_eps, batch_first, norm_first, bias, device, dtype

        def stack(kind: type[nn.Module], layer: type[nn.Module], depth: int) -> nn.Module:
            norm = QLayerNorm(d_model, layer_norm_eps, True, bias, device, dtype)
            built = kind(layer(*sizes, *options), depth, norm)
            # As in torch, each copy of the layer gets weights of its own.
            for weight in built.parameters():
                if weight.ndim == 3:
                    init.glorot_(weight)
            return built

        if custom_encoder is None:
            check_count("num_encoder_layers", num_encoder_layers, 1)
            custom_encoder = stack(
                QTransformerEncoder, QTransformerEncoderLayer, num_encoder_layers
            )
        if custom_decoder is None:
            check_count("num_decoder_layers", num_decoder_layers, 1)
            custom_decoder = stack(
                QTransformerDecoder, QTransformerDecoderLayer, num_decoder_layers
            )
        self.encoder, self.decoder = custom_encoder, custom_decoder
        self.d_model, self.nhead, self.batch_first = d_model, nhead, batch_first

    def forward(
        self,
        src: Tensor,
        tgt: Tensor,
        src_mask: Tensor | None = None,
        tgt_mask: Tensor | None = None,
        memory_mask: Tensor | None = None,
        src_key_padding_mask: Tensor | None = None,
        tgt_key_padding_mask: Tensor | None = None,
        memory_key_padding_mask: Tensor | None = None,
        src_is_causal: bool | None = None,
        tgt_is_causal: bool | None = None,
        memory_is_causal: bool = False,
    ) -> Tensor:
        check_shape("src", src, "*", "S", self.d_model)
        check_shape("tgt", tgt, "*", "T", self.d_model)
        memory = self.encoder(
            src, mask=src_mask, src_key_padding_mask=src_key_padding_mask, is_causal=src_is_causal
        )
        return self.decoder(
            tgt,
            memory,
            tgt_mask=tgt_mask,
            memory_mask=memory_mask,
            tgt_key_padding_mask=tgt_key_padding_mask,
            memory_key_padding_mask=memory_key_padding_mask,
            tgt_is_causal=tgt_is_causal,
            memory_is_causal=memory_is_causal,
        )
