"""How much memory a device has."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch


def available_memory(device: torch.device) -> float:
    """A GPU's free bytes, or all of the host's, which can swap or drop its file cache."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return host_memory()


@cache
def host_memory() -> float:
    limits = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):  # a container's own limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=32e9)
