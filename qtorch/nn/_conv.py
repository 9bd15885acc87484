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
        # In a transposed layer, only one in prod(stride) of the kernel's taps reaches each output.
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
    """A convolution of sequences by quaternion weights: the twin of :class:`torch.nn.Conv1d`.

    With the default stride, padding, dilation and groups::

        y[o, t] = Σ_c Σ_s weight[o, c, s] ⊗ x[c, t + s] + bias[o]

    where o and c are output and input channels, t is a position, and s an offset in the kernel. See
    :class:`QConv2d` for the algorithms and the output's storage. The other arguments are torch's.

    Args:
        in_channels, out_channels: the numbers of quaternion channels.
        groups: the number of independent groups of channels.
        algorithm: ``"auto"``, ``"eight"`` or ``"expand_weight"``.

    Shape:
        - input: ``(batch, in_channels, L, 4)``, or without the batch
        - output: ``(batch, out_channels, L_out, 4)``, with torch's ``L_out``
        - ``weight``: ``(out_channels, in_channels / groups, *kernel_size, 4)``

    Example:
        >>> one, i, j, k = torch.eye(4)
        >>> conv = qtorch.nn.QConv1d(1, 1, kernel_size=2)
        >>> conv.weight.data[:] = torch.stack([one, i])
        >>> conv(torch.stack([one, j, i])[None]).detach()  # 1 + i j, then j + i i
        tensor([[[ 1.,  0.,  0.,  1.],
                 [-1.,  0.,  1.,  0.]]])
    """

    _spatial = 1


class QConv2d(_Conv):
    """A convolution of images by quaternion weights: the twin of :class:`torch.nn.Conv2d`.

    Each weight multiplies its input from the left, by the Hamilton product ⊗. With the default
    stride, padding, dilation and groups::

        y[o, h, w] = Σ_c Σ_(r, s) weight[o, c, r, s] ⊗ x[c, h + r, w + s] + bias[o]

    where o and c are output and input channels, (h, w) is a pixel, and (r, s) an offset in the
    kernel.

    The output is stored with the channels next to the components ("channels last"), which the next
    layer reads without a copy. So flatten it with :class:`QFlatten` or ``reshape``, not with
    ``view``. The other arguments are torch's.

    Args:
        in_channels, out_channels: the numbers of quaternion channels.
        groups: the number of independent groups of channels. A quaternion's four components always
            stay in one group.
        algorithm: ``"eight"`` combines eight real convolutions, where the definition has sixteen.
            ``"expand_weight"`` writes each weight as a real 4×4 matrix, for one real convolution.
            ``"auto"`` chooses by shape and device. They agree up to rounding.

    Shape:
        - input: ``(batch, in_channels, H, W, 4)``, or without the batch
        - output: ``(batch, out_channels, H_out, W_out, 4)``, with torch's ``H_out`` and ``W_out``
        - ``weight``: ``(out_channels, in_channels / groups, *kernel_size, 4)``
        - ``bias``: ``(out_channels, 4)``

    Example:
        >>> one, i, j, k = torch.eye(4)
        >>> conv = qtorch.nn.QConv2d(1, 1, kernel_size=3)
        >>> conv.weight.data[:] = i
        >>> conv(j.repeat(1, 3, 3, 1)).detach()  # nine times i j = k
        tensor([[[[0., 0., 0., 9.]]]])
        >>> qtorch.nn.QConv2d(1, 6, 3, padding="same")(torch.randn(2, 1, 8, 8, 4)).shape
        torch.Size([2, 6, 8, 8, 4])
    """

    _spatial = 2


class QConv3d(_Conv):
    """A convolution of volumes by quaternion weights: the twin of :class:`torch.nn.Conv3d`.

    It is :class:`QConv2d` with a kernel that slides over depth, height and width. The other
    arguments are torch's.

    Args:
        in_channels, out_channels: the numbers of quaternion channels.
        groups: the number of independent groups of channels.
        algorithm: ``"auto"``, ``"eight"`` or ``"expand_weight"``, as in :class:`QConv2d`.

    Shape:
        - input: ``(batch, in_channels, D, H, W, 4)``, or without the batch
        - output: ``(batch, out_channels, D_out, H_out, W_out, 4)``, with torch's sizes
        - ``weight``: ``(out_channels, in_channels / groups, *kernel_size, 4)``

    Example:
        >>> one, i, j, k = torch.eye(4)
        >>> conv = qtorch.nn.QConv3d(1, 1, kernel_size=2)
        >>> conv.weight.data[:] = j
        >>> conv(i.repeat(1, 2, 2, 2, 1)).detach()  # eight times j i = −k
        tensor([[[[[ 0.,  0.,  0., -8.]]]]])
    """

    _spatial = 3


