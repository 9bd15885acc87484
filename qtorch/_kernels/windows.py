"""The windows of max pooling: torch's options, and the table that a kernel reads instead."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

#: The columns of a plan's table. A kernel size of zero stands for adaptive windows.
SIZE, OUTPUTS, KERNEL, STRIDE, PADDING, DILATION = COLUMNS = range(6)


class Plan(NamedTuple):
    output_sizes: tuple[int, ...]
    #: A row for each of three dimensions. Missing ones come first, with a size of 1.
    axes: tuple[tuple[int, ...], ...]
    table: Tensor
    #: No window has more members than this.
    largest_window: int


def find_maxima(
    real: Tensor,
    adaptive: bool,
    sizes: Sequence[int],
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    ceil_mode: bool,
) -> Tensor:
    """torch's indices for a batch of real maps. ``sizes`` are the output's if ``adaptive``."""
    pool = getattr(torch.nn.functional, f"{'adaptive_' * adaptive}max_pool{real.ndim - 2}d")
    options = () if adaptive else (stride, padding, dilation, ceil_mode)
    return pool(real, sizes, *options, return_indices=True)[1]


def plan_windows(input: Tensor, windows: Sequence[Any]) -> Plan | None:
    """For the options of :func:`find_maxima`, which torch checks. None if a window may be empty."""
    adaptive, *lists, ceil_mode = windows
    return _plan(input.shape[2:-1], adaptive, *map(tuple, lists), ceil_mode)


@lru_cache(256)
def _plan(extent: tuple[int, ...], adaptive: bool, *options: Any) -> Plan | None:
    if not 1 <= len(extent) <= 3 or 0 in extent:
        return None
    no_maps = torch.empty(0, 1, *extent, dtype=torch.float32, device="cpu")
    outputs = tuple(find_maxima(no_maps, adaptive, *options).shape[2:])
    columns = [[value] * len(extent) for value in (0, 1, 0, 1)] if adaptive else options[:4]
    rows = [[1, 1, 1, 1, 0, 1]] * (3 - len(extent))
    rows += map(list, zip(extent, outputs, *columns, strict=True))
    if any(row[OUTPUTS] == 0 or (row[PADDING] and row[DILATION] > row[SIZE]) for row in rows):
        return None
    sides = (min(row[KERNEL] or row[SIZE] // row[OUTPUTS] + 2, row[SIZE]) for row in rows)
    table = torch.tensor(rows, dtype=torch.int64, device="cpu")
    return Plan(outputs, tuple(map(tuple, table.tolist())), table, math.prod(sides))
