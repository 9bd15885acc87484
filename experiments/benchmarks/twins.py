"""Layers and networks beside their torch twins of the same real width, in each of three modes."""

from typing import Any

import torch
from torch import nn

from qtorch._doctor.timing import Work
from qtorch._doctor.twins import Twins, Use, both

MODES = ("float32", "bf16 autocast", "both compiled")


def linear(width: int, batch: int) -> Twins:
    return Twins(*both("Linear", width, width), (batch, width))


def cnn(width: int) -> Twins:
    """Four 3×3 convolutions with batch norm and ReLU, pooled after the first and the third."""
    layers = []
    for index, (inputs, outputs) in enumerate([(1, 1), (1, 2), (2, 2), (2, 4)]):
        sizes = inputs * width, outputs * width
        layers += [both("Conv2d", *sizes, kernel_size=3, padding=1, bias=False)]
        layers += [both("BatchNorm2d", sizes[1]), (nn.ReLU(), nn.ReLU())]
        layers += [] if index % 2 else [both("MaxPool2d", kernel_size=2)]
    ours, real = (nn.Sequential(*side) for side in zip(*layers, strict=True))
    return Twins(ours, real, (32, width, 32, 32), is_map=True)


def transformer(width: int, sequences: int) -> Twins:
    """One encoder layer of four heads. It has no dropout, which would flatter ours."""
    options = {"nhead": 4, "dim_feedforward": 4 * width, "dropout": 0.0, "batch_first": True}
    return Twins(*both("TransformerEncoderLayer", width, **options), (sequences, 64, width))


def contenders(twins: Twins, mode: str, device: torch.device, use: Use) -> tuple[Work, Work]:
    """Our work and the twin's. ``use`` makes each from a function and its input."""
    sides: Any = twins.on(device, torch.bfloat16 if mode == "bf16 autocast" else None)
    if mode == "both compiled":
        torch.compiler.reset()
        sides = [(torch.compile(module, fullgraph=True, dynamic=False), x) for module, x in sides]
    return use(*sides[0]), use(*sides[1])
