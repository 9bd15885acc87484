"""out[m, n] = Σₖ a[m, k] b[n, k] + bias[n] and its gradients, a block at a time on each thread."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qtorch._core.eight import Planes
from qtorch._core.numerics import widen_dtype
from qtorch._kernels.cpu.addressing import moved
from qtorch._kernels.cpu.butterflies import Butterfly, butterfly
from qtorch._kernels.cpu.jit import helper
from qtorch._kernels.cpu.scratch import scratch
from qtorch._kernels.cpu.threads import GRAIN, Parallel, Record, part_range
from qtorch._kernels.cpu.tiled.blocks import (
    add_up,
    bias_arguments,
    gather_lines,
    located,
    multiply_planes,
)
from qtorch._kernels.cpu.tiled.plan import (
    LONGEST,
    Buffer,
    Tables,
    Tile,
    count_of,
    even_share,
    is_balanced,
    lay_out,
    offsets,
    share_of,
    tile_for,
    useful_threads,
)
from qtorch._kernels.cpu.tiled.spreading import ALONG, line_of_term, spread_columns, spread_line
from qtorch._kernels.cpu.vectors import WIDTH


def product(a: Tensor, b: Tensor, bias: Tensor | None, planes: Planes) -> Tensor:
    (m, k, _), n = a.shape, b.shape[0]
    (a, a_by_rows), (b, b_by_rows) = _dense(a), _dense(b)
    return _multiply(a, b, bias, (a_by_rows, b_by_rows), planes, (m, n, k), a.dtype)


def stacked_product(a: Tensor, b: Tensor, planes: Planes) -> Tensor:
    (count, m, k, _), n = a.shape, b.shape[1]
    (a, a_by_rows), (b, b_by_rows) = _dense(a), _dense(b)
    return _multiply(a, b, None, (a_by_rows, b_by_rows), planes, (m, n, k), a.dtype, (count,))


def gradients(
    g: Tensor, a: Tensor | None, b: Tensor | None, planes: Planes
) -> tuple[Tensor | None, Tensor | None]:
    """Each is the same algorithm, with the result's table and one factor's exchanged."""
    (m, n, _), (g, g_by_rows), grad_a, grad_b = g.shape, _dense(g), None, None
    if b is not None:
        k, (b, by_rows) = b.shape[1], _dense(b)
        tables = planes.result, planes.b, planes.a
        grad_a = _multiply(g, b, None, (g_by_rows, not by_rows), tables, (m, k, n), g.dtype)
    if a is not None:
        k, (a, by_rows) = a.shape[1], _dense(a)
        tables, layout = (planes.result, planes.a, planes.b), (not g_by_rows, not by_rows)
        grad_b = _multiply(g, a, None, layout, tables, (n, k, m), widen_dtype(g.dtype))
    return grad_a, grad_b


def _dense(matrix: Tensor) -> tuple[Tensor, bool]:
    """A matrix, or a stack of them, without gaps, and whether it lies row by row."""
    if matrix.is_contiguous():
        return matrix, True
    if matrix.transpose(-3, -2).is_contiguous():
        return matrix, False
    return matrix.contiguous(), True


def _multiply(
    a: Tensor,
    b: Tensor,
    bias: Tensor | None,
    by_rows: tuple[bool, bool],
    tables: Tables,
    sizes: tuple[int, int, int],
    dtype: torch.dtype,
    stack: tuple[int, ...] = (),
) -> Tensor:
    count = stack[0] if stack else 1
    record, table, wide = _plan(by_rows, tables, sizes, count, a.dtype, torch.get_num_threads())
    plan, out = record.value, a.new_empty(*stack, sizes[0], sizes[1], 4, dtype=dtype)
    target = out if plan.grid[2] == 1 else a.new_empty(plan.grid[2], out.numel(), dtype=wide)
    with scratch() as memory:
        planes = memory.numbers(wide, plan.threads * plan.room)
        _run(plan.threads, GRAIN, record, table, a, b, *bias_arguments(bias, b), target, planes)
    if target is not out:
        add_up(target, out)
    return out


class _Plan(NamedTuple):
    #: Each is for a and b, and then for the result.
    by_rows: tuple[int, ...]
    tables: tuple[Butterfly, ...]
    buffers: tuple[Buffer, ...]
    #: For rows, columns and the sums' terms: how many there are, a task's share, and the shares.
    sizes: tuple[int, ...]
    shares: tuple[int, ...]
    grid: tuple[int, ...]
    #: How many such products there are, of operands that follow one another.
    matrices: int
    #: The terms that are spread at once.
    chunk: int
    tile: Tile
    threads: int
    room: int


@lru_cache(1024)
def _plan(
    by_rows: tuple[bool, bool],
    tables: Tables,
    sizes: tuple[int, int, int],
    count: int,
    dtype: torch.dtype,
    threads: int,
) -> tuple[Record[_Plan], Tensor, torch.dtype]:
    (m, n, k), tile = sizes, tile_for(dtype, sizes[1])
    threads, most_rows = useful_threads(threads, count * m * n * k), LONGEST
    if k <= LONGEST:  # then b is spread only once, however short the blocks of a are
        side = min(n, LONGEST)
        most_rows = max(
            tile.cached // (side + k), min(side * k // 256, LONGEST // 3), 3 * tile.rows
        )
    grid = [count_of(m, most_rows), count_of(n, LONGEST), 1]
    while not is_balanced(count * grid[0] * grid[1] * grid[2], threads):
        # Cutting the sums costs partial results, so they must be twice as long.
        lengths = m / grid[0], n / grid[1], k / grid[2] / 2
        grid[lengths.index(max(lengths))] += 1
    # Shares of whole broad tiles would be too uneven among the threads.
    units = tile.rows, min(tile.columns, 2 * WIDTH) if n > 4 * WIDTH else WIDTH, WIDTH
    rows, columns, terms = shares = tuple(map(share_of, sizes, grid, units))
    most_terms = (
        LONGEST if k <= LONGEST else min(max(tile.cached // (rows + columns), 128), LONGEST)
    )
    chunk = even_share(terms, most_terms, WIDTH)
    words = chunk >> tile.paired
    buffers = lay_out(
        (rows, words) if by_rows[0] else (words, rows), (words, columns), (rows, columns)
    )
    plan = _Plan(
        by_rows=tuple(map(int, by_rows)),
        tables=tuple(map(butterfly, tables)),
        buffers=tuple(buffers),
        sizes=sizes,
        shares=shares,
        grid=tuple(map(count_of, sizes, shares)),
        matrices=count,
        chunk=chunk,
        tile=tile,
        threads=threads,
        room=buffers[-1].end,
    )
    table = offsets(np.arange(rows) * (buffers[0].line if by_rows[0] else 1), (0, 0))
    return Record(plan), table, widen_dtype(dtype)


@Parallel
def _run(begin, end, plan, table, a, b, bias, has_bias, out, memory):
    (m, n, k), (rows, columns, terms), grid = plan.sizes, plan.shares, plan.grid
    (to_a, to_b, to_c), (of_a, of_b, of_c), paired = plan.buffers, plan.tables, plan.tile.paired
    blocks = grid[0] * grid[1]
    for thread in range(begin, end):
        planes, spread = moved(memory, thread * plan.room), (-1, -1, -1)
        left = planes, to_a.plane, 1 if plan.by_rows[0] else to_a.line
        right, sums = located(planes, to_b), located(planes, to_c)
        for task in range(*part_range(thread, plan.threads, blocks * plan.matrices * grid[2])):
            row, column = rows * (task % grid[0]), columns * (task // grid[0] % grid[1])
            matrix, part = task // blocks % plan.matrices, task // (blocks * plan.matrices)
            own_a, own_b = moved(a, 4 * matrix * m * k), moved(b, 4 * matrix * n * k)
            height, width = min(rows, m - row), min(columns, n - column)
            first, last = terms * part, min(terms * (part + 1), k)
            for term in range(first, last, plan.chunk):
                depth = min(plan.chunk, last - term)
                if plan.by_rows[0]:
                    block = moved(own_a, 4 * (row * k + term))
                    _spread_rows(block, k, height, depth, of_a, planes, to_a, paired, 0)
                else:
                    block = moved(own_a, 4 * (term * m + row))
                    _spread_rows(block, m, depth, height, of_a, planes, to_a, 0, paired)
                if spread != (matrix, column, term):
                    spread = matrix, column, term
                    if plan.by_rows[1]:
                        weights = moved(own_b, 4 * (column * k + term))
                        spread_columns(
                            weights, k, width, depth, of_b, planes, to_b, paired, 0, (1, 0)
                        )
                    else:
                        weights = moved(own_b, 4 * (term * n + column))
                        _spread_rows(weights, n, depth, width, of_b, planes, to_b, 0, paired)
                steps = (depth + paired) >> paired
                multiply_planes(
                    left, right, sums, table, 1, steps, height, width, plan.tile, term > first
                )
            top = (part * plan.matrices + matrix) * m + row
            corner, shift = moved(out, 4 * (top * n + column)), moved(bias, 4 * column)
            gather_lines(
                planes, to_c, 0, height, width, of_c, shift, has_bias and part == 0, corner, n
            )


@helper
def _spread_rows(values, stride, rows, columns, table, planes, buffer, pairs_columns, pairs_rows):
    for row in range(rows):
        index, form = line_of_term(row, pairs_rows)
        line = moved(planes, buffer.start + index * buffer.line)
        form = ALONG if pairs_columns else form
        spread_line(
            moved(values, 4 * row * stride), stride, columns, True, table, line, buffer.plane, form
        )
