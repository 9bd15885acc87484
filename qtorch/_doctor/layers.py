"""Checks of the layers, their functions and the models.

Sizes are odd, and large enough for the kernels. Activations are smooth, as rounding would move a
ReLU's kink across some of its inputs.
"""

from collections.abc import Callable, Iterator
from functools import partial
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

import qtorch
from qtorch import nn
from qtorch._doctor.check import Check, Input, of_function
from qtorch._doctor.ops import op, then

_ROWS, _TOKENS = (37, 19, 4), (9, 3, 8, 4)
_MAPS = {1: (3, 6, 37, 4), 2: (3, 6, 10, 7, 4), 3: (3, 6, 4, 5, 3, 4)}


def _layer(name: str, inputs: list[Input], *arguments: Any, **options: Any) -> Check:
    kind = attrgetter(name.split()[0])(nn)
    return Check(f"nn.{name}", partial(kind, *arguments, **options), inputs)


def _function(name: str, *inputs: Input, **options: Any) -> Check:
    return op(f"nn.functional.{name}", *inputs, **options)


def _layer_and_function(
    layer: str, function: str, inputs: list[Input], *arguments: Any, halves: bool = True
) -> Iterator[Check]:
    yield Check(f"nn.{layer}", partial(getattr(nn, layer), *arguments), inputs, halves=halves)
    yield _function(function, *inputs, call=then(*arguments), halves=halves)


def _indices(*shape: int) -> Input:
    return lambda: torch.randint(7, shape)


def _channels_last() -> Tensor:
    return torch.randn(3, 10, 7, 6, 4).movedim(-2, 1)


def products() -> Iterator[Check]:
    for algorithm in ("auto", "eight", "expand_input", "expand_weight"):
        yield _layer(f"QLinear {algorithm}", [_ROWS], 19, 33, algorithm=algorithm)
    yield _layer("QLinear few rows", [(3, 19, 4)], 19, 33)
    yield _layer("QLinear wide", [(300, 256, 4)], 256, 260)
    yield _layer("QWidelyLinear", [_ROWS], 19, 33)
    yield _layer("QRotationLinear", [_ROWS], 19, 33)
    yield _layer("QEmbedding", [_indices(5, 3)], 7, 19)
    for name in ("linear", "rotation_linear"):
        yield _function(name, _ROWS, (33, 19, 4), (33, 4))
    yield _function("widely_linear", _ROWS, (4, 33, 19, 4), (33, 4))
    yield _function("embedding", _indices(5, 3), (7, 19, 4))
    for name in ("spectral_norm", "unitary"):
        yield Check(f"nn.utils.{name}", partial(_constrained, name), [(9, 3, 4)])
    for n, maps in _MAPS.items():
        for kind, name in (("Conv", "conv"), ("ConvTranspose", "conv_transpose")):
            for algorithm in ("expand_weight", "eight"):
                yield _layer(f"Q{kind}{n}d {algorithm}", [maps], 6, 7, 3, 1, 1, algorithm=algorithm)
            yield _function(f"{name}{n}d", maps, (6, 6, *[2] * n, 4), (6, 4), call=then(2))
    yield _layer("QConv2d grouped", [_channels_last], 6, 8, 3, 2, groups=2)


def _constrained(name: str) -> torch.nn.Module:
    return getattr(nn.utils, name)(nn.QLinear(3, 7)).eval()


