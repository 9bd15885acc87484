"""Batch norm by each channel's covariance: y = W L⁻¹ (x - mean) + b, for its Cholesky factor L."""

# mypy: allow-untyped-defs, allow-untyped-decorators, allow-untyped-calls

from collections.abc import Sequence
from typing import Any

from torch import Tensor, empty_like

from qtorch._kernels.cpu.addressing import converted, moved
from qtorch._kernels.cpu.channels import passes
from qtorch._kernels.cpu.channels.matrices import (
    identity,
    inverse_cholesky,
    load_lines,
    load_matrix,
    lower_half,
    product,
    store_lines,
    store_matrix,
    trace,
    transposed,
)
from qtorch._kernels.cpu.channels.plan import (
    CENTRE,
    MAP,
    OF_GRADIENT,
    OF_INPUT,
    SHIFT,
    SUM,
    SUM_LINES,
    memory_of,
    plan_for,
)
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.threads import Parallel, part_range
from qtorch._kernels.cpu.vectors import (
    WIDTH,
    load,
    load_quaternion,
    store_quaternion,
    sum_components,
)


def whiten(
    input: Tensor, weight: Tensor, bias: Tensor, eps: float, jitter: float
) -> Sequence[Tensor]:
    statistics = empty_like(bias.contiguous()), empty_like(weight.contiguous())
    return plan_for(input).forward(_forward, input, (weight, bias), statistics, float(eps), jitter)


def whiten_by(input: Tensor, *others: Any) -> Sequence[Tensor]:
    *operands, eps, jitter = others
    return plan_for(input).forward(_forward, input, operands, (), float(eps), jitter)


def gradients(g: Tensor, saved: Any, input: Tensor, *others: Any) -> Sequence[Tensor]:
    *operands, eps, jitter = others
    return plan_for(input).backward(_backward, g, saved, input, operands, float(eps), jitter)


@inlined
def _whitener(covariance, eps, jitter):
    return inverse_cholesky(covariance + identity() * (eps + jitter * trace(covariance)))


@Parallel
def _forward(
    begin, end, stage, sizes, memory, x, weight, bias, out, means, covariances, eps, jitter, given
):
    """The statistics are read if they are ``given``, and else written."""
    rows, width = sizes.rows, sizes.width
    for part in range(begin, end):
        own, pooled, table = memory_of(part, sizes, memory, weight)
        first, last = part_range(part, sizes.parts, rows)
        source, target = moved(x, first * width), moved(out, first * width)
        if stage & SUM:
            passes.measure(source, own, last - first, width, True)
        if not stage & MAP:
            continue
        if not given:
            passes.pool_moments(memory, pooled, sizes, True)
        for channel in range(width // 4):
            column = 4 * channel
            if given:
                mean = load_quaternion(means, column, 4)
                covariance = load(covariances, WIDTH * channel, WIDTH)
            else:
                mean = converted(table, load_quaternion(pooled, column, 4))
                # Rounded first, so that the backward pass finds the same factor.
                covariance = converted(table, load_lines(pooled, 1, channel, width) * (1 / rows))
                if part == 0:
                    store_quaternion(means, column, mean, 4)
                    store_matrix(covariances, channel, covariance)
            whitener = _whitener(converted(memory, covariance), eps, jitter)
            matrix = product(load_matrix(weight, channel), whitener)
            store_quaternion(table, CENTRE * width + column, mean, 4)
            store_quaternion(table, SHIFT * width + column, load_quaternion(bias, column, 4), 4)
            store_lines(table, OF_INPUT, channel, matrix, width)
        passes.map_rows(None, source, target, table, last - first, width, True)


@Parallel
def _backward(
    begin, end, stage, sizes, memory, g, x, weight, means, covariances,
    out, grad_weight, grad_bias, grad_means, grad_covariances, eps, jitter, given,
):  # fmt: skip
    """The statistics' gradients are written if those are ``given``, and else passed on to x."""
    rows, width = sizes.rows, sizes.width
    for part in range(begin, end):
        own, pooled, table = memory_of(part, sizes, memory, weight)
        first, last = part_range(part, sizes.parts, rows)
        start = first * width
        upstream, source, target = moved(g, start), moved(x, start), moved(out, start)
        if stage & SUM:
            for column in range(width):
                table[CENTRE * width + column] = means[column]
            passes.sum_gradients(upstream, source, table, own, last - first, width, True)
        if not stage & MAP:
            continue
        passes.pool_sums(memory, sizes.scratch, sizes.parts, pooled, SUM_LINES * width)
        for channel in range(width // 4):
            column, gain = 4 * channel, load_matrix(weight, channel)
            whitener = _whitener(load_matrix(covariances, channel), eps, jitter)
            back, total = transposed(product(gain, whitener)), load_quaternion(pooled, column, 4)
            grad_gain = product(load_lines(pooled, 1, channel, width), transposed(whitener))
            grad_mean = transposed(sum_components(back * total)) * -1
            grad_covariance = _covariance_gradient(gain, grad_gain, whitener, jitter)
            if part == 0:
                store_quaternion(grad_bias, column, converted(table, total), 4)
                store_matrix(grad_weight, channel, grad_gain)
                if given:
                    store_quaternion(grad_means, column, converted(table, grad_mean), 4)
                    store_matrix(grad_covariances, channel, grad_covariance)
            shift = converted(table, grad_mean * (1 / rows))
            store_quaternion(table, SHIFT * width + column, shift, 4)
            store_lines(table, OF_INPUT, channel, grad_covariance * (2 / rows), width)
            store_lines(table, OF_GRADIENT, channel, back, width)
        if given:
            passes.map_rows(upstream, None, target, table, last - first, width, True)
        else:
            passes.map_rows(upstream, source, target, table, last - first, width, True)


@inlined
def _covariance_gradient(gain, grad_gain, whitener, jitter):
    """A change dC moves U = L⁻¹ by -Φ(U dC Uᵀ) U, where Φ keeps the lower half."""
    lower = product(transposed(gain), grad_gain) * lower_half()
    grad = product(transposed(whitener), product(lower + transposed(lower), whitener)) * -0.5
    return grad + identity() * (jitter * trace(grad))
