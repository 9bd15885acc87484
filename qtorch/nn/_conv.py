"""Convolutional layers."""

import math
from collections.abc import Sequence
from typing import ClassVar, cast

import torch
from torch import Tensor

from qtorch._core.checks import check_count, check_option
from qtorch.nn._base import Device, WeightedLayer
from qtorch.nn.functional._conv import CONV_ALGORITHMS, convolution
from qtorch.nn.functional._geometry import Size, padding_amounts, per_dimension
from qtorch.nn.functional._layout import check_map


def check_channels(in_channels: int, out_channels: int, groups: int, fewest: int = 0) -> None:
    check_count("groups", groups, 1)
    for name, count in (("in_channels", in_channels), ("out_channels", out_channels)):
        check_count(name, count, fewest)
        if count % groups:
            raise ValueError(f"{name} must be a multiple of groups={groups}, got {count}")


def checked_window(
    spatial: int,
    kernel_size: Size,
    stride: Size,
    padding: Size | str,
    dilation: Size,
    padding_mode: str,
    transposed: bool = False,
) -> tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...] | str, tuple[int, ...]]:
    """The kernel's size, the stride, the padding and the dilation, for each dimension."""
    modes = ("zeros",) if transposed else ("zeros", "reflect", "replicate", "circular")
    check_option("padding_mode", padding_mode, modes)
    kernel = per_dimension("kernel_size", kernel_size, spatial, 1)
    stride = per_dimension("stride", stride, spatial, 1)
    dilation = per_dimension("dilation", dilation, spatial, 1)
    if transposed or not isinstance(padding, str):
        padding = per_dimension("padding", padding, spatial, 0)  # type: ignore[arg-type]
    padding_amounts(padding, kernel, stride, dilation)
    return kernel, stride, padding, dilation


class _ConvBase(WeightedLayer):
    _spatial: ClassVar[int]
    transposed: ClassVar[bool]

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        stride: Size,
        padding: Size | str,
        dilation: Size,
        groups: int,
        bias: bool,
        padding_mode: str,
        device: Device,
        dtype: torch.dtype | None,
        algorithm: str,
    ) -> None:
        check_option("algorithm", algorithm, CONV_ALGORITHMS)
        check_channels(in_channels, out_channels, groups)
        kernel, stride, padding, dilation = checked_window(
            self._spatial, kernel_size, stride, padding, dilation, padding_mode, self.transposed
        )
        rows, columns = (
            (in_channels, out_channels) if self.transposed else (out_channels, in_channels)
        )
        # A transposed layer's stride spreads the taps over that many outputs.
        taps = (
            max(math.prod(kernel) / math.prod(stride), 1) if self.transposed else math.prod(kernel)
        )
        super().__init__(
            (rows, columns // groups, *kernel),
            out_channels,
            taps * in_channels / groups,
            bias,
            device,
            dtype,
        )
        self.in_channels, self.out_channels, self.kernel_size = in_channels, out_channels, kernel
        self.stride, self.padding, self.dilation, self.groups = stride, padding, dilation, groups
        self.padding_mode, self.algorithm = padding_mode, algorithm
        self.output_padding = (0,) * self._spatial
        self.reset_parameters()

    def extra_repr(self) -> str:
        return torch.nn.Conv1d.extra_repr(self)  # type: ignore[arg-type]

    def _convolve(self, input: Tensor, output_padding: Size | None) -> Tensor:
        geometry = self.stride, self.padding, self.dilation, self.groups
        return convolution(
            self._spatial,
            input,
            self.weight,
            self.bias,
            *geometry,
            self.algorithm,
            output_padding,
            self.padding_mode,
        )


class _Conv(_ConvBase):
    transposed = False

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
        *,
        algorithm: str = "auto",
    ) -> None:
        geometry = kernel_size, stride, padding, dilation, groups
        super().__init__(
            in_channels, out_channels, *geometry, bias, padding_mode, device, dtype, algorithm
        )

    def forward(self, input: Tensor) -> Tensor:
        return self._convolve(input, None)


