"""The real forms of our layers that multiply by a weight."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from qtorch._ops.block_form import rotation_matrix, widely_linear_matrix
from qtorch.algebra._product import conj
from qtorch.interop._converted import expand
from qtorch.interop._graphs import WIDTHS, from_channels, graph, on_channels, to_channels
from qtorch.interop._wrappers import grouped, packaged
from qtorch.nn import QRotationLinear, QWidelyLinear


def twin_of(layer: Any, kind: Any, **given: Any) -> Any:
    """An empty torch layer with our layer's settings of the same names, four times as wide."""
    names = inspect.signature(nn.RNNBase if issubclass(kind, nn.RNNBase) else kind).parameters
    settings = {n: getattr(layer, n) for n in names if n != "mode" and hasattr(layer, n)}
    settings |= {name: 4 * settings[name] for name in WIDTHS & settings.keys()}
    if settings.get("momentum") is not None:  # TorchScript refuses an integer
        settings["momentum"] = float(settings["momentum"])
    if "bias" in settings:
        settings["bias"] = isinstance(layer.bias, Tensor) or bool(layer.bias)
    if settings.get("proj_size") == 0:  # which torch refuses outside an LSTM
        del settings["proj_size"]
    return kind(**settings | given | {"device": "meta"})


def filled(twin: Any, layer: nn.Module, change: Callable[[Tensor], Tensor] = expand) -> Any:
    """An empty torch layer, with the real forms of our layer's parameters."""
    for name, _ in list(twin.named_parameters(recurse=False)):
        value = getattr(layer, name)
        real = value.flatten(-2) if "bias" in name else change(value)
        setattr(twin, name, nn.Parameter(real.contiguous(), value.requires_grad))
    return twin


def dense(layer: Any) -> nn.Module:
    change: Callable[[Tensor], Tensor] = expand
    if isinstance(layer, QWidelyLinear | QRotationLinear):
        change = widely_linear_matrix if isinstance(layer, QWidelyLinear) else rotation_matrix
    twin = filled(twin_of(layer, nn.Linear), layer, change)
    return graph(lambda m, x: grouped(m.layer(x.flatten(-2))), layer=twin)


def convolution(layer: Any) -> nn.Module:
    spatial = len(layer.kernel_size)
    twin = twin_of(layer, getattr(nn, f"Conv{'Transpose' * layer.transposed}{spatial}d"))
    dim = -1 - spatial
    if not layer.transposed:
        return on_channels(filled(twin, layer), dim)
    return graph(
        lambda m, x, size: from_channels(m.layer(to_channels(x, dim), size), dim),
        sized=True,
        layer=filled(twin, layer, lambda weight: expand(conj(weight))),
    )


def embedding(layer: Any) -> nn.Module:
    twin = filled(twin_of(layer, nn.Embedding), layer, lambda weight: weight.flatten(1))
    return graph(lambda m, x: grouped(m.layer(x)), layer=twin)


def recurrent(layer: Any) -> nn.Module:
    """The real form of a recurrent stack or cell."""
    kind, cell = layer.mode.partition("_")[0], "" if hasattr(layer, "num_layers") else "Cell"
    given = {"nonlinearity": layer.nonlinearity} if kind == "RNN" else {}
    twin = filled(twin_of(layer, getattr(nn, kind + cell), **given), layer)
    wrapper = getattr(packaged(), ("LSTM" if kind == "LSTM" else "Recurrent") + cell)
    return wrapper(twin.to())  # which on a GPU packs the weights for cuDNN


def attention(layer: Any) -> nn.Module:
    given = {"bias": layer.in_proj_bias is not None, "add_bias_kv": layer.bias_k is not None}
    twin = filled(twin_of(layer, nn.MultiheadAttention, **given), layer)
    filled(twin.out_proj, layer.out_proj)
    return packaged().Attention(twin)
