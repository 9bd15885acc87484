"""Group norm, and batch norm as the group norm of one sample with a group for each channel."""

# mypy: allow-untyped-defs, allow-untyped-decorators, allow-untyped-calls

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._kernels.cpu.addressing import advanced, converted
from qtorch._kernels.cpu.channels.passes import (
    CENTRE,
    OF_GRADIENT,
    OF_INPUT,
    SHIFT,
    TABLE_LINES,
    clear,
    map_rows,
    measure,
    pool_moments,
    pool_sums,
    scratch_of,
    spacing,
    sum_gradients,
)
from qtorch._kernels.cpu.channels.plan import MAP, SUM, Plan, plan_for
from qtorch._kernels.cpu.jit import helper
from qtorch._kernels.cpu.threads import Parallel, part_range
from qtorch._kernels.cpu.vectors import (
    first_lane,
    load_quaternion,
    splat,
    store_quaternion,
    sum_components,
)

# A thread's sums: its own, its team's, and the gradients of the bias and the weight so far.
_POOLED, _TOTALS, _LINES = 2, 4, 6


def batch_norm(input: Tensor, weight: Tensor, bias: Tensor, eps: float) -> tuple[Tensor, ...]:
    return _normalize(plan_for(input), input, weight, bias, (input.shape[1],), eps)


def group_norm(
    input: Tensor, weight: Tensor, bias: Tensor, groups: int, eps: float
) -> tuple[Tensor, ...]:
    return _normalize(plan_for(input, True), input, weight, bias, (input.shape[0], groups), eps)


def batch_norm_gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, weight: Tensor, _: Tensor, eps: float
) -> tuple[Tensor, ...]:
    return _differentiate(plan_for(input), g, statistics, input, weight, input.shape[1], eps)


def group_norm_gradients(
    g: Tensor,
    statistics: Sequence[Tensor],
    input: Tensor,
    weight: Tensor,
    _: Tensor,
    groups: int,
    eps: float,
) -> tuple[Tensor, ...]:
    return _differentiate(plan_for(input, True), g, statistics, input, weight, groups, eps)


def _normalize(
    plan: Plan, input: Tensor, weight: Tensor, bias: Tensor, shape: tuple[int, ...], eps: float
) -> tuple[Tensor, ...]:
    results = plan.allocate(input), weight.new_empty((*shape, 4)), weight.new_empty(shape)
    operands = plan.stored(input), weight.contiguous(), bias.contiguous()
    scratch = plan.scratch(weight, _LINES, torch.float64), plan.scratch(weight, TABLE_LINES)
    plan.launch_stages(_forward, *operands, *results, *scratch, *plan[:5], shape[-1], float(eps))
    return results


def _differentiate(
    plan: Plan,
    g: Tensor,
    statistics: Sequence[Tensor],
    input: Tensor,
    weight: Tensor,
    groups: int,
    eps: float,
) -> tuple[Tensor, ...]:
    channels = plan.width // 4
    grads = plan.allocate(input), weight.new_empty((channels, 1)), weight.new_empty((channels, 4))
    operands = plan.stored(g), plan.stored(input), *map(Tensor.contiguous, (weight, *statistics))
    sums, tables = plan.scratch(weight, _LINES, torch.float64), plan.scratch(weight, TABLE_LINES)
    plan.launch_stages(_backward, *operands, grads[0], sums, tables, *plan[:5], groups, float(eps))
    _add_up_teams(1, 1, sums, *grads[1:], plan.width, plan.teams, plan.parts)
    return grads


