"""What layers with a weight and a bias share."""

import math

import torch
from torch import nn

from qtorch._core.checks import check_real
from qtorch._core.layer import QuaternionLayer
from qtorch.nn import init

Device = torch.device | str | None


def parameter(*shape: int, device: Device, dtype: torch.dtype | None) -> nn.Parameter:
    data = torch.empty(shape, device=device, dtype=dtype)
    check_real("a layer", data)
    return nn.Parameter(data)


class WeightedLayer(QuaternionLayer):
    """A quaternion weight and an optional bias, initialised to preserve the input's variance."""

    bias: nn.Parameter | None

    def __init__(
        self,
        shape: tuple[int, ...],
        outputs: int,
        fan_in: float,
        bias: bool,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self._fan_in = fan_in
        self.weight = parameter(*shape, 4, device=device, dtype=dtype)
        self.register_parameter(
            "bias", parameter(outputs, 4, device=device, dtype=dtype) if bias else None
        )

    def reset_parameters(self) -> None:
        """Draw weights by :func:`~qtorch.nn.init.polar_` with E|w|² = 1 / fan_in. Zero the bias."""
        init.polar_(self.weight, 1 / math.sqrt(self._fan_in or 1))
        if self.bias is not None:
            nn.init.zeros_(self.bias)
