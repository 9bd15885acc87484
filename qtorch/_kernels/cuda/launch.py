"""Starting a kernel."""

from typing import Any

import torch
from torch import Tensor


def launch(kernel: Any, programs: int, first: Tensor, *arguments: Any, **options: Any) -> None:
    """On the device of ``first``. Triton would take the current one."""
    with torch.cuda.device_of(first):
        kernel[programs,](first, *arguments, **options)


def next_power_of_two(size: int) -> int:
    return 1 << (size - 1).bit_length()