@Parallel
def _forward(
    begin, end, stages, x, weight, bias, out, means, variances, sums, tables,
    samples, rows, width, teams, parts, groups, eps,
):  # fmt: skip
    for thread in range(begin, end):
        team, part = thread // parts, thread % parts
        own, leader = scratch_of(sums, thread, _LINES, width), thread - part
        pooled, table = (
            advanced(own, _POOLED * width),
            scratch_of(tables, thread, TABLE_LINES, width),
        )
        first, last = part_range(part, parts, rows)
        for sample in range(*part_range(team, teams, samples)):
            start = (sample * rows + first) * width
            if stages & SUM:
                measure(advanced(x, start), own, last - first, width, None)
            if stages & MAP:
                shared = scratch_of(sums, leader, _LINES, width)
                pool_moments(shared, spacing(_LINES, width), parts, pooled, rows, width, None)
                size = width // groups
                for group in range(groups):
                    mean, variance = _group_moments(pooled, group * size, size, rows, width)
                    mean, at = converted(table, mean), sample * groups + group
                    if part == 0:
                        store_quaternion(means, 4 * at, mean, 4)
                        variances[at] = variance
                    inverse = 1 / math.sqrt(variance + eps)
                    for column in range(group * size, (group + 1) * size, 4):
                        gain = splat(table, weight[column // 4] * inverse)
                        shift = load_quaternion(bias, column, 4)
                        store_quaternion(table, CENTRE * width + column, mean, 4)
                        store_quaternion(table, SHIFT * width + column, shift, 4)
                        store_quaternion(table, OF_INPUT * width + column, gain, 4)
                source, target = advanced(x, start), advanced(out, start)
                map_rows(None, source, target, table, last - first, width, None)


@helper
def _group_moments(moments, start, size, rows, width):
    """The mean and the variance of ``size`` columns, from those of each."""
    mean = spread = splat(moments, 0)
    for column in range(start, start + size, 4):
        mean += load_quaternion(moments, column, 4)
    mean *= 4 / size
    for column in range(start, start + size, 4):
        step = load_quaternion(moments, column, 4) - mean
        spread += load_quaternion(moments, width + column, 4) + step * step * rows
    return mean, first_lane(sum_components(spread)) / (size * rows)


@Parallel
def _backward(
    begin, end, stages, g, x, weight, means, variances, out, sums, tables,
    samples, rows, width, teams, parts, groups, eps,
):  # fmt: skip
    size = width // groups
    for thread in range(begin, end):
        team, part = thread // parts, thread % parts
        own, leader = scratch_of(sums, thread, _LINES, width), thread - part
        pooled, table = (
            advanced(own, _POOLED * width),
            scratch_of(tables, thread, TABLE_LINES, width),
        )
        first, last = part_range(part, parts, rows)
        clear(advanced(own, _TOTALS * width), 2 * width)
        for sample in range(*part_range(team, teams, samples)):
            start = (sample * rows + first) * width
            upstream, source = advanced(g, start), advanced(x, start)
            if stages & SUM:
                for group in range(groups):
                    mean = load_quaternion(means, 4 * (sample * groups + group), 4)
                    for column in range(group * size, (group + 1) * size, 4):
                        store_quaternion(table, CENTRE * width + column, mean, 4)
                sum_gradients(upstream, source, table, own, last - first, width, None)
            if stages & MAP:
                shared = scratch_of(sums, leader, _LINES, width)
                pool_sums(shared, spacing(_LINES, width), parts, pooled, 2 * width)
                for group in range(groups):
                    inverse = 1 / math.sqrt(variances[sample * groups + group] + eps)
                    _group_gradients(own, weight, table, inverse, group * size, size, rows, width)
                map_rows(upstream, source, advanced(out, start), table, last - first, width, None)


@helper
def _group_gradients(sums, weight, table, inverse, start, size, rows, width):
    """Fill a group's columns of the table, and add its share to the parameters' gradients."""
    pooled, totals = advanced(sums, _POOLED * width), advanced(sums, _TOTALS * width)
    drift, along = splat(sums, 0), 0.0
    for column in range(start, start + size, 4):
        total, channel = load_quaternion(pooled, column, 4), column // 4
        product = first_lane(sum_components(load_quaternion(pooled, width + column, 4))) * inverse
        store_quaternion(totals, column, load_quaternion(totals, column, 4) + total, 4)
        totals[width + channel] += product
        drift += total * weight[channel]
        along += product * weight[channel]
    share = -inverse / (size * rows)
    shift, slope = converted(table, drift * (4 * share)), splat(table, along * inverse * share)
    for column in range(start, start + size, 4):
        gain = splat(table, weight[column // 4] * inverse)
        store_quaternion(table, SHIFT * width + column, shift, 4)
        store_quaternion(table, OF_INPUT * width + column, slope, 4)
        store_quaternion(table, OF_GRADIENT * width + column, gain, 4)


@Parallel
def _add_up_teams(begin, end, sums, grad_weight, grad_bias, width, teams, parts):
    totals, apart = advanced(sums, _TOTALS * width), parts * spacing(_LINES, width)
    pool_sums(totals, apart, teams, grad_bias, width)
    pool_sums(advanced(totals, width), apart, teams, grad_weight, width // 4)
