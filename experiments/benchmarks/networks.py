"""Whole training steps, optimizer included, against the real network of the same width."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import qtorch
from experiments.benchmarks.timing import Row, compare, peak_bytes, single
from qtorch._doctor.timing import Work
from qtorch.models._twins import twin_layer


class _Residual(nn.Sequential):
    def forward(self, input: Tensor) -> Tensor:
        return torch.relu(input + super().forward(input))


def residual_network(quaternion: bool) -> nn.Module:
    """Two stages of two blocks, 256 and 512 real channels wide, for 16×16 images."""
    layer = partial(twin_layer, quaternion=quaternion)

    def unit(inputs: float, outputs: int, stride: int = 1) -> list[nn.Module]:
        options: dict[str, Any] = {"kernel_size": 3, "stride": stride, "padding": 1, "bias": False}
        return [layer("Conv2d", inputs, outputs, **options), layer("BatchNorm2d", outputs)]

    def stage(inputs: float, width: int, stride: int) -> list[nn.Module]:
        blocks = [
            _Residual(*unit(width, width), nn.ReLU(True), *unit(width, width)) for _ in range(2)
        ]
        return [*unit(inputs, width, stride), nn.ReLU(True), *blocks]

    entry = [qtorch.nn.QFromRGB()] if quaternion else []
    body = *stage(3 / 4, 64, 1), *stage(64, 128, 2), layer("AdaptiveAvgPool2d", output_size=1)
    return nn.Sequential(*entry, *body, nn.Flatten(), nn.Linear(512, 10))


def encoder(quaternion: bool) -> nn.Module:
    """Two layers, 1024 real features wide with 8 heads, for 64 tokens."""
    layer = partial(twin_layer, quaternion=quaternion)
    block = layer("TransformerEncoderLayer", 256, nhead=8, dim_feedforward=1024, batch_first=True)
    entry = [qtorch.nn.QFromReal()] if quaternion else []
    body = layer("TransformerEncoder", encoder_layer=block, num_layers=2)
    return nn.Sequential(*entry, body, nn.Flatten(), nn.Linear(64 * 1024, 10))


def step(model: nn.Module, x: Tensor, **options: Any) -> Work:
    """A training step. The options are Adam's."""
    optimizer = torch.optim.Adam(model.to(x.device).parameters(), 1e-5, **options)
    labels = torch.randint(10, (len(x),), device=x.device)

    def work() -> None:
        nn.functional.cross_entropy(model(x), labels).backward()
        optimizer.step()
        optimizer.zero_grad()

    return work


NETWORKS = {
    "Residual network": (residual_network, (32, 3, 16, 16)),
    "Transformer encoder": (encoder, (16, 64, 1024)),
}


def run(device: torch.device) -> Iterator[Row]:
    for name, (build, shape) in NETWORKS.items():
        x = torch.randn(shape, device=device)
        others = {"real network": (step(build(False), x), 1.3)}
        yield from compare(f"{name}, training step", step(build(True), x), others, rounds=7)
        # Each in a new process, so that the scratch memory which qtorch keeps is counted.
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            ours, real = pool.map(partial(_peak, name, device), (True, False))
        note = f"ours {ours / 1e6:.0f} MB"
        yield single(f"{name}, peak memory", "real network", real / ours, 1, note)


def _peak(name: str, device: torch.device, quaternion: bool) -> int:
    """The most tensor memory held, weights and Adam's moments included, over two steps."""
    build, shape = NETWORKS[name]

    def two_steps() -> None:
        work = step(build(quaternion), torch.randn(shape, device=device))
        work()
        work()

    return peak_bytes(two_steps, device)
