"""Group norm, and batch norm as the group norm of one sample with a group for each channel."""

# mypy: allow-untyped-defs, allow-untyped-decorators, allow-untyped-calls

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from qtorch._kernels.cpu.addressing import converted, moved
from qtorch._kernels.cpu.channels import passes
from qtorch._kernels.cpu.channels.plan import (
    CENTRE,
    MAP,
    OF_GRADIENT,
    OF_INPUT,
    SHIFT,
    SUM,
    TOTAL,
    memory_of,
    plan_for,
)
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.threads import Parallel, part_range
from qtorch._kernels.cpu.vectors import (
    first_lane,
    load_quaternion,
    splat,
    store_quaternion,
    sum_components,
)

# Two spare lines of a thread's own sums hold the gradients of the bias and the weight so far.
_TOTALS = 2


def batch_norm(input: Tensor, weight: Tensor, bias: Tensor, eps: float) -> Sequence[Tensor]:
    return group_norm(input, weight, bias, None, eps)


def group_norm(
    input: Tensor, weight: Tensor, bias: Tensor, groups: int | None, eps: float
) -> Sequence[Tensor]:
    shape = (input.shape[1],) if groups is None else (input.shape[0], groups)
    statistics = bias.new_empty(*shape, 4), bias.new_empty(*shape)
    return plan_for(input, groups).forward(_forward, input, (weight, bias), statistics, float(eps))


def batch_norm_by(input: Tensor, *others: Any) -> Sequence[Tensor]:
    *operands, eps = others
    return plan_for(input).forward(_forward, input, operands, (), float(eps))


def batch_norm_gradients(g: Tensor, saved: Any, input: Tensor, *others: Any) -> Sequence[Tensor]:
    *operands, eps = others
    return plan_for(input).backward(_backward, g, saved, input, operands, float(eps))


def group_norm_gradients(g: Tensor, saved: Any, input: Tensor, *others: Any) -> Sequence[Tensor]:
    *operands, groups, eps = others
    return plan_for(input, groups).backward(_backward, g, saved, input, operands, float(eps))


@Parallel
def _forward(begin, end, stage, sizes, memory, x, weight, bias, out, means, variances, eps, given):
    """The statistics are read if they are ``given``, and else written."""
    samples, rows, width, groups, teams, parts, _ = sizes
    size = width // groups
    for thread in range(begin, end):
        team, part = thread // parts, thread % parts
        own, pooled, table = memory_of(thread, sizes, memory, weight)
        first, last = part_range(part, parts, rows)
        for sample in range(*part_range(team, teams, samples)):
            start = (sample * rows + first) * width
            source, target = moved(x, start), moved(out, start)
            if stage & SUM:
                passes.measure(source, own, last - first, width, None)
            if not stage & MAP:
                continue
            if not given:
                passes.pool_moments(moved(own, -part * sizes.scratch), pooled, sizes, None)
            for group in range(groups):
                at = sample * groups + group
                if given:
                    mean, variance = load_quaternion(means, 4 * at, 4), variances[at]
                else:
                    exact, variance = _group_moments(pooled, group * size, size, rows, width)
                    mean = converted(table, exact)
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
            passes.map_rows(None, source, target, table, last - first, width, None)


@inlined
def _group_moments(moments, start, size, rows, width):
    """The mean and the variance of ``size`` columns, from those of each."""
    origin = load_quaternion(moments, start, 4)
    mean = spread = splat(moments, 0)
    for column in range(start, start + size, 4):
        mean += load_quaternion(moments, column, 4) - origin
    mean = origin + mean * (4 / size)
    for column in range(start, start + size, 4):
        step = load_quaternion(moments, column, 4) - mean
        spread += load_quaternion(moments, width + column, 4) + step * step * rows
    return mean, first_lane(sum_components(spread)) / (size * rows)


@Parallel
def _backward(
    begin, end, stage, sizes, memory, g, x, weight, means, variances,
    out, grad_weight, grad_bias, grad_means, grad_variances, eps, given,
):  # fmt: skip
    """The statistics' gradients are written if those are ``given``, and else passed on to x."""
    samples, rows, width, groups, teams, parts, _ = sizes
    size = width // groups
    for thread in range(begin, end if stage & (SUM | MAP) else begin):
        team, part = thread // parts, thread % parts
        own, pooled, table = memory_of(thread, sizes, memory, weight)
        first, last = part_range(part, parts, rows)
        totals = moved(own, _TOTALS * width)
        passes.clear(totals, 2 * width)
        for sample in range(*part_range(team, teams, samples)):
            start = (sample * rows + first) * width
            upstream, source, target = moved(g, start), moved(x, start), moved(out, start)
            if stage & SUM:
                for group in range(groups):
                    mean = load_quaternion(means, 4 * (sample * groups + group), 4)
                    for column in range(group * size, (group + 1) * size, 4):
                        store_quaternion(table, CENTRE * width + column, mean, 4)
                passes.sum_gradients(upstream, source, table, own, last - first, width, None)
            if not stage & MAP:
                continue
            leader = moved(own, -part * sizes.scratch)
            passes.pool_sums(leader, sizes.scratch, parts, pooled, 2 * width)
            for group in range(groups):
                inverse = 1 / math.sqrt(variances[sample * groups + group] + eps)
                grad_mean, grad_variance = _group_gradients(
                    pooled, totals, weight, inverse, group * size, size, width
                )
                if given and part == 0:
                    store_quaternion(grad_means, 4 * group, converted(table, grad_mean), 4)
                    grad_variances[group] = grad_variance
                shift = converted(table, grad_mean * (4 / (size * rows)))
                slope = splat(table, 2 * grad_variance / (size * rows))
                for column in range(group * size, (group + 1) * size, 4):
                    gain = splat(table, weight[column // 4] * inverse)
                    store_quaternion(table, SHIFT * width + column, shift, 4)
                    store_quaternion(table, OF_INPUT * width + column, slope, 4)
                    store_quaternion(table, OF_GRADIENT * width + column, gain, 4)
            if given:
                passes.map_rows(upstream, None, target, table, last - first, width, None)
            else:
                passes.map_rows(upstream, source, target, table, last - first, width, None)
    if stage & TOTAL and begin == 0:
        totals, apart = moved(memory, _TOTALS * width), parts * sizes.scratch
        passes.pool_sums(totals, apart, teams, grad_bias, width)
        passes.pool_sums(moved(totals, width), apart, teams, grad_weight, width // 4)


@inlined
def _group_gradients(sums, totals, weight, inverse, start, size, width):
    """The gradients of a group's mean and variance. Those of its parameters go to the totals."""
    drift, along = splat(sums, 0), 0.0
    for column in range(start, start + size, 4):
        total, channel = load_quaternion(sums, column, 4), column // 4
        product = first_lane(sum_components(load_quaternion(sums, width + column, 4))) * inverse
        store_quaternion(totals, column, load_quaternion(totals, column, 4) + total, 4)
        totals[width + channel] += product
        drift += total * weight[channel]
        along += product * weight[channel]
    return drift * -inverse, -0.5 * along * inverse * inverse
