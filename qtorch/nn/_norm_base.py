"""The gain and the bias that all normalisation layers share."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from qtorch._core.compat import QuaternionModule
from qtorch.nn._base import Device, parameter


class Norm(QuaternionModule):
    """A real gain, or a real 4×4 matrix, and a quaternion bias."""

    real_parameters = ("weight",)
    weight: nn.Parameter | None
    bias: nn.Parameter | None

    def __init__(
        self,
        shape: Sequence[int],
        gain: Sequence[int] | None,
        bias: bool,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        nn.Module.__init__(self)  # not torch's batch norm's, whose tensors have other shapes
        weight = None if gain is None else parameter(*shape, *gain, device=device, dtype=dtype)
        self.register_parameter("weight", weight)
        has_bias = bias and gain is not None
        self.register_parameter(
            "bias", parameter(*shape, 4, device=device, dtype=dtype) if has_bias else None
        )
        Norm.reset_parameters(self)

    def reset_parameters(self) -> None:
        if self.weight is not None:
            fill_identity(self.weight, self.weight.shape[-1] == 4)
        if self.bias is not None:
            nn.init.zeros_(self.bias)


@torch.no_grad()
def fill_identity(tensor: Tensor, matrices: bool) -> None:
    (tensor.zero_().diagonal(dim1=-2, dim2=-1) if matrices else tensor).fill_(1)
