"""Whether a GPU rounds the float32 operands of a product to the ten bits of TF32."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from qtorch._core.compat import constant_when_compiled

_cudnn: Any = torch.backends.cudnn


def _reader(op: Any) -> Callable[[], str]:
    """Reads in a third of the time, by skipping the lookup that fails before ``__getattr__``."""
    return partial(getattr(type(op), "__getattr__", getattr), op, "fp32_precision")


_matmul_precision, _convolution_precision = map(_reader, (torch.backends.cuda.matmul, _cudnn.conv))
_has_tf32: dict[int | None, bool] = {}


def products_use_tf32(tensor: Tensor) -> bool:
    """Whether matrix products round this tensor. They do only if the user asks."""
    return _is_gpu_float32(tensor) and matmul_switch_is_on() and has_tf32(tensor.device.index)


def convolutions_use_tf32(tensor: Tensor) -> bool:
    """Whether convolutions round this tensor. cuDNN's do unless the user asks otherwise."""
    return _is_gpu_float32(tensor) and convolution_switch_is_on() and has_tf32(tensor.device.index)


def upcast_if_tf32(tensor: Tensor) -> Tensor:
    """The tensor in float64 where products would round it, for results that need every digit."""
    return tensor.double() if products_use_tf32(tensor) else tensor


def could_be_rounded(tensor: Tensor) -> bool:
    """Whether some setting of the switches would round this tensor."""
    return _is_gpu_float32(tensor) and has_tf32(tensor.device.index)


def _is_gpu_float32(tensor: Tensor) -> bool:
    # Meta tensors stand in for a GPU's when operations are counted.
    return tensor.dtype == torch.float32 and (tensor.is_cuda or tensor.is_meta)


@constant_when_compiled
def has_tf32(index: int | None) -> bool:
    """Whether this GPU can round. One that is not there, such as meta, counts as a recent one."""
    found = _has_tf32.get(index)
    if found is None:
        if index is None or index >= torch.cuda.device_count():
            found = True
        elif torch.version.hip:  # only the MI300 and MI350 series
            name = torch.cuda.get_device_properties(index).gcnArchName
            found = name.startswith(("gfx94", "gfx95"))
        else:
            found = torch.cuda.get_device_properties(index).major >= 8
        _has_tf32[index] = found
    return found


@constant_when_compiled
def matmul_switch_is_on() -> bool:
    return _matmul_precision() == "tf32"


@constant_when_compiled
def convolution_switch_is_on() -> bool:
    if not _cudnn.enabled:  # torch then convolves by matrix products
        return _matmul_precision() == "tf32"
    # On ROCm, torch does not pass cuDNN's switch on to MIOpen.
    return _convolution_precision() == "tf32" and not torch.version.hip
