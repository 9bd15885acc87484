"""A convolution's strides, paddings and dilations: checked, and in the form that torch takes."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch

from qtorch._core.checks import check_count, check_option
from qtorch._ops.convolution import Geometry

Size = int | Sequence[int]


def per_dimension(name: str, size: Size, count: int, minimum: int) -> tuple[int, ...]:
    """Check a size, given once or for each of ``count`` dimensions, and return one for each."""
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
    if spatial == 1:  # torch has no 1d channels-last kernels, so run it as an image of height 1
        stride, padding, dilation, extra = (1, *stride), (0, *padding), (1, *dilation), (0, *extra)
    transposed = output_padding is not None
    return Geometry(stride, padding, dilation, transposed, extra, groups), margins


_memoized_plan = lru_cache(256, typed=True)(_plan)


def cached_plan(*arguments: Any) -> tuple[Geometry, tuple[int, ...]]:
    """:func:`_plan`, cached because it would take a seventh of a small layer's time."""
    if not torch.compiler.is_compiling():
        try:
            return _memoized_plan(*arguments)
        except TypeError:  # a list, or a symbolic size, has no hash
            pass
    return _plan(*arguments)
