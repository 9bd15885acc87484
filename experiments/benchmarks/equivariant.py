"""The equivariant classifier against its twin, a plain convolutional network of its real width."""

from collections.abc import Iterator

import torch

from experiments.benchmarks.timing import Row, compare
from qtorch._doctor.twins import training
from qtorch.models import EquivariantClassifier


def run(device: torch.device) -> Iterator[Row]:
    series = torch.randn(64, 2, 128, 4, device=device)
    for width in (16, 32, 64):
        ours, twin = (
            training(EquivariantClassifier(2, 6, [width] * 3, quaternion=kind).to(device), series)
            for kind in (True, False)
        )
        yield from compare(f"{width} channels", ours, {"its real twin": (twin, None)})
