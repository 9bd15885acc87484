"""What the equivariant layers share.

Every parameter is real and has a trailing 1, so that no optimizer takes it for a quaternion.
"""

import math

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_alike, check_count, check_quaternion
from qtorch._core.dispatch import autocast
from qtorch._core.layer import QuaternionLayer
from qtorch._core.numerics import widen_dtype
from qtorch._ops.equivariant.parts import by_component, on_real_part
from qtorch.nn._base import Device, parameter


class MixingLayer(QuaternionLayer):
    """One real weight for real parts, another for vector parts, and a bias for real parts."""

    bias: nn.Parameter | None

    def __init__(
        self, shape: tuple[int, ...], bias: bool, device: Device, dtype: torch.dtype | None
    ) -> None:
        super().__init__()
        self._fan_in = math.prod(shape[1:])
        self.real_weight = parameter(*shape, 1, device=device, dtype=dtype)
        self.vector_weight = parameter(*shape, 1, device=device, dtype=dtype)
        self.register_parameter(
            "bias", parameter(shape[0], 1, device=device, dtype=dtype) if bias else None
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw normal weights of variance 1 / fan_in, and zero the bias."""
        for weight in (self.real_weight, self.vector_weight):
            nn.init.normal_(weight, std=1 / math.sqrt(self._fan_in))
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def _operands(self, input: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The input, and each component's weight and bias, cast for autocast."""
        input, bias = autocast(input), self.bias
        weight = autocast(by_component(self.real_weight, self.vector_weight).squeeze(-1))
        check_alike("input", input, "the weights", weight)
        return input, weight, None if bias is None else autocast(on_real_part(bias.squeeze(-1)))


class ChannelLayer(nn.Module):
    """A layer that treats all positions alike, of an input with its channels at ``dim``."""

    def __init__(self, channels: int, dim: int) -> None:
        check_count("channels", channels, 1)
        if isinstance(dim, bool) or not isinstance(dim, int):
            raise TypeError(f"dim must be an integer, got {dim!r}")
        nn.Module.__init__(self)  # for Norm, skip torch's batch norm: its tensors have other shapes
        self.channels, self.dim = channels, dim

    def extra_repr(self) -> str:
        return f"{self.channels}" if self.dim == 1 else f"{self.channels}, dim={self.dim}"

    def _channel_dim(self, input: Tensor) -> int:
        """Check the input, and resolve ``dim`` for it."""
        check_quaternion("input", input)
        count = input.ndim - 1
        if not -count <= self.dim < count or input.shape[self.dim % count] != self.channels:
            raise ValueError(
                f"input must have {self.channels} channels at dim {self.dim}, not counting the "
                f"trailing 4, got shape {tuple(input.shape)}"
            )
        return self.dim % count


def per_channel(name: str, value: Tensor, input: Tensor) -> Tensor:
    """A parameter or a statistic as ``(channels,)``, in the input's dtype or at least float32."""
    dtype = widen_dtype(input.dtype)
    if widen_dtype(value.dtype) != dtype or value.device != input.device:
        check_alike("input", input, name, value)
    return value.to(dtype).reshape(-1)