class _ConvTranspose(_ConvBase):
    transposed = True

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        stride: Size = 1,
        padding: Size = 0,
        output_padding: Size = 0,
        groups: int = 1,
        bias: bool = True,
        dilation: Size = 1,
        padding_mode: str = "zeros",
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        algorithm: str = "auto",
    ) -> None:
        geometry = kernel_size, stride, padding, dilation, groups
        super().__init__(
            in_channels, out_channels, *geometry, bias, padding_mode, device, dtype, algorithm
        )
        self.output_padding = per_dimension("output_padding", output_padding, self._spatial, 0)

    def forward(self, input: Tensor, output_size: Sequence[int] | None = None) -> Tensor:
        """``output_size`` is the spatial size to reach, or a whole shape with or without its 4."""
        if output_size is None:
            return self._convolve(input, self.output_padding)
        check_map(input, self._spatial, self.in_channels)
        sizes = list(output_size)[:-1] if len(output_size) == input.ndim else list(output_size)
        if len(sizes) not in (self._spatial, input.ndim - 1):
            raise ValueError(
                f"output_size must have {self._spatial}, {input.ndim - 1} or {input.ndim} "
                f"elements, got {len(output_size)}"
            )
        given = input.shape[-self._spatial - 1 : -1]
        return self._convolve(input, self._padding_to_reach(sizes[-self._spatial :], given))

    def _padding_to_reach(self, wanted: list[int], given: Sequence[int]) -> list[int]:
        margins = cast(tuple[int, ...], self.padding)  # a transposed convolution takes no string
        geometry = given, self.stride, margins, self.dilation, self.kernel_size
        least = [
            (size - 1) * stride - 2 * padding + dilation * (kernel - 1) + 1
            for size, stride, padding, dilation, kernel in zip(*geometry, strict=True)
        ]
        extra = [size - low for size, low in zip(wanted, least, strict=True)]
        if any(not 0 <= e < stride for e, stride in zip(extra, self.stride, strict=True)):
            most = [low + stride - 1 for low, stride in zip(least, self.stride, strict=True)]
            raise ValueError(
                f"output_size is {wanted}, but valid sizes range from {least} to {most} "
                f"for an input of size {list(given)}"
            )
        return extra


class QConv1d(_Conv):
    """:class:`QConv2d` over one dimension: ``(batch, channels, L, 4)``."""

    _spatial = 1


class QConv2d(_Conv):
    """y = W ⊗ x + b over a sliding window, with the arguments of :class:`torch.nn.Conv2d`.

    Groups split the channels, never the components. ``algorithm`` is ``"auto"``, ``"eight"`` real
    convolutions, or one with ``"expand_weight"``. The output is stored channels-last, which the
    next layer reads without a copy: flatten it with :class:`QFlatten` or ``reshape``, not ``view``.

    Shape:
        - input: ``(batch, in_channels, H, W, 4)``, or without the batch
        - output: ``(batch, out_channels, H_out, W_out, 4)``
        - ``weight``: ``(out_channels, in_channels / groups, *kernel_size, 4)``

    >>> qtorch.nn.QConv2d(1, 6, 3, padding="same")(torch.randn(2, 1, 8, 8, 4)).shape
    torch.Size([2, 6, 8, 8, 4])
    """

    _spatial = 2


class QConv3d(_Conv):
    """:class:`QConv2d` over three dimensions: ``(batch, channels, D, H, W, 4)``."""

    _spatial = 3


class QConvTranspose1d(_ConvTranspose):
    """:class:`QConvTranspose2d` over one dimension."""

    _spatial = 1


class QConvTranspose2d(_ConvTranspose):
    """The twin of :class:`torch.nn.ConvTranspose2d`, otherwise like :class:`QConv2d`.

    ``weight`` is ``(in_channels, out_channels / groups, *kernel_size, 4)``. It multiplies from the
    left, unconjugated, so this is the adjoint of a convolution with the conjugate weight.
    """

    _spatial = 2


class QConvTranspose3d(_ConvTranspose):
    """:class:`QConvTranspose2d` over three dimensions."""

    _spatial = 3
