"""Layers and networks at sizes that fill a GPU, in float32, TF32 and bfloat16 autocast."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

import qtorch
from experiments.benchmarks import networks
from experiments.benchmarks.layers import expanded, inference, training
from experiments.benchmarks.timing import Row, compare
from experiments.benchmarks.twins import Autocast
from qtorch._doctor.precisions import tf32
from qtorch._doctor.timing import Work

PRECISIONS = ("float32", "TF32", "bfloat16")
_ROUNDS = 5


class _Twins(NamedTuple):
    work: str
    ours: nn.Module
    real: nn.Module
    input: Tensor
    use: Callable[[nn.Module, Tensor], Work] = training


def run(device: torch.device) -> Iterator[Row]:
    for twins in _layers(device):
        yield from _layer_rows(twins)
    for name, (build, (_, *sample)) in networks.NETWORKS.items():
        x = torch.randn(256, *sample, device=device)
        ours, real = build(True), _channels_last(build(False))
        for precision in PRECISIONS:
            with _running_in(precision) as wrap:
                others = {"real network": (networks.step(wrap(real), x), None)}
                work = f"{name}, batch {len(x)}, whole step, {precision}"
                yield from compare(work, networks.step(wrap(ours), x), others, _ROUNDS)


def _layers(device: torch.device) -> Iterator[_Twins]:
    q, randn = qtorch.nn, partial(torch.randn, device=device)

    def feature_map(batch: int, channels: int, side: int) -> Tensor:
        return randn(batch, side, side, channels, 4).movedim(-2, 1)

    def dense(width: int, batch: int, use: Callable[[nn.Module, Tensor], Work]) -> _Twins:
        layers = q.QLinear(width, width), nn.Linear(4 * width, 4 * width)
        return _Twins(f"QLinear {width}, batch {batch}", *layers, randn(batch, width, 4), use)

    for width in (64, 512, 2048):
        yield dense(width, 4096, training)
    yield dense(2048, 1, inference)
    for channels, side in ((16, 32), (64, 32), (256, 16)):
        yield _Twins(
            f"QConv2d 3×3, {channels} channels, {side}×{side}, batch 128",
            q.QConv2d(channels, channels, 3, padding=1),
            nn.Conv2d(4 * channels, 4 * channels, 3, padding=1),
            feature_map(128, channels, side),
        )
    yield _Twins(
        "QLSTM 256, 100 steps, batch 64",
        q.QLSTM(256, 256),
        nn.LSTM(1024, 1024),
        randn(100, 64, 256, 4),
    )
    images, tokens = feature_map(128, 64, 32), randn(16384, 256, 4)
    yield _Twins("QBatchNorm2d", q.QBatchNorm2d(64), nn.BatchNorm2d(256), images)
    yield _Twins("QGroupNorm", q.QGroupNorm(8, 64), nn.GroupNorm(8, 256), images)
    yield _Twins("QMaxPool2d", q.QMaxPool2d(2), nn.MaxPool2d(2), images)
    yield _Twins("QLayerNorm", q.QLayerNorm(256), nn.LayerNorm(1024), tokens)
    yield _Twins("QRMSNorm", q.QRMSNorm(256), nn.RMSNorm(1024), tokens)
    yield _Twins("QModReLU", q.QModReLU(256), nn.GELU(), tokens)


def _layer_rows(twins: _Twins) -> Iterator[Row]:
    work, ours, real, x, use = twins
    contenders = {f"nn.{type(real).__name__}": (_channels_last(real).to(x.device), _as_real(x))}
    ours.to(x.device)
    if isinstance(real, (nn.Linear, nn.Conv2d)):
        with tf32(False):
            contenders["expanded weight"] = expanded(ours, x)
    multiplies = isinstance(real, (nn.Linear, nn.Conv2d, nn.LSTM))
    for precision in PRECISIONS if multiplies else ("float32", "bfloat16"):
        # As the layer before would leave its output.
        dtype = torch.bfloat16 if precision == "bfloat16" else torch.float32
        with _running_in(precision) as wrap:
            others = {
                name: (use(wrap(layer), input.to(dtype)), None)
                for name, (layer, input) in contenders.items()
            }
            label = f"{work}, {use.__name__}, {precision}"
            yield from compare(label, use(wrap(ours), x.to(dtype)), others, _ROUNDS)


@contextmanager
def _running_in(precision: str) -> Iterator[Callable[[nn.Module], nn.Module]]:
    """Sets the switches, and gives the wrapper that a module needs."""
    with tf32(precision != "float32"):
        yield Autocast if precision == "bfloat16" else lambda module: module


def _channels_last(module: nn.Module) -> nn.Module:
    return module.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def _as_real(x: Tensor) -> Tensor:
    return x.movedim(1, -2).flatten(-2).movedim(-1, 1) if x.ndim == 5 else x.flatten(-2)
