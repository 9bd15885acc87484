"""A convolution's weight gradient: for each tap, a sum over all places."""

# mypy: allow-untyped-defs, allow-untyped-decorators

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qtorch._kernels.cpu.addressing import moved
from qtorch._kernels.cpu.butterflies import Butterfly, butterfly
from qtorch._kernels.cpu.scratch import scratch
from qtorch._kernels.cpu.threads import GRAIN, Parallel, Record, part_range
from qtorch._kernels.cpu.tiled.blocks import add_up, gather_lines, located, multiply_planes
from qtorch._kernels.cpu.tiled.boxes import Boxes, Window, corner_of, cut, spread_band, spread_box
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
    tile_for,
    useful_threads,
)
from qtorch._kernels.cpu.tiled.spreading import LOWER, line_of_term
from qtorch._kernels.cpu.vectors import WIDTH


def sum_over_places(
    g: Tensor, source: Tensor, out: Tensor, window: Window, tables: Tables
) -> Tensor:
    """Fill ``out``, which is stored as ``(outputs, *taps, inputs, 4)``."""
    record, table, taps = _plan(window, out.shape[:2], tables, g.dtype, torch.get_num_threads())
    plan = record.value
    target = out if plan.grid[2] == 1 else out.new_empty(plan.grid[2], out.numel())
    with scratch() as memory:
        planes = memory.numbers(out.dtype, plan.threads * plan.room)
        _run(plan.threads, GRAIN, record, table, taps, g, source, target, planes)
    if target is not out:
        add_up(target, out)
    return out


class _Plan(NamedTuple):
    boxes: Boxes
    taps: int
    #: For outputs and inputs: how many there are, and a task's share.
    channels: tuple[int, ...]
    shares: tuple[int, ...]
    #: How many shares there are of those, and of the boxes, which give partial results.
    grid: tuple[int, ...]
    #: Each is for g, the source and the result.
    tables: tuple[Butterfly, ...]
    buffers: tuple[Buffer, ...]
    tile: Tile
    threads: int
    room: int


@lru_cache(256)
def _plan(
    window: Window, channels: tuple[int, ...], tables: Tables, dtype: torch.dtype, threads: int
) -> tuple[Record[_Plan], Tensor, Tensor]:
    (outputs, inputs), tile = channels, tile_for(dtype, channels[1])
    taps, places = math.prod(window.taps), math.prod(window.places)
    threads = useful_threads(threads, places * taps * inputs * outputs)
    side = 2 * WIDTH * max(round(math.sqrt(2 * tile.cached / taps) / (2 * WIDTH)), 1)
    rows = even_share(outputs, side, tile.rows)
    columns = even_share(inputs, max(side, tile.columns), WIDTH)
    blocks = count_of(outputs, rows), count_of(inputs, columns)
    # bfloat16 pairs the same place of two boxes.
    most = min(
        max(tile.cached // (rows + columns), LONGEST // 2), count_of(places, 1 + tile.paired)
    )
    boxes, parts = cut(window, most), 1
    while parts < boxes.total >> tile.paired and not is_balanced(
        math.prod(blocks) * parts, threads
    ):
        parts += 1
    shapes = (math.prod(boxes.box), rows), (math.prod(boxes.band), columns), (taps * rows, columns)
    of_g, band, sums = lay_out(*shapes)
    plan = _Plan(
        boxes=boxes,
        taps=taps,
        channels=(outputs, inputs),
        shares=(rows, columns),
        grid=(*blocks, parts),
        tables=tuple(map(butterfly, tables)),
        buffers=(of_g, band, sums),
        tile=tile,
        threads=threads,
        room=sums.end,
    )
    starts = boxes.place_lines()[..., 0].ravel()
    runs = np.arange(len(starts)) * boxes.box[3] * of_g.line, starts * band.line
    tap_starts = torch.from_numpy(boxes.tap_lines().astype(np.int64) * band.line)
    return Record(plan), offsets(np.arange(rows), runs), tap_starts


@Parallel
def _run(begin, end, plan, table, tap_starts, g, source, out, memory):
    (outputs, inputs), (rows, columns), grid = plan.channels, plan.shares, plan.grid
    (to_g, band, sums), (of_g, of_source, of_sums) = plan.buffers, plan.tables
    boxes, tile = plan.boxes, plan.tile
    box, window, paired = boxes.box, boxes.window, tile.paired
    for thread in range(begin, end):
        planes = moved(memory, thread * plan.room)
        left, runs = located(planes, to_g), box[0] * box[1] * box[2]
        for task in range(*part_range(thread, plan.threads, grid[0] * grid[1] * grid[2])):
            row, column = rows * (task % grid[0]), columns * (task // grid[0] % grid[1])
            part = task // (grid[0] * grid[1])
            height, width = min(rows, outputs - row), min(columns, inputs - column)
            first, last = part_range(part, grid[2], boxes.total)
            for index in range(first, last):
                earlier, form = line_of_term(index - first, paired)
                corner, values = corner_of(boxes, index), moved(g, 4 * row)
                spread_box(
                    values, window.places, outputs, height, corner, box, of_g, planes, to_g, form
                )
                values = moved(source, 4 * column)
                spread_band(values, inputs, width, boxes, index, of_source, planes, band, form)
                if form == LOWER and index + 1 < last:
                    continue
                for tap in range(plan.taps):
                    right = located(moved(planes, tap_starts[tap]), band)
                    total = located(moved(planes, tap * rows * sums.line), sums)
                    multiply_planes(
                        left, right, total, table, runs, box[3], height, width, tile, earlier > 0
                    )
            for tap in range(plan.taps):
                start = ((part * outputs + row) * plan.taps + tap) * inputs + column
                target, stride = moved(out, 4 * start), plan.taps * inputs
                gather_lines(
                    planes, sums, tap * rows, height, width, of_sums, out, False, target, stride
                )
