"""Quaternions into and out of the planes of the eight-product algorithm."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._kernels.cpu.butterflies import (
    arranged,
    gather_vectors,
    packed_butterfly,
    spread_vectors,
)
from qtorch._kernels.cpu.scratch import scratch
from qtorch._kernels.cpu.threads import Parallel
from qtorch._kernels.cpu.vectors import WIDTH, load_components, store, store_components


def spread(q: Tensor, table: Constant, dtype: torch.dtype) -> Tensor:
    return spread_into(q.new_empty(8, *q.shape[:-1], dtype=dtype), q, table)


def spread_into(planes: Tensor, q: Tensor, table: Constant) -> Tensor:
    count = q.numel() // 4
    _spread(-(-count // WIDTH), 4 * WIDTH, packed_butterfly(table), q.contiguous(), planes, count)
    return planes


@contextmanager
def spread_temporarily(
    maps: Sequence[Tensor], tables: Sequence[Constant]
) -> Iterator[list[Tensor]]:
    with scratch() as memory:
        stacks = memory.stacks(maps[0].dtype, *(q.shape[:-1] for q in maps))
        yield list(map(spread_into, stacks, maps, tables))


def gather(
    planes: Tensor | Sequence[Tensor], table: Constant, dtype: torch.dtype, bias: Tensor | None
) -> Tensor:
    first = planes[0]
    q = gather_into(first.new_empty(*first.shape, 4, dtype=dtype), planes, table)
    return q if bias is None else q.add_(bias)


def gather_into(q: Tensor, planes: Tensor | Sequence[Tensor], table: Constant) -> Tensor:
    count, each = q.numel() // 4, [plane.contiguous() for plane in planes]
    _gather(-(-count // WIDTH), 8 * WIDTH, packed_butterfly(table), *each, q, count)
    return q


@Parallel
def _spread(begin, end, table, q, planes, count):
    for at in range(WIDTH * begin, WIDTH * end, WIDTH):
        shared, own = spread_vectors(load_components(q, 4 * at, 4 * (count - at)), table)
        for n in range(4):
            store(planes, n * count + at, shared[n], count - at)
            store(planes, table.plane[n] * count + at, own[n], count - at)


@Parallel
def _gather(begin, end, table, p0, p1, p2, p3, p4, p5, p6, p7, q, count):
    planes = arranged((p0, p1, p2, p3, p4, p5, p6, p7), table)
    for at in range(WIDTH * begin, WIDTH * end, WIDTH):
        store_components(q, 4 * at, gather_vectors(planes, at, count - at, table), 4 * (count - at))
