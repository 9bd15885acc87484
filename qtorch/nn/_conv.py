"""Convolutional layers."""

import math
from collections.abc import Sequence
from typing import ClassVar, cast

import torch
from torch import Tensor

from qtorch._core.checks import check_count, check_option
from qtorch.nn._base import Device, WeightedLayer
from qtorch.nn._docs import shared_doc
from qtorch.nn.functional._conv_plan import CONV_ALGORITHMS, convolution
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
    transposed: ClassVar[bool] = False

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

    def forward(self, input: Tensor) -> Tensor:
        return self._convolve(input, None)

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
        options = kernel_size, stride, padding, dilation, groups, bias, padding_mode, device, dtype
        super().__init__(in_channels, out_channels, *options, algorithm=algorithm)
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


_conv_doc = shared_doc("""
A convolution of {map}s by quaternion weights: the twin of {twin}.

Each weight multiplies its input from the left, by the Hamilton product ⊗. With the default stride,
padding, dilation and groups::

    y[o, p] = Σ_c Σ_k weight[o, c, k] ⊗ x[c, p + k] + bias[o]

where o and c are output and input channels, p is a position, and k an offset in the kernel.

The output is stored with the channels next to the components ("channels last"), which the next
layer reads without a copy. So flatten it with :class:`QFlatten` or ``reshape``, not with ``view``.
The other arguments are torch's.

Args:
    in_channels, out_channels: the numbers of quaternion channels.
    groups: the number of independent groups of channels. A quaternion's four components always
        stay in one group.
    algorithm: ``"eight"`` combines eight real convolutions, where the definition has sixteen.
        ``"expand_weight"`` writes each weight as a real 4×4 matrix, for one real convolution.
        ``"auto"`` chooses by shape and device. They agree up to rounding.

Shape:
    - input: ``(batch, in_channels, {sizes}, 4)``, or without the batch
    - output: ``(batch, out_channels, {out_sizes}, 4)``, sized as in torch
    - ``weight``: ``(out_channels, in_channels / groups, *kernel_size, 4)``
    - ``bias``: ``(out_channels, 4)``

Example:
    >>> one, i, j, k = torch.eye(4)
    >>> conv = qtorch.nn.{name}(1, 1, kernel_size=2)
    >>> conv.weight.data[:] = i
    >>> conv(j.repeat(1, {twos}, 1)).detach().flatten()  # {count} times i j = k
    tensor([0., 0., 0., {count}.])
""")


@_conv_doc
class QConv1d(_ConvBase):
    _spatial = 1


@_conv_doc
class QConv2d(_ConvBase):
    _spatial = 2


@_conv_doc
class QConv3d(_ConvBase):
    _spatial = 3


_transposed_doc = shared_doc("""
A transposed convolution of {map}s: the twin of {twin}.

Each input spreads over a window of the output, so a stride enlarges the {map}. With the default
groups, y starts as the bias and gains::

    y[o, p · stride + k · dilation − padding] += weight[c, o, k] ⊗ x[c, p]

for all input channels c, output channels o, positions p and offsets k in the kernel. The weight
multiplies from the left and is not conjugated, so this is the adjoint of a :class:`QConv{d}` with
the conjugate weight. The output is stored channels last, as that layer's is.

With a stride, several output sizes fit one input. ``layer(input, output_size)`` picks one, given as
the spatial size, or as a whole shape with or without its trailing 4. The other arguments are
torch's.

Args:
    in_channels, out_channels: the numbers of quaternion channels.
    padding_mode: only ``"zeros"``, as in torch.
    algorithm: ``"auto"``, ``"eight"`` or ``"expand_weight"``, as in :class:`QConv{d}`.

Shape:
    - input: ``(batch, in_channels, {sizes}, 4)``, or without the batch
    - output: ``(batch, out_channels, {out_sizes}, 4)``, sized as in torch
    - ``weight``: ``(in_channels, out_channels / groups, *kernel_size, 4)``
    - ``bias``: ``(out_channels, 4)``

Example:
    >>> one, i, j, k = torch.eye(4)
    >>> up = qtorch.nn.{name}(1, 1, kernel_size=1, stride=2)
    >>> up.weight.data[:] = i
    >>> up(j.repeat(1, {row}, 1)).detach()[..., 3].flatten()  # i j = k, at every other position
    tensor([1., 0., 1., 0., 1.])
""")


@_transposed_doc
class QConvTranspose1d(_ConvTranspose):
    _spatial = 1


@_transposed_doc
class QConvTranspose2d(_ConvTranspose):
    _spatial = 2


@_transposed_doc
class QConvTranspose3d(_ConvTranspose):
    _spatial = 3