def _dropout_refilled(dropout: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """Make dropout with p = 0.5 comparable between devices, whose random masks differ.

    If whole quaternions are dropped, refilling them gives 2x. The second result says if any was.
    """
    y = dropout(x)
    dropped = (y == 0).all(-1, keepdim=True)
    return y + 2 * x * dropped, dropped.any().to(x.dtype)


def pooling(device: torch.device) -> Iterator[Check]:
    for n, maps in _MAPS.items():
        yield from _layer_and_function(f"QMaxPool{n}d", f"max_pool{n}d", [maps], 3, 2, 1)
        yield from _layer_and_function(f"QAdaptiveMaxPool{n}d", f"adaptive_max_pool{n}d", [maps], 2)
        halves = n < 3 or device.type != "cpu"  # torch's CPU has no half 3-d average pooling
        yield from _layer_and_function(f"QAvgPool{n}d", f"avg_pool{n}d", [maps], 2, halves=halves)
        yield from _layer_and_function(
            f"QAdaptiveAvgPool{n}d", f"adaptive_avg_pool{n}d", [maps], 1, halves=halves
        )
        for kind in ("Zero", "Reflection", "Replication", "Circular"):
            yield _layer(f"Q{kind}Pad{n}d", [maps], 1)
    yield _layer("QMaxPool2d large", [(4, 6, 40, 37, 4)], 2)
    for suffix, shape in {"": _ROWS, **{f"{n}d": maps for n, maps in _MAPS.items()}}.items():
        layer = getattr(nn, f"QDropout{suffix}")()
        yield of_function(f"nn.QDropout{suffix}", partial(_dropout_refilled, layer), shape)
        yield _function(f"dropout{suffix}", shape, call=_dropout_refilled)
    yield _function("pad", _ROWS, call=then((1, 2)))
    yield from _layer_and_function(
        "QUpsample", "interpolate", [_MAPS[2]], (13, 9), None, "bilinear"
    )
    yield from _layer_and_function("QPixelShuffle", "pixel_shuffle", [(2, 8, 3, 5, 4)], 2)
    yield from _layer_and_function("QPixelUnshuffle", "pixel_unshuffle", [(2, 3, 4, 6, 4)], 2)


def _evaluating(whiten: bool) -> torch.nn.Module:
    norm = nn.QBatchNorm2d(6, momentum=0.5, whiten=whiten)
    norm(2 * torch.randn(_MAPS[2]) + 1)
    return norm.eval()


def norms() -> Iterator[Check]:
    for n, maps in _MAPS.items():
        yield _layer(f"QBatchNorm{n}d", [maps], 6)
        yield _layer(f"QInstanceNorm{n}d", [maps], 6, affine=True)
    yield _layer("QBatchNorm2d large", [(8, 6, 40, 37, 4)], 6)
    yield _layer("QBatchNorm2d whitening", [_channels_last], 6, whiten=True)
    yield Check("nn.QBatchNorm2d evaluating", partial(_evaluating, False), [_channels_last])
    yield Check("nn.QBatchNorm2d whitening, evaluating", partial(_evaluating, True), [_MAPS[2]])
    yield _layer("QGroupNorm", [_channels_last], 2, 6)
    yield _layer("QLayerNorm", [_ROWS], 19)
    yield _layer("QRMSNorm", [_ROWS], 19, 1e-5)
    yield _function("batch_norm", _MAPS[2], call=then(None, None, training=True))
    yield _function("instance_norm", _MAPS[2])
    yield _function("group_norm", _MAPS[2], call=then(2))
    yield _function("layer_norm", _ROWS, call=then((19,)))
    yield _function("rms_norm", _ROWS, call=then((19,), eps=1e-5))


def _attention_with_dropout(attend: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Ones, if the double backward sees the mask that the forward drew.

    Attention is linear in its values v, so a sum L of its outputs equals v · ∂L/∂v.
    """
    query, key, value = (x.requires_grad_() for x in inputs)
    total = (attend(query, key, value, dropout_p=0.25) * key.detach()).sum()
    (direct,) = torch.autograd.grad(total, query, retain_graph=True)
    (by_value,) = torch.autograd.grad(total, value, create_graph=True)
    (indirect,) = torch.autograd.grad(by_value, query, value.detach())
    return 1 + (indirect - direct) / direct.abs().max()


def sequences() -> Iterator[Check]:
    for kind in ("RNN", "LSTM", "GRU"):
        yield _layer(f"Q{kind}", [_TOKENS], 8, 5, 2, bidirectional=True)
        yield _layer(f"Q{kind}Cell", [_ROWS], 19, 5)
    heads, attention = [(2, 2, 32, 16, 4)] * 3, "scaled_dot_product_attention"
    yield _function(attention, *heads, call=then(is_causal=True))
    yield _function(f"{attention} dropout", *heads, call=_attention_with_dropout, derivatives=False)
    yield _layer("QMultiheadAttention", [_TOKENS] * 3, 8, 2)
    sizes = 8, 2, 12, 0.0, "gelu"
    for kind, inputs in (("Encoder", [_TOKENS]), ("Decoder", [_TOKENS] * 2)):
        yield _layer(f"QTransformer{kind}Layer", [*inputs], *sizes)
        yield Check(f"nn.QTransformer{kind}", partial(_stack, kind, sizes), inputs)
    yield _layer("QTransformer", [_TOKENS] * 2, 8, 2, 1, 1, *sizes[2:])


def _stack(kind: str, sizes: tuple[Any, ...]) -> torch.nn.Module:
    layer = getattr(nn, f"QTransformer{kind}Layer")(*sizes, norm_first=True)
    return getattr(nn, f"QTransformer{kind}")(layer, 2)


def _off_the_kink() -> Tensor:
    """Moduli of 0.5 and 2, for biases near -1."""
    return qtorch.random_rotation(220, 19) * (0.5 + 1.5 * torch.randint(2, (220, 19, 1)))


def others() -> Iterator[Check]:
    yield _layer("QModReLU", [_off_the_kink], 19, -1.0)
    yield _function("mod_relu", _off_the_kink, lambda: 0.1 * torch.randn(19) - 1)
    for layer, function in (("MSE", "mse"), ("L1", "l1"), ("Rotation", "rotation")):
        yield from _layer_and_function(f"Q{layer}Loss", f"{function}_loss", [(19, 4)] * 2)
    for name in ("QFlatten", "QToReal", "QModulus", "QToRGB"):
        yield _layer(name, [(2, 1, 5, 6, 4)])
    yield _layer("QFromReal", [(5, 12)])
    yield _layer("QFromRGB", [(2, 3, 5, 6)])
    yield _layer("equivariant.Linear", [_ROWS], 19, 7)
    yield _layer("equivariant.Conv1d", [_MAPS[1]], 6, 7, 3)
    for name in ("Product", "Gate", "Invariants", "Norm"):
        yield _layer(f"equivariant.{name}", [(3, 19, 23, 4)], 19)


def models() -> Iterator[Check]:
    def model(name: str, x: Input, *arguments: Any, **options: Any) -> Check:
        kind = getattr(qtorch.models, name)
        return Check(f"models.{name}", partial(kind, *arguments, **options), [x], slack=3)

    yield model("QMLP", _ROWS, 19, 3)
    # One pixel, as rounding would change which of two close ones the pooling takes.
    yield model("QResNet", (64, 3, 1, 1), 5, widths=[6, 6], activation="gelu")
    yield model("QAutoencoder", (4, 3, 12, 12), [6], 3)
    yield model("QLanguageModel", _indices(3, 9), 7, 8, 2, 1)
    yield model("QuatE", _indices(9, 3), 7, 7, 19)
    yield model("EquivariantClassifier", (8, 3, 37, 4), 3, 5, [6])
