"""Matrix products by the sixteen multiplications, with no real form and no planes.

They suit small products, where building either would cost more than it saves, and products of a
few rows, which read a large weight only once.
"""

# mypy: allow-untyped-defs, allow-untyped-decorators

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.table import PRODUCTS, Product
from qtorch._kernels.cpu.jit import helper, inlined
from qtorch._kernels.cpu.signs import SIGNS, Signs, sign_vectors
from qtorch._kernels.cpu.threads import Parallel, Record
from qtorch._kernels.cpu.vectors import (
    WIDTH,
    exchanges,
    load,
    load_quaternion,
    load_scalar,
    prefetch,
    shuffler,
    splat,
    store,
    store_quaternion,
    sum_quaternions,
)

# How many numbers ahead to prefetch the weight. The processor's own prefetcher stops at each page.
_AHEAD = 1024


class _GradientSigns(NamedTuple):
    of_a: Signs
    of_b: Signs


_GRADIENT_SIGNS = {
    p: Record(_GradientSigns(SIGNS[p.gradient_of_a()].value, SIGNS[p.gradient_of_b()].value))
    for p in PRODUCTS
}


def product(a: Tensor, b: Tensor, bias: Tensor | None, product: Product) -> Tensor:
    (m, k, _), n = a.shape, b.shape[0]
    out, bias = a.new_empty(m, n, 4), bias if bias is None else bias.contiguous()
    _product(n, 2 * m * k, SIGNS[product], a.contiguous(), b.contiguous(), bias, out, m, n, 4 * k)
    return out


def gradients(
    g: Tensor, a: Tensor | None, b: Tensor | None, product: Product
) -> tuple[Tensor | None, Tensor | None, Tensor]:
    (m, n, _), g, grad_a, grad_b = g.shape, g.contiguous(), None, None
    new = g.new_empty if g.itemsize > 2 else partial(g.new_empty, dtype=torch.float32)
    if b is not None:
        k, b = b.shape[1], b.contiguous()
        grad_a = g.new_empty(m, k, 4)
    if a is not None:
        k, a = a.shape[1], a.contiguous()
        grad_b = new(n, k, 4)
    signs, total = _GRADIENT_SIGNS[product], new(n, 4)
    _gradients((k + 3) // 4, 8 * m * n, signs, g, a, b, grad_a, grad_b, total, m, n, 4 * k)
    return grad_a, grad_b, total


# From two vectors: sums of adjacent lanes, and then of adjacent pairs, side by side.
_even_lanes, _odd_lanes = (
    shuffler((n & ~1) + odd + WIDTH * (n & 1) for n in range(WIDTH)) for odd in (0, 1)
)
_even_pairs, _odd_pairs = (
    shuffler((n & ~2) + odd + 8 * (n & 2) for n in range(WIDTH)) for odd in (0, 2)
)


@inlined
def _totals(w, x, y, z):
    """The quaternion whose components are the sums of four vectors' lanes."""
    wx, yz = _even_lanes(w, x) + _odd_lanes(w, x), _even_lanes(y, z) + _odd_lanes(y, z)
    return sum_quaternions(_even_pairs(wx, yz) + _odd_pairs(wx, yz))


@Parallel
def _product(begin, end, signs, a, b, bias, out, m, n, length):
    s = sign_vectors(a, signs.of_b)
    for column in range(begin, end):
        for row in range(m):
            w = x = y = z = splat(a, 0)
            for at in range(0, length, WIDTH):
                p = load(a, row * length + at, length - at)
                q = load(b, column * length + at, length - at)
                exchanged = exchanges(p)
                prefetch(b, column * length + at + _AHEAD)
                w, x = w + p * q, x + exchanged[0] * q
                y, z = y + exchanged[1] * q, z + exchanged[2] * q
            total = _totals(w * s[0], x * s[1], y * s[2], z * s[3])
            if bias is not None:
                total += load_quaternion(bias, 4 * column, 4)
            store_quaternion(out, 4 * (row * n + column), total, 4)


@Parallel
def _gradients(begin, end, signs, g, a, b, grad_a, grad_b, grad_bias, m, n, length):
    first, last = WIDTH * begin, min(WIDTH * end, length)
    if b is not None:
        _combine_rows(signs.of_a, g, 4 * n, 4, b, n, grad_a, m, length, first, last)
    if a is not None:
        _combine_rows(signs.of_b, g, 4, 4 * n, a, m, grad_b, n, length, first, last)
    for at in range(0, 4 * n if begin == 0 else 0, WIDTH):
        total = splat(g, 0)
        for row in range(m):
            total += load(g, 4 * n * row + at, 4 * n - at)
        store(grad_bias, at, total, 4 * n - at)


@helper
def _combine_rows(signs, g, row_stride, term_stride, other, terms, out, rows, length, first, last):
    """out[row] = Σ product(g[row, term], other[term]), from lane ``first`` to ``last``."""
    s = sign_vectors(g, signs.in_result)
    for row in range(rows):
        for at in range(first, last, WIDTH):
            w = x = y = z = splat(g, 0)
            for term in range(terms):
                q = load(other, term * length + at, last - at)
                start = row * row_stride + term * term_stride
                w, x = w + q * load_scalar(g, start, 1), x + q * load_scalar(g, start + 1, 1)
                y, z = y + q * load_scalar(g, start + 2, 1), z + q * load_scalar(g, start + 3, 1)
            total = (
                w * s[0] + exchanges(x)[0] * s[1] + exchanges(y)[1] * s[2] + exchanges(z)[2] * s[3]
            )
            store(out, row * length + at, total, last - at)
