"""Refusing a matrix that cannot fit, before it is allocated."""

import torch

from qtorch._core.memory import available_memory
from qtorch.optim._curvature.operator import Curvature


def check_memory(curvature: Curvature, bytes_per_entry: float) -> None:
    """Every rank judges by the one with least memory, or the others would wait for it forever."""
    size, device = curvature.vector.size, curvature.like.device
    needed = bytes_per_entry * size**2
    available = curvature.ranks.least(available_memory(device), device)
    if needed > available:
        raise torch.OutOfMemoryError(
            f"a dense solver for {size:,} real parameters needs about {needed / 1e9:,.1f} GB of "
            f"memory, and {available / 1e9:,.1f} GB are available. "
            "Use solver='cg', which needs no matrix"
        )
