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
        for name in self._attentions:
            attention = QMultiheadAttention(
                d_model, nhead, dropout, bias, batch_first=batch_first, device=device, dtype=dtype
            )
            self.add_module(name, attention)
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

    def _apply_blocks(self, x: Tensor, attentions: Sequence[Callable[[Tensor], Tensor]]) -> Tensor:
        for n, block in enumerate((*attentions, self._feed_forward), 1):
            norm, dropout = getattr(self, f"norm{n}"), getattr(self, f"dropout{n}")
            x = x + dropout(block(norm(x))) if self.norm_first else norm(x + dropout(block(x)))
        return x

    def _feed_forward(self, x: Tensor) -> Tensor:
        return self.linear2(self.dropout(self.activation(self.linear1(x))))


class QTransformerEncoderLayer(_Layer):
    """One block of an encoder: the twin of :class:`torch.nn.TransformerEncoderLayer`.

    Self-attention is followed by a feed-forward network, each with a residual connection::

        x = norm1(x + self_attn(x))
        y = norm2(x + linear2(activation(linear1(x))))

    The parts are :class:`QMultiheadAttention`, :class:`QLinear` and :class:`QLayerNorm`, with
    :class:`QDropout` between them. It is called as torch's is, but ``is_causal=True`` needs no
    mask. The other arguments are torch's.

    Args:
        d_model: the number of quaternions in a token.
        nhead: the number of attention heads, which must divide ``d_model``.
        dim_feedforward: the number of quaternions in the feed-forward network's hidden layer.
        activation: ``"relu"`` or ``"gelu"``, which act on each component, or any function.
        norm_first: whether to normalise each part's input instead of the residual sum.

    Shape:
        - src and output: ``(L, batch, d_model, 4)``, or batch first, or without the batch

    Example:
        With ``is_causal=True``, later tokens do not affect earlier ones:

        >>> layer = qtorch.nn.QTransformerEncoderLayer(8, 2, 16, dropout=0.0)
        >>> x = torch.randn(5, 8, 4)
        >>> torch.allclose(layer(x, is_causal=True)[:3], layer(x[:3], is_causal=True), atol=1e-4)
        True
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
        return self._apply_blocks(
            src, [lambda x: self.self_attn(x, x, x, *options, is_causal=is_causal)[0]]
        )


class QTransformerEncoder(nn.Module):
    """A stack of encoder layers: the twin of :class:`torch.nn.TransformerEncoder`.

    The input passes through each layer in turn, with the same masks, and then through an optional
    norm. As in torch, all the layers start with the same weights.

    Args:
        encoder_layer: the :class:`QTransformerEncoderLayer` to copy.
        num_layers: the number of copies.
        norm: a last module, such as a :class:`QLayerNorm`.
        enable_nested_tensor, mask_check: ignored. They control a fast path that only torch's has.

    Shape:
        - src and output: ``(L, batch, d_model, 4)``, or batch first, or without the batch

    Example:
        >>> layer = qtorch.nn.QTransformerEncoderLayer(8, 2, 16, dropout=0.0)
        >>> x = torch.randn(5, 2, 8, 4)
        >>> torch.allclose(qtorch.nn.QTransformerEncoder(layer, 2)(x), layer(layer(x)), atol=1e-4)
        True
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
    """One block of a decoder: the twin of :class:`torch.nn.TransformerDecoderLayer`.

    It is a :class:`QTransformerEncoderLayer` that also attends to ``memory``, the encoder's
    output::

        x = norm1(x + self_attn(x))
        x = norm2(x + multihead_attn(x, memory))
        y = norm3(x + linear2(activation(linear1(x))))

    It is called as torch's is, with the target sequence ``tgt`` as x, but ``tgt_is_causal=True``
    needs no mask. The other arguments are torch's.

    Args:
        d_model, nhead, dim_feedforward, activation, norm_first: as in the encoder's layer.

    Shape:
        - tgt and output: ``(T, batch, d_model, 4)``, or batch first, or without the batch
        - memory: ``(S, batch, d_model, 4)``, likewise

    Example:
        Attention ignores the order of the memory's tokens:

        >>> layer = qtorch.nn.QTransformerDecoderLayer(8, 2, 16, dropout=0.0)
        >>> tgt, memory = torch.randn(5, 2, 8, 4), torch.randn(7, 2, 8, 4)
        >>> torch.allclose(layer(tgt, memory), layer(tgt, memory.flip(0)), atol=1e-4)
        True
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

        return self._apply_blocks(tgt, [to_itself, to_memory])


class QTransformerDecoder(nn.Module):
    """A stack of decoder layers: the twin of :class:`torch.nn.TransformerDecoder`.

    The target passes through each layer in turn, with the same memory and masks, and then through
    an optional norm. As in torch, all the layers start with the same weights.

    Args:
        decoder_layer: the :class:`QTransformerDecoderLayer` to copy.
        num_layers: the number of copies.
        norm: a last module, such as a :class:`QLayerNorm`.

    Shape:
        - tgt and output: ``(T, batch, d_model, 4)``, or batch first, or without the batch
        - memory: ``(S, batch, d_model, 4)``, likewise

    Example:
        >>> layer = qtorch.nn.QTransformerDecoderLayer(8, 2, 16, dropout=0.0)
        >>> tgt, memory = torch.randn(5, 2, 8, 4), torch.randn(7, 2, 8, 4)
        >>> output = qtorch.nn.QTransformerDecoder(layer, 2)(tgt, memory)
        >>> torch.allclose(output, layer(layer(tgt, memory), memory), atol=1e-4)
        True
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
    """An encoder-decoder transformer of quaternions: the twin of :class:`torch.nn.Transformer`.

    A :class:`QTransformerEncoder` reads the source ``src``. A :class:`QTransformerDecoder` then
    transforms the target ``tgt`` while attending to the result. Each ends in a :class:`QLayerNorm`,
    and each weight matrix is drawn separately by :func:`~qtorch.nn.init.glorot_`.

    The defaults are torch's numbers but count quaternions, so it is
    ``QTransformer(128, dim_feedforward=512)`` that is as wide as torch's default. The masks and the
    other arguments are torch's, but ``tgt_is_causal=True`` needs no mask.

    Args:
        d_model: the number of quaternions in a token.
        nhead: the number of attention heads, which must divide ``d_model``.
        dim_feedforward: the number of quaternions in each feed-forward network's hidden layer.
        custom_encoder, custom_decoder: modules to use instead, which keep their own weights.

    Shape:
        - src: ``(S, batch, d_model, 4)``, or batch first, or without the batch
        - tgt and output: ``(T, batch, d_model, 4)``, likewise

    Example:
        >>> model = qtorch.nn.QTransformer(8, 2, 1, 1, dim_feedforward=16, dropout=0.0)
        >>> src, tgt = torch.randn(7, 2, 8, 4), torch.randn(5, 2, 8, 4)
        >>> output = model(src, tgt, tgt_is_causal=True)
        >>> output.shape
        torch.Size([5, 2, 8, 4])
        >>> mask = model.generate_square_subsequent_mask(5)
        >>> torch.allclose(output, model(src, tgt, tgt_mask=mask), atol=1e-4)
        True
    """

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

    @staticmethod
    def generate_square_subsequent_mask(
        sz: int, device: torch.device | None = None, dtype: torch.dtype | None = None
    ) -> Tensor:
        """A real causal mask ``(sz, sz)``, as torch's: −∞ above the diagonal, and 0 elsewhere.

        Args:
            sz: the length of the sequence.
            device: where the mask lives.
            dtype: its dtype.
        """
        return nn.Transformer.generate_square_subsequent_mask(sz, device, dtype)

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
