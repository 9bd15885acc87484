"""Layers against torch's real layer of the same width, the expanded weight, and the peers."""

import copy
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest.mock import MagicMock

import torch
from torch import Tensor, nn

import qtorch
from experiments.benchmarks.timing import Row, compare, peer
from qtorch._doctor.twins import both, inference, training, twin_inputs

_SPEECHBRAIN = "speechbrain.nnet.quaternion_networks"


class _ExpandedWeight(nn.Module):
    """The method of other libraries: four real weights, joined into one in each call."""

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self.parts = nn.ParameterList(part.clone() for part in layer.weight.detach().unbind(-1))
        self.bias = nn.Parameter(qtorch.to_blocks(layer.bias.detach(), 0))

    def forward(self, blocks: Tensor) -> Tensor:
        w, x, y, z = self.parts
        rows = [[w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w]]
        weight = torch.cat([torch.cat(row, 1) for row in rows])
        if weight.ndim == 2:
            return nn.functional.linear(blocks, weight, self.bias)
        return nn.functional.conv2d(blocks, weight, self.bias, padding=1)


def expanded(layer: nn.Module, x: Tensor) -> tuple[nn.Module, Tensor]:
    """That method's twin of a layer, and its input, checked to give the same output."""
    twin, blocks = _ExpandedWeight(layer), qtorch.to_blocks(x, 1)
    if blocks.ndim == 4:  # its faster layout
        blocks = blocks.contiguous(memory_format=torch.channels_last)
    torch.testing.assert_close(twin(blocks), qtorch.to_blocks(layer(x), 1), rtol=1e-2, atol=1e-3)
    return twin, blocks


def run(device: torch.device) -> Iterator[Row]:
    # SpeechBrain imports torchaudio, whose builds each fit one torch. Its layers never use it.
    sys.modules.setdefault("torchaudio", MagicMock(__version__="2.11.0"))
    yield from _linear(device, 512, 1024, True, 1.7, None)
    yield from _linear(device, 256, 32, True, 1.2, None)
    yield from _linear(device, 1024, 1, False, 2, None)
    yield from _linear(device, 8, 32, True, None, 1)
    yield from _convolution(device, 128, 8, 1.5)
    yield from _convolution(device, 16, 32, 1)
    yield from _lstm(device)
    yield from _product(device)


def _linear(
    device: torch.device,
    width: int,
    batch: int,
    trains: bool,
    target: float | None,
    peer_target: float | None,
) -> list[Row]:
    use = training if trains else inference
    layer, real = both("Linear", width, width, device=device)
    x = torch.randn(batch, width, 4, device=device)
    blocks, theirs = qtorch.to_blocks(x, 1), None
    if module := peer(f"{_SPEECHBRAIN}.q_linear"):
        other = module.QLinear(width, input_shape=blocks.shape).to(device)
        qtorch.interop.import_weights(layer, other.state_dict(), source="speechbrain")
        torch.testing.assert_close(
            qtorch.to_blocks(layer(x), 1), other(blocks), rtol=1e-2, atol=1e-3
        )
        theirs = use(other, blocks)
    others = {
        "nn.Linear": (use(real, blocks), target),
        "expanded weight": (use(*expanded(layer, x)), None),
        "SpeechBrain": (theirs, peer_target),
    }
    return compare(f"QLinear {width}→{width}, batch {batch}, {use.__name__}", use(layer, x), others)


def _convolution(device: torch.device, channels: int, side: int, target: float) -> list[Row]:
    layer, real = both("Conv2d", channels, channels, kernel_size=3, padding=1, device=device)
    x, _ = twin_inputs((32, channels, side, side), True, device=device)
    image = torch.randn(32, 4 * channels, side, side, device=device)
    last: Any = {"memory_format": torch.channels_last}
    others = {
        "nn.Conv2d": (training(real, image), target),
        "nn.Conv2d, channels-last": (
            training(copy.deepcopy(real).to(**last), image.to(**last)),
            None,
        ),
        "expanded weight": (training(*expanded(layer, x)), None),
    }
    return compare(
        f"QConv2d 3×3, {channels} channels, {side}×{side}, batch 32, training",
        training(layer, x),
        others,
    )


def _lstm(device: torch.device) -> list[Row]:
    x, theirs = torch.randn(16, 100, 256, device=device), None
    if module := peer(f"{_SPEECHBRAIN}.q_RNN"):
        theirs = training(module.QLSTM(64, input_shape=x.shape).to(device), x)
    layer, real = both("LSTM", 64, 64, batch_first=True, device=device)
    others = {"nn.LSTM": (training(real, x), 0.9), "SpeechBrain": (theirs, 5.0)}
    ours = training(layer, x.view(16, 100, 64, 4))
    return compare("QLSTM 64→64, 100 steps, batch 16, training", ours, others)


def _sixteen_multiplies(p: Tensor, q: Tensor) -> Tensor:
    (a, b, c, d), (w, x, y, z) = p.unbind(-1), q.unbind(-1)
    parts = [a * w - b * x - c * y - d * z, a * x + b * w + c * z - d * y]
    return torch.stack([*parts, a * y - b * z + c * w + d * x, a * z + b * y - c * x + d * w], -1)


def _product(device: torch.device) -> list[Row]:
    (p, q), theirs = torch.randn(2, 1_000_000, 4, device=device), None
    torch.testing.assert_close(qtorch.mul(p, q), _sixteen_multiplies(p, q))
    if roma := peer("roma"):
        theirs = partial(roma.quat_product, qtorch.to_xyzw(p), qtorch.to_xyzw(q))
        torch.testing.assert_close(qtorch.mul(p, q), qtorch.from_xyzw(theirs()))
    others = {
        "sixteen multiplies": (partial(_sixteen_multiplies, p, q), 5.0),
        "roma": (theirs, None),
    }
    return compare("mul, a million pairs", partial(qtorch.mul, p, q), others)
