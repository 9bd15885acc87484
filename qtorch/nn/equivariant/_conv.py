"""The equivariant convolution."""

import torch
from torch import Tensor

from qtorch._ops.equivariant.convolution import convolve_components
from qtorch.nn._base import Device
from qtorch.nn._conv import check_channels, checked_window
from qtorch.nn.equivariant._base import MixingLayer
from qtorch.nn.functional._geometry import Size, cached_plan
from qtorch.nn.functional._layout import check_map


class Conv1d(MixingLayer):
    """A convolution that commutes with rotations: the equivariant form of :class:`torch.nn.Conv1d`.

    It is :class:`Linear` over a sliding window. With torch's real convolution ⋆, one kernel A acts
    on the real parts, Re x, and another, B, on each component of the vector parts, Im x::

        Re y = A ⋆ Re x + b
        Im y = B ⋆ Im x

    It takes a quarter of the multiplications of a real convolution with four times the channels.
    The output is stored as the other equivariant layers read it: flatten it with ``reshape``, not
    ``view``.

    Args:
        in_channels: the number of input quaternions at each time.
        out_channels: the number of output quaternions at each time.
        kernel_size: the window's length.
        stride: the step between windows.
        padding: how much to add at both ends, or ``"same"`` or ``"valid"``.
        dilation: the step between the elements of a window.
        groups: the number of blocks of channels that are convolved separately.
        bias: whether to learn the real bias b.
        padding_mode: ``"zeros"``, ``"reflect"``, ``"replicate"`` or ``"circular"``.
        device: where the parameters live.
        dtype: their dtype.

    Shape:
        - input: ``(batch, in_channels, L, 4)``, or without the batch
        - output: ``(batch, out_channels, L_out, 4)``, with torch's L_out
        - ``real_weight`` A and ``vector_weight`` B:
          ``(out_channels, in_channels / groups, kernel_size, 1)``
        - ``bias``: ``(out_channels, 1)``

    Example:
        Each sample may have its own rotation:

        >>> layer = qtorch.nn.equivariant.Conv1d(2, 6, 5, padding="same")
        >>> x, mu = torch.randn(3, 2, 50, 4), qtorch.random_rotation(3, 1, 1)
        >>> before, after = layer(qtorch.involution(x, mu)), qtorch.involution(layer(x), mu)
        >>> torch.allclose(before, after, atol=1e-5)
        True
    """

    output_padding = (0,)  # torch's repr reads it

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_channels(in_channels, out_channels, groups, 1)
        kernel, stride, padding, dilation = checked_window(
            1, kernel_size, stride, padding, dilation, padding_mode
        )
        super().__init__((out_channels, in_channels // groups, *kernel), bias, device, dtype)
        self.in_channels, self.out_channels, self.kernel_size = in_channels, out_channels, kernel
        self.stride, self.padding, self.dilation, self.groups = stride, padding, dilation, groups
        self.padding_mode = padding_mode

    def forward(self, input: Tensor) -> Tensor:
        batched = check_map(input, 1, self.in_channels)
        settings = self.stride, self.padding, self.dilation, self.groups, None, self.padding_mode
        geometry, margins = cached_plan(self.out_channels, self.kernel_size, *settings)
        operands = self._operands(input if batched else input.unsqueeze(0))
        output = convolve_components(*operands, geometry, margins, self.padding_mode)
        return output if batched else output.squeeze(0)

    def extra_repr(self) -> str:
        return torch.nn.Conv1d.extra_repr(self)  # type: ignore[arg-type]
