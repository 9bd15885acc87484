"""The passes over ``rows`` consecutive rows of ``width`` numbers, and the pooling of their sums.

Sums are float64, and grow by a block of rows at a time. Where ``mixes`` is None, components do not
mix, and only the first of a matrix's four lines is used.
"""

# mypy: allow-untyped-defs, allow-untyped-decorators, allow-untyped-calls

from qtorch._kernels.cpu.addressing import converted, moved
from qtorch._kernels.cpu.channels.plan import CENTRE, OF_GRADIENT, OF_INPUT, SHIFT, SUM_LINES
from qtorch._kernels.cpu.jit import helper, inlined
from qtorch._kernels.cpu.threads import part_range
from qtorch._kernels.cpu.vectors import WIDTH, exchanges, load, prefetch, splat, store

# The rows that are summed in registers, and those that are mapped by one load of coefficients.
_BLOCK, _TILE = 32, 4


@inlined
def clear(numbers, count):
    for at in range(count):
        numbers[at] = 0


@inlined
def _count_sums(width, mixes):
    return (2 if mixes is None else SUM_LINES) * width


@inlined
def _sum_block(g, x, centre, column, rows, width, mixes):
    """With d = x - centre, the sums of g and of g dᵀ in one vector's columns. g defaults to d."""
    total = p0 = p1 = p2 = p3 = splat(x, 0)
    left = width - column
    for row in range(rows):
        d = factor = load(x, row * width + column, left) - centre
        # The processor does not foresee a walk down columns, so fetch the next block in order.
        ahead = rows * (width + column) + WIDTH * row
        prefetch(x, ahead)
        if g is not None:
            factor = load(g, row * width + column, left)
            prefetch(g, ahead)
        total += factor
        p0 += factor * d
        if mixes is not None:
            d1, d2, d3 = exchanges(d)
            p1, p2, p3 = p1 + factor * d1, p2 + factor * d2, p3 + factor * d3
    return total, (p0, p1, p2, p3)


@inlined
def _add(sums, at, value, left):
    store(sums, at, load(sums, at, left) + converted(sums, value), left)


@inlined
def _outer(v, scale):
    v1, v2, v3 = exchanges(v)
    scaled = v * scale
    return scaled * v, scaled * v1, scaled * v2, scaled * v3


@helper
def measure(x, sums, rows, width, mixes):
    """Set the sums to the mean and the centred products.

    Each block is centred on the mean so far, so neither a large mean nor an outlier costs accuracy.
    """
    clear(sums, _count_sums(width, mixes))
    for done in range(0, rows, _BLOCK):
        block, count = moved(x, done * width), min(_BLOCK, rows - done)
        share = 1 / (done + count)
        for column in range(0, width, WIDTH):
            left = width - column
            mean = load(sums, column, left)
            centre = converted(x, mean)
            if done == 0:
                centre = _sum_block(None, block, centre, column, count, width, None)[0] * share
            total, products = _sum_block(None, block, centre, column, count, width, mixes)
            rounding = mean - converted(sums, centre)
            step = (converted(sums, total) + rounding * done) * share
            store(sums, column, converted(sums, centre) + step, left)
            earlier, excess = _outer(rounding, done), _outer(step, done + count)
            for k in range(1 if mixes is None else 4):
                change = converted(sums, products[k]) + earlier[k] - excess[k]
                _add(sums, (1 + k) * width + column, change, left)


@helper
def sum_gradients(g, x, table, sums, rows, width, mixes):
    """Set the sums to those of g and of g (x - centre)ᵀ."""
    clear(sums, _count_sums(width, mixes))
    for done in range(0, rows, _BLOCK):
        block, count = done * width, min(_BLOCK, rows - done)
        for column in range(0, width, WIDTH):
            centre = load(table, CENTRE * width + column, width - column)
            total, products = _sum_block(
                moved(g, block), moved(x, block), centre, column, count, width, mixes
            )
            _add(sums, column, total, width - column)
            for k in range(1 if mixes is None else 4):
                _add(sums, (1 + k) * width + column, products[k], width - column)


@helper
def pool_moments(sums, pooled, sizes, mixes):
    """Combine what :func:`measure` gave to each thread of a team, from the first one's sums on."""
    rows, width, parts, apart = sizes.rows, sizes.width, sizes.parts, sizes.scratch
    clear(pooled, _count_sums(width, mixes))
    for column in range(0, width, WIDTH):
        left, done = width - column, 0
        mean = splat(sums, 0)
        for part in range(parts):
            own, last = moved(sums, part * apart), part_range(part, parts, rows)[1]
            step, share = load(own, column, left) - mean, (last - done) / last
            mean += step * share
            between = _outer(step, done * share)
            for k in range(1 if mixes is None else 4):
                at = (1 + k) * width + column
                _add(pooled, at, load(own, at, left) + between[k], left)
            done = last
        store(pooled, column, mean, left)


@helper
def pool_sums(sums, apart, parts, pooled, count):
    """Add up several threads' ``count`` sums, each of which lie ``apart`` from the last."""
    for at in range(0, count, WIDTH):
        total = splat(sums, 0)
        for part in range(parts):
            total += load(sums, part * apart + at, count - at)
        store(pooled, at, converted(pooled, total), count - at)


@inlined
def _load_matrix(table, line, column, width):
    at, left = line * width + column, width - column
    m0, m1 = load(table, at, left), load(table, at + width, left)
    return m0, m1, load(table, at + 2 * width, left), load(table, at + 3 * width, left)


@inlined
def _add_product(total, matrix, v, mixes):
    total += matrix[0] * v
    if mixes is not None:
        v1, v2, v3 = exchanges(v)
        total = total + matrix[1] * v1 + matrix[2] * v2 + matrix[3] * v3
    return total


@helper
def map_rows(g, x, out, table, rows, width, mixes):
    """out = (shift + A (x - centre)) + B g, by the table, without the term of one that is None."""
    for first in range(0, rows, _TILE):
        for column in range(0, width, WIDTH):
            left = width - column
            centre = load(table, CENTRE * width + column, left)
            shift = load(table, SHIFT * width + column, left)
            of_input = _load_matrix(table, OF_INPUT, column, width)
            of_gradient = _load_matrix(table, OF_GRADIENT, column, width)
            for row in range(first, min(first + _TILE, rows)):
                at, value = row * width + column, splat(table, 0)
                if x is not None:
                    value = _add_product(shift, of_input, load(x, at, left) - centre, mixes)
                if g is not None:
                    value = _add_product(value, of_gradient, load(g, at, left), mixes)
                store(out, at, value, left)
