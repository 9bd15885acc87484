"""Layers and networks of ordinary sizes against their torch twins, in each of three modes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from experiments.benchmarks import twins
from experiments.benchmarks.timing import Row, compare
from qtorch import nn as q
from qtorch._doctor.timing import Work
from qtorch._doctor.twins import Twins, Use, both, inference, training

#: A target for each mode. None measures without one, and modes beyond the tuple are left out.
_Targets = tuple[float | None, ...]

_ROUNDS = 11
_BETWEEN_PRODUCTS = 0.9, 0.8


def run(device: torch.device) -> Iterator[Row]:
    for work, pair, targets, use in _works():
        for mode, target in zip(twins.MODES, targets, strict=False):
            ours, real = twins.contenders(pair, mode, device, use)
            others: dict[str, tuple[Work | None, float | None]] = {"torch's twin": (real, target)}
            if mode == "float32" and device.type == "cpu" and isinstance(pair.real, nn.Linear):
                others["the twin on oneDNN"] = _on_onednn(pair, use), None
            yield from compare(f"{work}, {mode}", ours, others, _ROUNDS)


def _works() -> Iterator[tuple[str, Twins, _Targets, Use]]:
    yield "Small CNN", twins.cnn(16), (1.15, 0.95, 1.1), training
    yield "Small transformer", twins.transformer(32, 24), (1.05, 0.9, 1), training
    yield "Wide transformer", twins.transformer(128, 16), (1.7, 1.1, 1.5), training
    dense: list[tuple[int, int, _Targets, Use]] = [
        (512, 1024, (1.8, 1.4, 1.8), training),  # or 3 in float32, where oneDNN is twice MKL
        (64, 1024, (1.4, 0.9, None), training),
        (32, 256, (0.9, None, None), training),
        (8, 32, (0.65, None, None), training),
        (1024, 1, (2.5, None, 2.5), inference),
    ]
    for width, batch, targets, use in dense:
        work = f"QLinear {width}→{width}, batch {batch}, {use.__name__}"
        yield work, twins.linear(width, batch), targets, use
    maps = partial(Twins, shape=(32, 16, 32, 32), is_map=True, follows_a_product=True)
    tokens = partial(Twins, shape=(2048, 64), follows_a_product=True)
    between = {
        "QBatchNorm2d": maps(*both("BatchNorm2d", 16)),
        "QGroupNorm": maps(*both("GroupNorm", num_groups=4, num_channels=16)),
        "QMaxPool2d": maps(*both("MaxPool2d", kernel_size=2)),
        "QLayerNorm": tokens(*both("LayerNorm", 64)),
        "QRMSNorm": tokens(*both("RMSNorm", 64)),
    }
    for work, pair in between.items():
        yield work, pair, _BETWEEN_PRODUCTS, training
    whitening = maps(q.QBatchNorm2d(16, whiten=True), nn.BatchNorm2d(64))
    yield "Whitening, against plain batch norm", whitening, (0.5, None), training
    yield "QModReLU, against GELU", tokens(q.QModReLU(64), nn.GELU()), (0.6, None), training


def _on_onednn(pair: Twins, use: Use) -> Work | None:
    """The real layer with all three products on oneDNN, which torch's own does not take."""
    if not torch.backends.mkldnn.is_available():
        return None
    layer = _OneDNNLinear(4 * pair.shape[1], 4 * pair.shape[1])
    x = torch.randn(pair.shape[0], layer.in_features, requires_grad=True)
    leaves = [x, *layer.parameters()]
    outputs = layer(x), nn.Linear.forward(layer, x)
    grads = [torch.autograd.grad(y.square().mean(), leaves) for y in outputs]
    torch.testing.assert_close((outputs[0], grads[0]), (outputs[1], grads[1]), rtol=0, atol=1e-4)
    return use(layer, x)


class _OneDNNLinear(nn.Linear):
    def forward(self, input: Tensor) -> Tensor:
        apply = _OneDNNProduct.apply if torch.is_grad_enabled() else _product
        return apply(input, self.weight, self.bias)


def _product(rows: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise.default(rows, matrix, bias, "none", [], "")


class _OneDNNProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, input: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        ctx.save_for_backward(input, weight)
        return _product(input, weight, bias)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        input, weight = ctx.saved_tensors
        return _product(g, weight.t()), _product(g.t(), input.t()), g.sum(0)
