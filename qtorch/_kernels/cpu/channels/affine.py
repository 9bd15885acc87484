"""y = gain (x - centre) + bias, where each channel's gain is a real number or a 4×4 matrix."""

# mypy: allow-untyped-defs, allow-untyped-decorators, allow-untyped-calls

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._kernels.cpu.addressing import advanced
from qtorch._kernels.cpu.channels import passes
from qtorch._kernels.cpu.channels.passes import (
    CENTRE,
    OF_GRADIENT,
    OF_INPUT,
    SHIFT,
    SUM_LINES,
    TABLE_LINES,
    scratch_of,
    spacing,
)
from qtorch._kernels.cpu.channels.plan import plan_for
from qtorch._kernels.cpu.threads import Parallel, part_range


def map_channels(input: Tensor, centre: Tensor, gain: Tensor, bias: Tensor) -> tuple[Tensor]:
    plan, mixes = plan_for(input), gain.ndim == 3 or None
    operands = plan.stored(input), centre.contiguous(), gain.contiguous(), bias.contiguous()
    output, tables = plan.allocate(input), plan.scratch(gain, TABLE_LINES)
    plan.launch(_forward, *operands, output, tables, plan.rows, plan.width, plan.parts, mixes)
    return (output,)


def map_channels_gradients(
    g: Tensor, _: Sequence[Tensor], input: Tensor, centre: Tensor, gain: Tensor, bias: Tensor
) -> tuple[Tensor, ...]:
    plan, mixes, gain = plan_for(input), gain.ndim == 3 or None, gain.contiguous()
    grads = plan.allocate(input), *(t.new_empty(t.shape) for t in (centre, gain, bias))
    operands = plan.stored(g), plan.stored(input), centre.contiguous(), gain
    sums, tables = plan.scratch(gain, SUM_LINES, torch.float64), plan.scratch(gain, TABLE_LINES)
    sizes = plan.width, plan.parts, mixes
    plan.launch(_backward, *operands, grads[0], sums, tables, plan.rows, *sizes)
    _add_up_parts(1, 1, sums, gain, *grads[1:], *sizes)
    return grads


@Parallel
def _forward(begin, end, x, centre, gain, bias, out, tables, rows, width, parts, mixes):
    table = scratch_of(tables, begin, TABLE_LINES, width)
    for column in range(width):
        table[CENTRE * width + column], table[SHIFT * width + column] = centre[column], bias[column]
        if mixes is None:
            table[OF_INPUT * width + column] = gain[column // 4]
        else:
            for k in range(4):
                table[(OF_INPUT + k) * width + column] = gain[4 * column + (column % 4 ^ k)]
    first, last = part_range(begin, parts, rows)[0], part_range(end, parts, rows)[0]
    source, target = advanced(x, first * width), advanced(out, first * width)
    passes.map_rows(None, source, target, table, last - first, width, mixes)


@Parallel
def _backward(begin, end, g, x, centre, gain, out, sums, tables, rows, width, parts, mixes):
    table = scratch_of(tables, begin, TABLE_LINES, width)
    for column in range(width):
        table[CENTRE * width + column], table[SHIFT * width + column] = centre[column], 0
        if mixes is None:
            table[OF_GRADIENT * width + column] = gain[column // 4]
        else:
            for k in range(4):
                table[(OF_GRADIENT + k) * width + column] = gain[4 * (column ^ k) + column % 4]
    for part in range(begin, end):
        first, last = part_range(part, parts, rows)
        start, own = first * width, scratch_of(sums, part, SUM_LINES, width)
        upstream = advanced(g, start)
        passes.sum_gradients(upstream, advanced(x, start), table, own, last - first, width, mixes)
        passes.map_rows(upstream, None, advanced(out, start), table, last - first, width, mixes)


@Parallel
def _add_up_parts(begin, end, sums, gain, grad_centre, grad_gain, grad_bias, width, parts, mixes):
    count = (2 if mixes is None else SUM_LINES) * width
    passes.pool_sums(sums, spacing(SUM_LINES, width), parts, sums, count)
    for column in range(width):
        grad_bias[column] = sums[column]
        if mixes is None:
            grad_centre[column] = -gain[column // 4] * sums[column]
            if column % 4 == 0:
                at = width + column
                grad_gain[column // 4] = sums[at] + sums[at + 1] + sums[at + 2] + sums[at + 3]
        else:
            pulled = 0.0
            for k in range(4):
                grad_gain[4 * column + (column % 4 ^ k)] = sums[(1 + k) * width + column]
                pulled -= gain[4 * (column ^ k) + column % 4] * sums[column ^ k]
            grad_centre[column] = pulled
