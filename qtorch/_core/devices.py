"""Where float64 arithmetic happens for a device that has none, such as Apple's GPUs."""

from functools import cache

import torch
from torch import Tensor

_CPU = torch.device("cpu")


def has_float64(device: torch.device) -> bool:
    return device.type in ("cpu", "cuda", "meta") or _computes_in_float64(device)


def float64_device(device: torch.device) -> torch.device:
    """The device itself if it can, and else the CPU."""
    return device if has_float64(device) else _CPU


def as_float64(tensor: Tensor) -> Tensor:
    """On :func:`float64_device`. It moves first, or the device would do the cast."""
    return tensor.to(float64_device(tensor.device)).double()


@cache
def _computes_in_float64(device: torch.device) -> bool:
    try:
        torch.ones(1, dtype=torch.float64, device=device).sqrt()
    except (TypeError, RuntimeError):
        return False
    return True
