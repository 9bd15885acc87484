"""Convolutions, with the arguments of their twins in :mod:`torch.nn.functional`."""

from typing import Protocol

from torch import Tensor

from qtorch._core.checks import check_option
from qtorch._ops.convolution import convolve
from qtorch.nn.functional._checks import check_shape
from qtorch.nn.functional._geometry import Size, per_dimension, recalled_plan
from qtorch.nn.functional._layout import check_map, named
from qtorch.nn.functional._linear import operands
from qtorch.nn.functional._padding import pad_map

CONV_ALGORITHMS = ("auto", "eight", "expand_weight")


def convolution(
    spatial: int,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: Size,
    padding: Size | str,
    dilation: Size,
    groups: int,
    algorithm: str,
    output_padding: Size | None = None,
    padding_mode: str = "zeros",
) -> Tensor:
    """Any of the six. An ``output_padding`` makes it a transposed one."""
    transposed = output_padding is not None
    roles = ("in", "out / groups") if transposed else ("out", "in / groups")
    check_shape("weight", weight, *roles, *["kernel"] * spatial)
    check_option("algorithm", algorithm, CONV_ALGORITHMS)
    rows, columns, *kernel, _ = weight.shape
    settings = stride, padding, dilation, groups, output_padding, padding_mode
    geometry, margins = recalled_plan(rows, tuple(kernel), *settings)
    outputs, inputs = (columns * groups, rows) if transposed else (rows, columns * groups)
    batched = check_map(input, spatial, inputs)
    input, weight, bias = operands(input if batched else input.unsqueeze(0), weight, bias, outputs)

    if margins:
        input = pad_map(input, margins, "constant" if padding_mode == "zeros" else padding_mode)
    if spatial == 1:
        input, weight = input.unsqueeze(2), weight.unsqueeze(2)
    output = convolve(input, weight, bias, geometry, algorithm)
    output = output.squeeze(2) if spatial == 1 else output
    return output if batched else output.squeeze(0)


class _Plain(Protocol):
    def __call__(
        self,
        input: Tensor,
        weight: Tensor,
        bias: Tensor | None = None,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        groups: int = 1,
        *,
        algorithm: str = "auto",
    ) -> Tensor: ...


class _Transposed(Protocol):
    def __call__(
        self,
        input: Tensor,
        weight: Tensor,
        bias: Tensor | None = None,
        stride: Size = 1,
        padding: Size = 0,
        output_padding: Size = 0,
        groups: int = 1,
        dilation: Size = 1,
        *,
        algorithm: str = "auto",
    ) -> Tensor: ...


def _plain(spatial: int) -> _Plain:
    def conv(
        input: Tensor,
        weight: Tensor,
        bias: Tensor | None = None,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        groups: int = 1,
        *,
        algorithm: str = "auto",
    ) -> Tensor:
        """Cross-correlate ``(batch, in, *spatial, 4)`` with ``(out, in / groups, *kernel, 4)``."""
        return convolution(
            spatial, input, weight, bias, stride, padding, dilation, groups, algorithm
        )

    return named(conv, f"conv{spatial}d")


def _transposed(spatial: int) -> _Transposed:
    def conv_transpose(
        input: Tensor,
        weight: Tensor,
        bias: Tensor | None = None,
        stride: Size = 1,
        padding: Size = 0,
        output_padding: Size = 0,
        groups: int = 1,
        dilation: Size = 1,
        *,
        algorithm: str = "auto",
    ) -> Tensor:
        """Transposed convolution by the unconjugated ``(in, out / groups, *kernel, 4)``."""
        padding = per_dimension("padding", padding, spatial, 0)
        return convolution(
            spatial,
            input,
            weight,
            bias,
            stride,
            padding,
            dilation,
            groups,
            algorithm,
            output_padding,
        )

    return named(conv_transpose, f"conv_transpose{spatial}d")


conv1d, conv2d, conv3d = _plain(1), _plain(2), _plain(3)
conv_transpose1d = _transposed(1)
conv_transpose2d = _transposed(2)
conv_transpose3d = _transposed(3)