class QConvTranspose1d(_ConvTranspose):
    """A transposed convolution of sequences: the twin of :class:`torch.nn.ConvTranspose1d`.

    The input x[c, t] of channel c at position t adds weight[c, o, s] ⊗ x[c, t] to output channel o
    at position t · stride + s · dilation − padding, for each offset s in the kernel. See
    :class:`QConvTranspose2d`. The other arguments are torch's.

    Args:
        in_channels, out_channels: the numbers of quaternion channels.
        algorithm: ``"auto"``, ``"eight"`` or ``"expand_weight"``, as in :class:`QConv2d`.

    Shape:
        - input: ``(batch, in_channels, L, 4)``, or without the batch
        - output: ``(batch, out_channels, L_out, 4)``, with torch's ``L_out``
        - ``weight``: ``(in_channels, out_channels / groups, *kernel_size, 4)``

    Example:
        >>> one, i, j, k = torch.eye(4)
        >>> up = qtorch.nn.QConvTranspose1d(1, 1, kernel_size=2, stride=2)
        >>> up.weight.data[:] = torch.stack([i, j])
        >>> up(torch.stack([one, k])[None]).detach()  # i and j, then i k = −j and j k = i
        tensor([[[ 0.,  1.,  0.,  0.],
                 [ 0.,  0.,  1.,  0.],
                 [ 0.,  0., -1.,  0.],
                 [ 0.,  1.,  0.,  0.]]])
    """

    _spatial = 1


class QConvTranspose2d(_ConvTranspose):
    """A transposed convolution of images: the twin of :class:`torch.nn.ConvTranspose2d`.

    Each input pixel spreads over a window of the output, so a stride enlarges the image. With the
    default groups, y starts as the bias and gains::

        y[o, p · stride + s · dilation − padding] += weight[c, o, s] ⊗ x[c, p]

    for all input channels c, output channels o, pixels p and offsets s in the kernel. The weight
    multiplies from the left and is not conjugated, so this is the adjoint of a :class:`QConv2d`
    with the conjugate weight. The output is stored channels last, as that layer's is.

    With a stride, several output sizes fit one input. ``layer(input, output_size)`` picks one,
    given as the spatial size, or as a whole shape with or without its trailing 4. The other
    arguments are torch's.

    Args:
        in_channels, out_channels: the numbers of quaternion channels.
        padding_mode: only ``"zeros"``, as in torch.
        algorithm: ``"auto"``, ``"eight"`` or ``"expand_weight"``, as in :class:`QConv2d`.

    Shape:
        - input: ``(batch, in_channels, H, W, 4)``, or without the batch
        - output: ``(batch, out_channels, H_out, W_out, 4)``, with torch's ``H_out`` and ``W_out``
        - ``weight``: ``(in_channels, out_channels / groups, *kernel_size, 4)``
        - ``bias``: ``(out_channels, 4)``

    Example:
        >>> conv, transposed = qtorch.nn.QConv2d(2, 3, 3), qtorch.nn.QConvTranspose2d(3, 2, 3)
        >>> transposed.weight.data[:] = qtorch.conj(conv.weight.data)
        >>> x, y = torch.randn(2, 5, 5, 4), torch.randn(3, 3, 3, 4)
        >>> torch.allclose((conv(x) * y).sum(), (x * transposed(y)).sum(), atol=1e-4)
        True
    """

    _spatial = 2


class QConvTranspose3d(_ConvTranspose):
    """A transposed convolution of volumes: the twin of :class:`torch.nn.ConvTranspose3d`.

    It is :class:`QConvTranspose2d` with each input spread over a window in depth, height and width.
    The other arguments are torch's.

    Args:
        in_channels, out_channels: the numbers of quaternion channels.
        algorithm: ``"auto"``, ``"eight"`` or ``"expand_weight"``, as in :class:`QConv2d`.

    Shape:
        - input: ``(batch, in_channels, D, H, W, 4)``, or without the batch
        - output: ``(batch, out_channels, D_out, H_out, W_out, 4)``, with torch's sizes
        - ``weight``: ``(in_channels, out_channels / groups, *kernel_size, 4)``

    Example:
        >>> up, x = qtorch.nn.QConvTranspose3d(2, 1, 3, stride=2), torch.randn(2, 3, 3, 3, 4)
        >>> up(x).shape
        torch.Size([1, 7, 7, 7, 4])
        >>> up(x, output_size=(8, 8, 7)).shape
        torch.Size([1, 8, 8, 7, 4])
    """

    _spatial = 3
