"""Refusing a matrix that cannot fit, before it is allocated."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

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


def available_memory(device: torch.device) -> float:
    """A GPU's free bytes, or all of the host's, which can swap or drop its file cache."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return _host_memory()


@cache
def _host_memory() -> float:
    limits = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):  # a container's own limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=32e9)
