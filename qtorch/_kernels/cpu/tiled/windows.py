"""Sums over windows of a feature map: a convolution's output, and its input's gradient."""

# mypy: allow-untyped-defs, allow-untyped-decorators

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qtorch._core.numerics import widen_dtype
from qtorch._kernels.cpu.addressing import moved
from qtorch._kernels.cpu.butterflies import Butterfly, butterfly
from qtorch._kernels.cpu.scratch import scratch
from qtorch._kernels.cpu.threads import GRAIN, Parallel, Record, part_range
from qtorch._kernels.cpu.tiled.blocks import bias_arguments, gather_lines, located, multiply_planes
from qtorch._kernels.cpu.tiled.boxes import Boxes, Window, corner_of, cut, locate_row, spread_band
from qtorch._kernels.cpu.tiled.plan import (
    Buffer,
    Tables,
    Tile,
    count_of,
    lay_out,
    offsets,
    share_of,
    tile_for,
    useful_threads,
)
from qtorch._kernels.cpu.tiled.spreading import ALONG, WHOLE, spread_columns
from qtorch._kernels.cpu.vectors import WIDTH

# The fewest outputs in a block, and the bounds on a box's places.
_COLUMNS, _FEWEST_PLACES, _MOST_PLACES = 32, 128, 512


def correlate(
    source: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    out: Tensor,
    window: Window,
    tables: Tables,
    transposed: bool,
) -> Tensor:
    """Fill ``out``. If ``transposed``, the sums are over the weight's rows, with mirrored taps."""
    channels, wide = (source.shape[-2], out.shape[1]), widen_dtype(source.dtype)
    record, table = _plan(
        window, channels, tables, transposed, source.dtype, torch.get_num_threads()
    )
    plan = record.value
    with scratch() as memory:
        planes = memory.numbers(wide, plan.shared + plan.threads * plan.room)
        blocks = count_of(plan.outputs, WIDTH)
        _spread_weight(blocks, weight.numel() // blocks, record, weight, planes)
        _run(plan.threads, GRAIN, record, table, source, *bias_arguments(bias, weight), out, planes)
    return out


class _Plan(NamedTuple):
    boxes: Boxes
    inputs: int
    outputs: int
    #: The outputs that are gathered at once.
    block: int
    taps: int
    transposed: int
    #: Each is for the source, the weight and the result.
    tables: tuple[Butterfly, ...]
    buffers: tuple[Buffer, ...]
    tile: Tile
    threads: int
    #: The weight's planes, which all threads read, and each thread's own memory after them.
    shared: int
    room: int


@lru_cache(256)
def _plan(
    window: Window,
    channels: tuple[int, int],
    tables: Tables,
    transposed: bool,
    dtype: torch.dtype,
    threads: int,
) -> tuple[Record[_Plan], Tensor]:
    (inputs, outputs), tile = channels, tile_for(dtype, channels[1])
    block = max(_COLUMNS, tile.columns)
    taps, places = math.prod(window.taps), math.prod(window.places)
    threads = useful_threads(threads, places * taps * inputs * outputs)
    columns, words = min(outputs, block), (inputs + tile.paired) >> tile.paired
    most = min(max(tile.cached // (inputs + columns), _FEWEST_PLACES), _MOST_PLACES)
    boxes = cut(window, min(most, count_of(places * count_of(outputs, block), threads)))
    rows = share_of(math.prod(boxes.box), 1, tile.rows)
    band, sums = lay_out((math.prod(boxes.band), words), (rows, columns))
    # Each block of outputs has planes of its own, so that its lines are adjacent.
    (weights,) = lay_out((taps * words, columns))
    plan = _Plan(
        boxes=boxes,
        inputs=inputs,
        outputs=outputs,
        block=block,
        taps=taps,
        transposed=int(transposed),
        tables=tuple(map(butterfly, tables)),
        buffers=(band, weights, sums),
        tile=tile,
        threads=threads,
        shared=count_of(outputs, block) * weights.end,
        room=sums.end,
    )
    tap_order = np.arange(taps)[::-1] if transposed else np.arange(taps)
    runs = boxes.tap_lines() * band.line, tap_order * words * weights.line
    return Record(plan), offsets(np.resize(boxes.place_lines(), rows) * band.line, runs)


@Parallel
def _spread_weight(begin, end, plan, weight, memory):
    table, buffer, paired, taps = plan.tables[1], plan.buffers[1], plan.tile.paired, plan.taps
    lines = taps, (plan.inputs + paired) >> paired
    for output in range(WIDTH * begin, WIDTH * end, WIDTH):
        block, lane = divmod(output, plan.block)
        planes = moved(memory, 8 * buffer.plane * block + lane)
        count = min(WIDTH, plan.outputs - output)
        # A transposed weight is a matrix of outputs by taps for each input.
        matrices, columns = (plan.inputs, taps) if plan.transposed else (1, plan.inputs * taps)
        for term in range(matrices):
            values = moved(weight, 4 * columns * (term * plan.outputs + output))
            spread_columns(
                values, columns, count, columns, table, planes, buffer, paired, term, lines
            )


@Parallel
def _run(begin, end, plan, table, source, bias, has_bias, out, memory):
    (band, weights, sums), (of_source, _, of_sums) = plan.buffers, plan.tables
    boxes, tile, paired = plan.boxes, plan.tile, plan.tile.paired
    box, window, inputs, outputs = boxes.box, boxes.window, plan.inputs, plan.outputs
    rows, blocks = box[0] * box[1] * box[2], -(-outputs // plan.block)
    for thread in range(begin, end):
        planes, spread = moved(memory, plan.shared + thread * plan.room), -1
        left, total = (planes, band.plane, 1), located(planes, sums)
        for task in range(*part_range(thread, plan.threads, boxes.total * blocks)):
            index, block = divmod(task, blocks)
            if spread != index:
                spread, form = index, ALONG if paired else WHOLE
                spread_band(source, inputs, inputs, boxes, index, of_source, planes, band, form)
            column, steps = block * plan.block, (inputs + paired) >> paired
            width, corner = min(plan.block, outputs - column), corner_of(boxes, index)
            right = located(moved(memory, 8 * weights.plane * block), weights)
            multiply_planes(
                left, right, total, table, plan.taps, steps, rows * box[3], width, tile, False
            )
            shift, count = moved(bias, 4 * column), min(box[3], window.places[3] - corner[3])
            for row in range(rows):
                start, inside = locate_row(row, box, corner, window.places)
                if inside:
                    target = moved(out, 4 * ((start + corner[3]) * outputs + column))
                    first = row * box[3]
                    gather_lines(
                        planes, sums, first, count, width, of_sums, shift, has_bias, target, outputs
                    )
