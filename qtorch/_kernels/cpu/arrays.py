"""Arrays over the memory of tensors that the gate has admitted.

``Tensor.numpy`` would forbid resizing that memory ever after, which FSDP needs to do, and DLPack
takes several times as long. So an array here is valid only until its tensor's storage is resized.
"""

# mypy: allow-untyped-defs, allow-untyped-decorators

import ctypes
import sys
from typing import Any

import numpy as np
import torch
from numba import carray, njit, types
from numba.extending import intrinsic
from numpy.typing import NDArray
from torch import Tensor

NUMPY_DTYPES: dict[torch.dtype, np.dtype[Any]] = {
    torch.float32: np.dtype(np.float32),
    torch.float64: np.dtype(np.float64),
    torch.bool: np.dtype(np.bool_),
}

# The memory from an address on. A type of each exact length would be slow to make.
_Memory: Any = ctypes.c_char * (sys.maxsize // 2)


def strided_array(tensor: Tensor) -> NDArray[Any]:
    """An array of the tensor's shape that shares its memory, whatever the layout."""
    dtype = NUMPY_DTYPES[tensor.dtype]
    if not tensor.numel():
        return np.empty(tensor.shape, dtype)
    memory = _Memory.from_address(tensor.data_ptr())
    memory.owner = tensor.untyped_storage()
    strides = [stride * dtype.itemsize for stride in tensor.stride()]
    return np.ndarray(tensor.shape, dtype, memory, strides=strides)


@njit
def array_at(address, shape, like):
    """In compiled code, the contiguous array at a tensor's ``data_ptr()``, of ``like``'s dtype.

    It spares a small call the microseconds of :func:`strided_array`, but does not check the shape.
    """
    return carray(_pointer(address, like), shape)


@intrinsic
def _pointer(_, address, like):
    pointer = types.CPointer(like.dtype)

    def generate(context, builder, signature, arguments):
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(address, like), generate
