"""Batch norm by each channel's covariance: y = W L⁻¹ (x - mean) + b, for its Cholesky factor L."""

# mypy: allow-untyped-defs, allow-untyped-decorators, allow-untyped-calls

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._kernels.cpu.addressing import advanced, converted
from qtorch._kernels.cpu.channels import passes
from qtorch._kernels.cpu.channels.matrices import (
    identity,
    inverse_cholesky,
    load_lines,
    load_matrix,
    lower_half,
    product,
    store_lines,
    trace,
    transposed,
)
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
from qtorch._kernels.cpu.channels.plan import MAP, SUM, plan_for
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.threads import Parallel, part_range
from qtorch._kernels.cpu.vectors import (
    WIDTH,
    load_quaternion,
    store,
    store_quaternion,
    sum_components,
)

# A thread's own sums, then those of all.
_LINES = 2 * SUM_LINES


def whiten(
    input: Tensor, weight: Tensor, bias: Tensor, eps: float, jitter: float
) -> tuple[Tensor, ...]:
    plan = plan_for(input)
    results = plan.allocate(input), bias.new_empty(bias.shape), weight.new_empty(weight.shape)
    operands = plan.stored(input), weight.contiguous(), bias.contiguous()
    scratch = plan.scratch(weight, _LINES, torch.float64), plan.scratch(weight, TABLE_LINES)
    sizes = plan.rows, plan.width, plan.parts
    plan.launch_stages(_forward, *operands, *results, *scratch, *sizes, float(eps), jitter)
    return results


def whiten_gradients(
    g: Tensor,
    statistics: Sequence[Tensor],
    input: Tensor,
    weight: Tensor,
    bias: Tensor,
    eps: float,
    jitter: float,
) -> tuple[Tensor, ...]:
    plan = plan_for(input)
    grads = plan.allocate(input), weight.new_empty(weight.shape), bias.new_empty(bias.shape)
    operands = plan.stored(g), plan.stored(input), *map(Tensor.contiguous, (weight, *statistics))
    scratch = plan.scratch(weight, _LINES, torch.float64), plan.scratch(weight, TABLE_LINES)
    sizes = plan.rows, plan.width, plan.parts
    plan.launch_stages(_backward, *operands, *grads, *scratch, *sizes, float(eps), jitter)
    return grads


@inlined
def _whitener(covariance, eps, jitter):
    return inverse_cholesky(covariance + identity() * (eps + jitter * trace(covariance)))


@Parallel
def _forward(
    begin, end, stages, x, weight, bias, out, means, covariances, sums, tables,
    rows, width, parts, eps, jitter,
):  # fmt: skip
    for part in range(begin, end):
        own = scratch_of(sums, part, _LINES, width)
        table = scratch_of(tables, part, TABLE_LINES, width)
        pooled = advanced(own, SUM_LINES * width)
        first, last = part_range(part, parts, rows)
        source, target = advanced(x, first * width), advanced(out, first * width)
        if stages & SUM:
            passes.measure(source, own, last - first, width, True)
        if stages & MAP:
            passes.pool_moments(sums, spacing(_LINES, width), parts, pooled, rows, width, True)
            for channel in range(width // 4):
                column = 4 * channel
                mean = converted(table, load_quaternion(pooled, column, 4))
                # Rounded first, so that the backward pass finds the same factor.
                covariance = converted(table, load_lines(pooled, 1, channel, width) * (1 / rows))
                if part == 0:
                    store_quaternion(means, column, mean, 4)
                    store(covariances, WIDTH * channel, covariance, WIDTH)
                whitener = _whitener(converted(sums, covariance), eps, jitter)
                matrix = product(load_matrix(weight, channel), whitener)
                store_quaternion(table, CENTRE * width + column, mean, 4)
                store_quaternion(table, SHIFT * width + column, load_quaternion(bias, column, 4), 4)
                store_lines(table, OF_INPUT, channel, matrix, width)
            passes.map_rows(None, source, target, table, last - first, width, True)


@Parallel
def _backward(
    begin, end, stages, g, x, weight, means, covariances, out, grad_weight, grad_bias, sums, tables,
    rows, width, parts, eps, jitter,
):  # fmt: skip
    for part in range(begin, end):
        own = scratch_of(sums, part, _LINES, width)
        table = scratch_of(tables, part, TABLE_LINES, width)
        pooled = advanced(own, SUM_LINES * width)
        first, last = part_range(part, parts, rows)
        upstream, source = advanced(g, first * width), advanced(x, first * width)
        if stages & SUM:
            for column in range(width):
                table[CENTRE * width + column] = means[column]
            passes.sum_gradients(upstream, source, table, own, last - first, width, True)
        if stages & MAP:
            passes.pool_sums(sums, spacing(_LINES, width), parts, pooled, SUM_LINES * width)
            for channel in range(width // 4):
                column, gain = 4 * channel, load_matrix(weight, channel)
                whitener = _whitener(load_matrix(covariances, channel), eps, jitter)
                total = load_quaternion(pooled, column, 4)
                grad_gain = product(load_lines(pooled, 1, channel, width), transposed(whitener))
                if part == 0:
                    store_quaternion(grad_bias, column, converted(table, total), 4)
                    store(grad_weight, WIDTH * channel, converted(table, grad_gain), WIDTH)
                back = transposed(product(gain, whitener))
                shift = transposed(sum_components(back * total)) * (-1 / rows)
                slope = _covariance_gradient(gain, grad_gain, whitener, jitter) * (2 / rows)
                store_quaternion(table, SHIFT * width + column, converted(table, shift), 4)
                store_lines(table, OF_INPUT, channel, slope, width)
                store_lines(table, OF_GRADIENT, channel, back, width)
            target = advanced(out, first * width)
            passes.map_rows(upstream, source, target, table, last - first, width, True)


@inlined
def _covariance_gradient(gain, grad_gain, whitener, jitter):
    """A change dC moves U = L⁻¹ by -Φ(U dC Uᵀ) U, where Φ keeps the lower half."""
    lower = product(transposed(gain), grad_gain) * lower_half()
    grad = product(transposed(whitener), product(lower + transposed(lower), whitener)) * -0.5
    return grad + identity() * (jitter * trace(grad))
