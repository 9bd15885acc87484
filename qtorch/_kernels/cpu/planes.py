"""Quaternions into and out of the planes of the eight-product algorithm."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._kernels.cpu.arrays import flat_array
from qtorch._kernels.cpu.jit import entry_point
from qtorch._kernels.cpu.quaternions import combine, dot, four, four_rows
from qtorch._kernels.cpu.scratch import scratch

_TILE = 2048  # quaternions that fit the first-level cache


def spread(q: Tensor, table: Constant) -> Tensor:
    out = q.new_empty(8, *q.shape[:-1])
    spread_array(flat_array(q), table.array, flat_array(out).reshape(8, -1))
    return out


@contextmanager
def spread_temporarily(
    maps: Sequence[Tensor], tables: Sequence[Constant]
) -> Iterator[list[Tensor]]:
    with scratch() as memory:
        stacks = memory.stacks(maps[0].dtype, *(q.shape[:-1] for q in maps))
        for q, table, stack in zip(maps, tables, stacks, strict=True):
            spread_array(flat_array(q), table.array, stack.array)
        yield [stack.tensor for stack in stacks]


def gather(planes: Tensor | Sequence[Tensor], table: Constant) -> Tensor:
    first = planes[0]
    out = first.new_empty(*first.shape, 4)
    if isinstance(planes, Tensor):
        gather_array(flat_array(planes).reshape(8, -1), table.array, flat_array(out))
    else:
        _gather_eight(*map(flat_array, planes), table.array, flat_array(out))
    return out


@entry_point
def spread_array(q, table, out):
    """out[r, n] = Σ table[r, c] q[4n + c]. With more than four outputs a loop is not vectorised."""
    weights = table.astype(q.dtype).ravel()
    for start in range(0, out.shape[1], _TILE):
        tile = q[4 * start : 4 * (start + _TILE)]
        for r in (0, 4):
            a, b, c, d = four_rows(weights, r)
            to_a, to_b = out[r, start:], out[r + 1, start:]
            to_c, to_d = out[r + 2, start:], out[r + 3, start:]
            for n in range(len(tile) // 4):
                value = four(tile, 4 * n)
                to_a[n], to_b[n] = dot(value, a), dot(value, b)
                to_c[n], to_d[n] = dot(value, c), dot(value, d)


@entry_point
def _gather_eight(p0, p1, p2, p3, p4, p5, p6, p7, table, out):
    """out[4n + c] = Σ table[r, c] pᵣ[n]."""
    weights = table.astype(out.dtype).ravel()
    upper, lower = four_rows(weights, 0), four_rows(weights, 4)
    for n in range(len(p0)):
        first = combine((p0[n], p1[n], p2[n], p3[n]), upper)
        second = combine((p4[n], p5[n], p6[n], p7[n]), lower)
        out[4 * n], out[4 * n + 1] = first[0] + second[0], first[1] + second[1]
        out[4 * n + 2], out[4 * n + 3] = first[2] + second[2], first[3] + second[3]


@entry_point
def gather_array(p, table, out):
    _gather_eight(p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], table, out)
