"""Convolutions, with the arguments of their twins in :mod:`torch.nn.functional`."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Protocol

import torch
from torch import Tensor

from qtorch._core.checks import check_count, check_option
from qtorch.linalg._choice import choose_convolution
from qtorch.nn.functional._checks import check_shape
from qtorch.nn.functional._convolution import Geometry, by_eight, by_expanded_weight
from qtorch.nn.functional._layout import as_quaternion, as_real, check_map, named
from qtorch.nn.functional._linear import operands

Size = int | Sequence[int]
CONV_ALGORITHMS = ("auto", "eight", "expand_weight")


def per_dimension(name: str, size: Size, count: int, minimum: int) -> tuple[int, ...]:
    sizes = tuple(size) if isinstance(size, (tuple, Sequence)) else (size,)
    if len(sizes) not in (1, count):
        raise ValueError(f"{name} must be an integer or {count} of them, got {size!r}")
    for entry in sizes:
        check_count(name, entry, minimum)
    return sizes * (count // len(sizes))


def padding_amounts(
    padding: Size | str, kernel: Sequence[int], stride: Sequence[int], dilation: Sequence[int]
) -> list[tuple[int, int]]:
    """How much to add before and after each spatial dimension."""
    if not isinstance(padding, str):
        return [(size, size) for size in per_dimension("padding", padding, len(kernel), 0)]
    check_option("padding", padding, ("same", "valid"))
    if padding == "same" and any(step != 1 for step in stride):
        raise ValueError(f"padding='same' needs a stride of 1, got {tuple(stride)}")
    totals = [
        gap * (size - 1) if padding == "same" else 0
        for size, gap in zip(kernel, dilation, strict=True)
    ]
    return [(total // 2, total - total // 2) for total in totals]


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
    geometry, margins = _recalled_plan(rows, tuple(kernel), *settings)
    outputs, inputs = (columns * groups, rows) if transposed else (rows, columns * groups)
    batched = check_map(input, spatial, inputs)
    input, weight, bias = operands(input if batched else input.unsqueeze(0), weight, bias, outputs)

    if margins:
        mode = "constant" if padding_mode == "zeros" else padding_mode
        input = as_quaternion(torch.nn.functional.pad(as_real(input), margins, mode))
    if spatial == 1:
        input, weight = input.unsqueeze(2), weight.unsqueeze(2)
    if algorithm == "auto":
        steps = math.prod(geometry.stride)
        algorithm = choose_convolution(input, weight, steps, groups, transposed)
    convolve = by_eight if algorithm == "eight" else by_expanded_weight
    output = convolve(input, weight, bias, geometry)
    output = output.squeeze(2) if spatial == 1 else output
    return output if batched else output.squeeze(0)


def _plan(
    rows: int,
    kernel: tuple[int, ...],
    stride: Size,
    padding: Size | str,
    dilation: Size,
    groups: int,
    output_padding: Size | None,
    padding_mode: str,
) -> tuple[Geometry, tuple[int, ...]]:
    """The checked geometry, and the margins that torch's convolution cannot add by itself."""
    check_count("groups", groups, 1)
    if rows % groups:
        raise ValueError(f"groups must divide the weight's {rows} rows, got {groups}")
    spatial = len(kernel)
    stride = per_dimension("stride", stride, spatial, 1)
    dilation = per_dimension("dilation", dilation, spatial, 1)
    extra = per_dimension("output_padding", output_padding or 0, spatial, 0)
    amounts = padding_amounts(padding, kernel, stride, dilation)
    padding = tuple(before for before, _ in amounts)
    margins: tuple[int, ...] = ()
    if padding_mode != "zeros" or any(before != after for before, after in amounts):
        margins = tuple(amount for pair in reversed(amounts) for amount in pair)
        padding = (0,) * spatial
    if spatial == 1:  # torch has no channels-last kernels for one dimension, so it takes two
        stride, padding, dilation, extra = (1, *stride), (0, *padding), (1, *dilation), (0, *extra)
    transposed = output_padding is not None
    return Geometry(stride, padding, dilation, transposed, extra, groups), margins


_cached_plan = lru_cache(256, typed=True)(_plan)


def _recalled_plan(*arguments: Any) -> tuple[Geometry, tuple[int, ...]]:
    """Planning anew would take a seventh of a small layer's time."""
    if not torch.compiler.is_compiling():
        try:
            return _cached_plan(*arguments)
        except TypeError:  # a list, or a symbolic size, has no hash
            pass
    return _plan(*arguments)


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
