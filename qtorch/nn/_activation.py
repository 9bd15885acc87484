"""The activation and the dropouts that treat a quaternion as a whole.

A split activation, which acts on each component, is torch's own module: ``nn.ReLU``, ``nn.Tanh``.
"""

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_count, check_quaternion, leading_dim
from qtorch.nn import functional
from qtorch.nn._base import Device, parameter


class QModReLU(nn.Module):
    """relu(|q| + b) q / |q|: shrinks the modulus by a learned amount, and keeps the direction.

    Args:
        num_parameters: 1 for a shared b, or the number of channels, as in :class:`torch.nn.PReLU`.
        init: b's first value.
        device: where ``bias``, of shape ``(num_parameters, 1)``, lives.
        dtype: its dtype.
        dim: the channels' dimension, not counting the trailing 4.
    """

    def __init__(
        self,
        num_parameters: int = 1,
        init: float = -0.1,
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        dim: int = 1,
    ) -> None:
        super().__init__()
        check_count("num_parameters", num_parameters, 1)
        self.num_parameters, self.init, self.dim = num_parameters, init, dim
        self.bias = parameter(num_parameters, 1, device=device, dtype=dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.constant_(self.bias, self.init)

    def forward(self, input: Tensor) -> Tensor:
        check_quaternion("input", input)
        if self.num_parameters == 1:
            return functional.mod_relu(input, self.bias.view(()))
        dim = leading_dim("dim", self.dim, input.ndim - 1)
        if input.shape[dim] != self.num_parameters:
            raise ValueError(
                f"input must have {self.num_parameters} channels at dim {self.dim}, "
                f"got shape {tuple(input.shape)}"
            )
        return functional.mod_relu(input, self.bias.view(-1, *[1] * (input.ndim - 2 - dim)))

    def extra_repr(self) -> str:
        return f"num_parameters={self.num_parameters}"


class QDropout(nn.Dropout):
    """Drops whole quaternions of ``(*, 4)``."""

    def forward(self, input: Tensor) -> Tensor:
        return functional.dropout(input, self.p, self.training, self.inplace)


class QDropout1d(nn.Dropout1d):
    """Drops whole channels of ``(batch, channels, L, 4)``."""

    def forward(self, input: Tensor) -> Tensor:
        return functional.dropout1d(input, self.p, self.training, self.inplace)


class QDropout2d(nn.Dropout2d):
    """Drops whole channels of ``(batch, channels, H, W, 4)``."""

    def forward(self, input: Tensor) -> Tensor:
        return functional.dropout2d(input, self.p, self.training, self.inplace)


class QDropout3d(nn.Dropout3d):
    """Drops whole channels of ``(batch, channels, D, H, W, 4)``."""

    def forward(self, input: Tensor) -> Tensor:
        return functional.dropout3d(input, self.p, self.training, self.inplace)
