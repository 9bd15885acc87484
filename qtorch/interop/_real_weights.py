"""The real forms of our layers that multiply by a weight."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor, nn

from qtorch._ops.block_form import rotation_matrix, widely_linear_matrix
from qtorch.algebra._product import conj
from qtorch.interop import _wrappers
from qtorch.interop._converted import expand
from qtorch.interop._graphs import graph
from qtorch.interop._real_layout import from_channels, on_channels, to_channels
from qtorch.nn import QRotationLinear, QWidelyLinear

_Module = TypeVar("_Module", bound=nn.Module)


def filled(twin: _Module, layer: nn.Module, change: Callable[[Tensor], Tensor]) -> _Module:
    """A torch layer from the meta device, with the real forms of our layer's tensors."""
    for name, _ in list(twin.named_parameters(recurse=False)):
        value = getattr(layer, name)
        real = value.flatten(-2) if "bias" in name else change(value)
        setattr(twin, name, nn.Parameter(real.contiguous(), value.requires_grad))
    return twin


def _linear(layer: Any, change: Callable[[Tensor], Tensor]) -> nn.Linear:
    sizes = 4 * layer.in_features, 4 * layer.out_features
    return filled(nn.Linear(*sizes, layer.bias is not None, "meta"), layer, change)


def dense(layer: Any) -> nn.Module:
    change: Callable[[Tensor], Tensor] = expand
    if isinstance(layer, QWidelyLinear | QRotationLinear):
        change = widely_linear_matrix if isinstance(layer, QWidelyLinear) else rotation_matrix
    return graph(
        lambda m, x: _wrappers.grouped(m.layer(x.flatten(-2))), layer=_linear(layer, change)
    )


def convolution(layer: Any) -> nn.Module:
    spatial = len(layer.kernel_size)
    names = "stride", "padding", "dilation", "groups", "padding_mode"
    options = {name: getattr(layer, name) for name in names}
    options |= {"output_padding": layer.output_padding} if layer.transposed else {}
    twin = getattr(nn, f"Conv{'Transpose' * layer.transposed}{spatial}d")(
        4 * layer.in_channels,
        4 * layer.out_channels,
        layer.kernel_size,
        bias=layer.bias is not None,
        device="meta",
        **options,
    )
    dim = -1 - spatial
    if not layer.transposed:
        return on_channels(filled(twin, layer, expand), dim)
    return graph(
        lambda m, x, size: from_channels(m.layer(to_channels(x, dim), size), dim),
        sized=True,
        layer=filled(twin, layer, lambda weight: expand(conj(weight))),
    )


def embedding(layer: Any) -> nn.Module:
    names = "padding_idx", "max_norm", "norm_type", "scale_grad_by_freq", "sparse"
    options = {name: getattr(layer, name) for name in names}
    twin = nn.Embedding(layer.num_embeddings, 4 * layer.embedding_dim, device="meta", **options)
    filled(twin, layer, lambda weight: weight.flatten(1))
    return graph(lambda m, x: _wrappers.grouped(m.layer(x)), layer=twin)


def recurrent(layer: Any) -> nn.Module:
    """The real form of a recurrent stack or cell."""
    kind, is_stack = layer.mode.partition("_")[0], hasattr(layer, "num_layers")
    names = ["bias", *["nonlinearity"] * (kind == "RNN")]
    names += ["num_layers", "batch_first", "dropout", "bidirectional"] * is_stack
    options = {name: getattr(layer, name) for name in names}
    if is_stack and layer.proj_size:
        options["proj_size"] = 4 * layer.proj_size
    twin = getattr(nn, kind if is_stack else f"{kind}Cell")(
        4 * layer.input_size, 4 * layer.hidden_size, device="meta", **options
    )
    twin = filled(twin, layer, expand).to()  # which on a GPU packs the weights for cuDNN
    if kind == "LSTM":
        return independent((_wrappers.LSTM if is_stack else _wrappers.LSTMCell)(twin))
    return independent((_wrappers.Recurrent if is_stack else _wrappers.Cell)(twin))


def attention(layer: Any) -> nn.Module:
    twin = nn.MultiheadAttention(
        4 * layer.embed_dim,
        layer.num_heads,
        layer.dropout,
        layer.in_proj_bias is not None,
        layer.bias_k is not None,
        layer.add_zero_attn,
        4 * layer.kdim,
        4 * layer.vdim,
        layer.batch_first,
        device="meta",
    )
    filled(twin.out_proj, layer.out_proj, expand)
    return independent(_wrappers.Attention(filled(twin, layer, expand)))


def independent(wrapper: nn.Module) -> nn.Module:
    """A wrapper whose class is rebuilt from its source, as unpickling does, and so is not ours."""
    return copy.copy(wrapper)
