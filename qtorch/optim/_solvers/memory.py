"""Refusing a matrix that cannot fit, before it is allocated."""

import os
from contextlib import suppress
from pathlib import Path

import torch

from qtorch.optim._curvature.operator import Curvature


def check_memory(curvature: Curvature, bytes_per_entry: float) -> None:
    size = curvature.vector.size
    needed, available = bytes_per_entry * size**2, _memory(curvature.like.device)
    if needed > available:
        raise torch.OutOfMemoryError(
            f"a dense solver for {size:,} real parameters needs about {needed / 1e9:,.1f} GB of "
            f"memory, and there are {available / 1e9:,.1f} GB. "
            "Use solver='cg', which needs no matrix"
        )


def _memory(device: torch.device) -> float:
    if device.type == "cuda":
        return float(torch.cuda.get_device_properties(device).total_memory)
    limits = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):  # a container's own limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=32e9)
