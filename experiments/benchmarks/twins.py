"""Layers and networks beside their torch twins of the same real width, in each of three modes."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import qtorch
from qtorch._doctor.timing import Work

MODES = ("float32", "bf16 autocast", "both compiled")

#: Makes the work to time, from a model and its input.
Use = Callable[[Any, Tensor], Work]


class Twins(NamedTuple):
    ours: nn.Module
    real: nn.Module
    #: Our input's shape, without the trailing 4.
    shape: tuple[int, ...]
    #: Whether that is a feature map, which both then store channels-last.
    is_map: bool = False
    #: Whether autocast would hand the layer bfloat16, as it does after a product.
    follows_a_product: bool = False


def linear(width: int, batch: int) -> Twins:
    return Twins(qtorch.nn.QLinear(width, width), nn.Linear(4 * width, 4 * width), (batch, width))


def on_a_map(ours: nn.Module, real: nn.Module) -> Twins:
    """Layers between convolutions, of 16 channels."""
    return Twins(ours, real, (32, 16, 32, 32), is_map=True, follows_a_product=True)


def on_tokens(ours: nn.Module, real: nn.Module) -> Twins:
    """Layers between dense layers, of 64 features."""
    return Twins(ours, real, (2048, 64), follows_a_product=True)


def cnn(width: int) -> Twins:
    """Four 3×3 convolutions with batch norm and ReLU, pooled after the first and the third."""

    def build(per: int, conv: Any, norm: Any, pool: Any) -> nn.Module:
        layers: list[nn.Module] = []
        for index, (inputs, outputs) in enumerate([(1, 1), (1, 2), (2, 2), (2, 4)]):
            layers += [conv(inputs * per, outputs * per, 3, padding=1, bias=False)]
            layers += [norm(outputs * per), nn.ReLU(), *([] if index % 2 else [pool(2)])]
        return nn.Sequential(*layers)

    ours = build(width, qtorch.nn.QConv2d, qtorch.nn.QBatchNorm2d, qtorch.nn.QMaxPool2d)
    real = build(4 * width, nn.Conv2d, nn.BatchNorm2d, nn.MaxPool2d)
    return Twins(ours, real, (32, width, 32, 32), is_map=True)


def transformer(width: int, sequences: int) -> Twins:
    """One encoder layer of four heads. It has no dropout, which would flatter ours."""
    ours = qtorch.nn.QTransformerEncoderLayer(width, 4, 4 * width, 0.0, batch_first=True)
    real = nn.TransformerEncoderLayer(4 * width, 4, 16 * width, 0.0, batch_first=True)
    return Twins(ours, real, (sequences, 64, width))


def contenders(twins: Twins, mode: str, device: torch.device, use: Use) -> tuple[Work, Work]:
    """Our work and the twin's. ``use`` makes each from a function and its input."""
    real: Any = copy.deepcopy(twins.real).to(device)
    if twins.is_map:
        batch, channels, *sides = twins.shape
        stored = torch.randn(batch, *sides, channels, 4, device=device)
        inputs = stored.movedim(-2, 1), stored.flatten(-2).movedim(-1, 1)
        real = real.to(memory_format=torch.channels_last)
    else:
        stored = torch.randn(*twins.shape, 4, device=device)
        inputs = stored, stored.flatten(-2)
    if mode == "bf16 autocast" and twins.follows_a_product:
        inputs = inputs[0].bfloat16(), inputs[1].bfloat16()
    if mode == "both compiled":
        torch.compiler.reset()
    ours = twins.ours.to(device)
    return use(_in_mode(mode, ours), inputs[0]), use(_in_mode(mode, real), inputs[1])


def _in_mode(mode: str, module: nn.Module) -> Any:
    if mode == "both compiled":
        return torch.compile(module, fullgraph=True, dynamic=False)
    return Autocast(module) if mode == "bf16 autocast" else module


class Autocast(nn.Sequential):
    def forward(self, input: Tensor) -> Any:
        with torch.autocast(input.device.type, torch.bfloat16):
            return super().forward(input)
