"""When tensors go to the kernels of :mod:`qtorch._kernels.cpu`, and how."""

import importlib
from functools import cache
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from qtorch._core.dispatch import is_unwatched

# Smaller work does not repay the half second that loading Numba takes.
FEWEST_QUATERNIONS = 2**9


@cache
def compiled(name: str) -> Any:
    return importlib.import_module(f"qtorch._kernels.cpu.{name}")


def takes_kernels(*tensors: Tensor, per_quaternion: int = 4) -> bool:
    """Whether to use a kernel. Torch is two to five times as slow on rows of four."""
    if torch.compiler.is_compiling():  # where a test of the size would fix it
        return False
    sizes = tuple(map(Tensor.numel, tensors))
    if sum(sizes) < per_quaternion * FEWEST_QUATERNIONS or 0 in sizes:
        return False
    return tensors[0].itemsize >= 4 and is_unwatched(*tensors)


def as_array(tensor: Tensor, *shape: int) -> NDArray[Any]:
    """A contiguous array, which shares a contiguous tensor's memory."""
    return tensor.contiguous().numpy(force=True).reshape(shape)
