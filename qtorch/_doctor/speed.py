"""The main layers' training speed beside their torch twins of the same real width."""

import copy
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn

import qtorch
from qtorch._doctor.precisions import Precision
from qtorch._doctor.timing import Work, interleaved
from qtorch._doctor.twins import Twins, both, training
from qtorch._kernels.gate import without_kernels

_ROUNDS = 3


class Race(NamedTuple):
    """A layer and its torch twin, to time against each other."""

    name: str
    layers: Callable[[], tuple[nn.Module, nn.Module]]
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

    def race(name: str, shape: tuple[int, ...], *sizes: int, **options: Any) -> Race:
        multiplies = name in ("Linear", "Conv2d")
        return Race(f"nn.Q{name}", partial(both, name, *sizes, **options), shape, multiplies)

    yield race("Linear", (rows, width), width, width)
    yield race("Conv2d", maps, channels, channels, kernel_size=3)
    yield race("BatchNorm2d", maps, channels)
    yield race("GroupNorm", maps, num_groups=8, num_channels=channels)
    yield race("MaxPool2d", maps, kernel_size=2)
    yield race("LayerNorm", tokens, tokens[1])
    yield race("RMSNorm", tokens, tokens[1])
    yield Race("nn.QModReLU", lambda: (qtorch.nn.QModReLU(tokens[1]), nn.GELU()), tokens)


def measure(race: Race, device: torch.device, precision: Precision) -> Speed:
    twins = Twins(*race.layers(), race.shape, len(race.shape) > 2, not race.multiplies)
    (ours, x), real = twins.on(device, precision.autocast)
    with precision.switches():
        contenders = {"real": training(*real), "ours": training(ours, x)}
        contenders["plain"] = partial(_without_kernels, training(copy.deepcopy(ours), x))
        times = interleaved(contenders, _ROUNDS)
    twin = times.pop("real")
    ratios = ([a / b for a, b in zip(twin, own, strict=True)] for own in times.values())
    return Speed(*map(statistics.median, ratios))


def _without_kernels(work: Work) -> None:
    with without_kernels():
        work()
