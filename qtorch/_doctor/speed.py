"""The main layers' training speed beside their torch twins of the same real width."""

import copy
import statistics
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import qtorch
from qtorch._doctor.precisions import Precision
from qtorch._doctor.timing import Work, interleaved
from qtorch._kernels.gate import without_kernels

_ROUNDS = 3


class Race(NamedTuple):
    """A layer and its torch twin, to time against each other."""

    name: str
    ours: Callable[[], nn.Module]
    real: Callable[[], nn.Module]
    #: The quaternion input's, without the trailing 4. Both layers get feature maps channels-last.
    shape: tuple[int, ...]
    #: Whether it multiplies matrices. Under autocast the others get half-precision input.
    multiplies: bool = False


class Speed(NamedTuple):
    """How many times as fast as the twin."""

    with_kernels: float
    without_kernels: float


def races_for(device: torch.device) -> Iterator[Race]:
    """The main layers, at sizes that keep this device busy."""
    width, rows, maps = (256, 512, (8, 16, 32, 32))
    if device.type != "cpu":
        width, rows, maps = (1024, 4096, (128, 64, 32, 32))
    channels, tokens = maps[1], (4 * rows, width // 4)

    def race(name: str, shape: tuple[int, ...], ours: Any, real: Any, **options: Any) -> Race:
        layers = partial(getattr(qtorch.nn, f"Q{name}"), *ours), partial(getattr(nn, name), *real)
        return Race(f"nn.Q{name}", *layers, shape, **options)

    yield race("Linear", (rows, width), [width] * 2, [4 * width] * 2, multiplies=True)
    yield race("Conv2d", maps, [channels] * 2 + [3], [4 * channels] * 2 + [3], multiplies=True)
    yield race("BatchNorm2d", maps, [channels], [4 * channels])
    yield race("GroupNorm", maps, [8, channels], [8, 4 * channels])
    yield race("MaxPool2d", maps, [2], [2])
    yield race("LayerNorm", tokens, [width // 4], [width])
    yield race("RMSNorm", tokens, [width // 4], [width])
    yield Race("nn.QModReLU", partial(qtorch.nn.QModReLU, width // 4), nn.GELU, tokens)


def measure(race: Race, device: torch.device, precision: Precision) -> Speed:
    batch, channels, *sides = race.shape
    stored = torch.randn(batch, *sides, channels, 4, device=device)
    if precision.autocast and not race.multiplies:
        stored = stored.to(precision.autocast)
    x, ours, real = stored.movedim(-2, 1), race.ours().to(device), race.real().to(device)
    if sides:
        real = real.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    with precision.switches():
        contenders = {
            "real": _training(real, stored.flatten(-2).movedim(-1, 1), precision),
            "ours": _training(ours, x, precision),
            "plain": _training(copy.deepcopy(ours), x, precision, without_kernels),
        }
        times = interleaved(contenders, _ROUNDS)
    twin = times.pop("real")
    ratios = ([a / b for a, b in zip(twin, own, strict=True)] for own in times.values())
    return Speed(*map(statistics.median, ratios))


def _training(
    layer: nn.Module,
    x: Tensor,
    precision: Precision,
    context: Callable[[], AbstractContextManager[None]] = nullcontext,
) -> Work:
    leaves = [x.detach().requires_grad_(), *layer.parameters()]

    def forward() -> Tensor:
        with precision.autocasting(x.device):
            return layer(leaves[0])

    upstream = torch.randn_like(forward())

    def work() -> None:
        with context():
            torch.autograd.grad(forward(), leaves, upstream)

    return work
