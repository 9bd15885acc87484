"""TF32, in which a GPU rounds the float32 operands of a product to ten bits.

torch's ``fp32_precision`` switches are only read here. Setting one cannot be undone exactly, and
makes the older switches, such as ``allow_tf32``, raise an error.
"""

import torch
from torch import Tensor

from qtorch._core.compat import constant_when_compiled


def products_use_tf32(tensor: Tensor) -> bool:
    """Whether matrix products round this tensor. They do only if the user asks."""
    return _can_be_rounded(tensor) and matmul_switch_is_on()


def convolutions_use_tf32(tensor: Tensor) -> bool:
    """Whether convolutions round this tensor. cuDNN's do unless the user asks otherwise."""
    return _can_be_rounded(tensor) and convolution_switch_is_on()


def beyond_tf32(tensor: Tensor) -> Tensor:
    """The tensor in float64 where products would round it, for results that need every digit."""
    return tensor.double() if products_use_tf32(tensor) else tensor


def _can_be_rounded(tensor: Tensor) -> bool:
    # Meta tensors stand in for a GPU's when operations are counted.
    return tensor.dtype == torch.float32 and (tensor.is_cuda or tensor.is_meta)


@constant_when_compiled
def matmul_switch_is_on() -> bool:
    return torch.backends.cuda.matmul.fp32_precision == "tf32"


@constant_when_compiled
def convolution_switch_is_on() -> bool:
    if not torch.backends.cudnn.enabled:  # torch then convolves by matrix products
        return matmul_switch_is_on()
    return torch.backends.cudnn.conv.fp32_precision == "tf32"  # type: ignore[attr-defined]
