"""Quaternions into their eight planes, laid out as the tiles read them."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from qtorch._kernels.cpu.addressing import moved
from qtorch._kernels.cpu.butterflies import spread_vectors
from qtorch._kernels.cpu.jit import helper, inlined
from qtorch._kernels.cpu.tiled.registers import as_halves, square_on_stack, with_half
from qtorch._kernels.cpu.vectors import (
    WIDTH,
    load,
    load_components,
    lower_halves,
    prefetch,
    store,
    upper_halves,
)

#: How a line of values is stored: whole, or as bfloat16 that is paired along the line, or in the
#: lower halves of its words, or in the upper ones afterwards.
WHOLE, ALONG, LOWER, UPPER = range(4)


@inlined
def line_of_term(term, paired):
    """The line and the form of a term, where each line holds one term, or a pair."""
    return (term >> 1, LOWER + (term & 1)) if paired else (term, WHOLE)


@inlined
def _put(line, at, value, form):
    if form == WHOLE:
        store(line, at, value, WIDTH)
    elif form == ALONG:
        store(as_halves(line), at, value, WIDTH)
    else:
        earlier = load(line, at, WIDTH) if form == UPPER else value
        store(line, at, with_half(earlier, value, form == UPPER), WIDTH)


@inlined
def _put_planes(line, plane, at, q, table, form):
    shared, own = spread_vectors(q, table)
    for n in range(4):
        _put(moved(line, n * plane), at, shared[n], form)
        _put(moved(line, table.plane[n] * plane), at, own[n], form)


@inlined
def spread_line(values, stride, count, has_values, table, line, plane, form):
    """Spread ``count`` adjacent quaternions, or zeros unless ``has_values``, padded with zeros.

    The next lines lie ``stride`` quaternions apart, too far for the processor to foresee.
    """
    ahead = 4 * stride * (2 if count > 2 * WIDTH else 8)
    for n in range(0, count, WIDTH):
        for part in range(4):
            prefetch(values, ahead + 4 * n + WIDTH * part)
        q = load_components(values, 4 * n, 4 * (count - n) if has_values else 0)
        _put_planes(line, plane, n, q, table, form)


@inlined
def _interleave(source, target):
    half = WIDTH * WIDTH // 2
    for at in range(0, half, WIDTH):
        first, second = load(source, at, WIDTH), load(source, half + at, WIDTH)
        store(target, 2 * at, lower_halves(first, second), WIDTH)
        store(target, 2 * at + WIDTH, upper_halves(first, second), WIDTH)


@helper
def spread_columns(values, stride, rows, columns, table, planes, buffer, paired, first_term, taps):
    """Each column of a matrix becomes a line. Its rows lie ``stride`` quaternions apart.

    Columns run through ``taps[0]`` taps for each term, and a tap's lines start at a multiple of
    ``taps[1]``.
    """
    square, spare = square_on_stack(planes), square_on_stack(planes)
    for row in range(0, rows, WIDTH):
        term, tap = first_term, 0
        for column in range(0, columns, 4):
            corner, left = 4 * (row * stride + column), columns - column
            for n in range(WIDTH):
                value = load(values, corner + 4 * n * stride, 4 * left if row + n < rows else 0)
                store(square, WIDTH * n, value, WIDTH)
                prefetch(values, corner + 4 * (n + WIDTH) * stride)
            # Four perfect shuffles transpose a square of sixteen.
            _interleave(square, spare)
            _interleave(spare, square)
            _interleave(square, spare)
            _interleave(spare, square)
            for at in range(0, 4 * WIDTH * min(left, 4), 4 * WIDTH):
                w, x = load(square, at, WIDTH), load(square, at + WIDTH, WIDTH)
                y, z = load(square, at + 2 * WIDTH, WIDTH), load(square, at + 3 * WIDTH, WIDTH)
                index, form = line_of_term(term, paired)
                line = moved(planes, buffer.start + (tap * taps[1] + index) * buffer.line)
                _put_planes(line, buffer.plane, row, (w, x, y, z), table, form)
                term, tap = (term + 1, 0) if tap + 1 == taps[0] else (term, tap + 1)
