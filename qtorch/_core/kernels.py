"""When tensors go to the kernels of :mod:`qtorch._core.compiled`, and how."""

from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from qtorch._core.dispatch import is_plain_cpu, tracks_derivatives

# Smaller work does not repay the half second that loading Numba takes.
_FEWEST_QUATERNIONS = 2**10


def takes_kernels(*tensors: Tensor, per_quaternion: int = 4, recorded: bool = False) -> bool:
    """Whether to use a kernel. Torch is two to five times as slow on rows of four.

    ``recorded`` says that the caller will record any derivative itself.
    """
    if torch.compiler.is_compiling():  # where a test of the size would fix it
        return False
    sizes = [tensor.numel() for tensor in tensors]
    if sum(sizes) < per_quaternion * _FEWEST_QUATERNIONS or 0 in sizes:
        return False
    plain = tensors[0].dtype.itemsize >= 4 and is_plain_cpu(*tensors)
    return plain and (recorded or not tracks_derivatives(*tensors))


def as_array(tensor: Tensor, *shape: int) -> NDArray[Any]:
    """A contiguous array, which shares a contiguous tensor's memory."""
    return tensor.contiguous().numpy(force=True).reshape(shape)
