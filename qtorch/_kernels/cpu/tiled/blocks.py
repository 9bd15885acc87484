"""From two blocks' planes to their product's quaternions."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from torch import Tensor

from qtorch._kernels.cpu.addressing import moved
from qtorch._kernels.cpu.butterflies import arranged, gather_vectors
from qtorch._kernels.cpu.jit import helper, inlined
from qtorch._kernels.cpu.threads import Parallel
from qtorch._kernels.cpu.tiled.plan import LONGEST, count_of
from qtorch._kernels.cpu.tiled.registers import broad_tile, pair_tile, plain_tile
from qtorch._kernels.cpu.vectors import WIDTH, load, load_components, store, store_components


@inlined
def located(planes, buffer):
    """A buffer as :func:`multiply_planes` takes it, with a step from line to line."""
    return moved(planes, buffer.start), buffer.plane, buffer.line


@helper
def multiply_planes(a, b, c, offsets, runs, steps, height, width, tile, adds):
    """c = a b, or c += a b, in each plane. Each is a pointer, a plane's stride, and a step.

    A sum is ``runs`` runs of ``steps`` steps, whose starts are in ``offsets``. Rows and lanes
    beyond the block hold leftovers, whose results are never gathered.
    """
    at_once = max(LONGEST // steps, 1)
    for plane in range(8):
        left = moved(a[0], plane * a[1])
        for column in range(0, width, tile.columns):
            right = moved(b[0], plane * b[1] + column)
            vectors = (min(tile.columns, width - column) + WIDTH - 1) // WIDTH
            for run in range(0, runs, at_once):
                factors, count = (left, a[2], right, b[2]), min(at_once, runs - run)
                for row in range(0, height, tile.rows):
                    walk = moved(offsets, 2 * run), count, steps, moved(offsets, 2 * runs + row)
                    sums = moved(c[0], plane * c[1] + row * c[2] + column), c[2], adds or run > 0
                    if tile.paired:
                        pair_tile(factors, walk, sums, vectors)
                    elif tile.broad:
                        broad_tile(factors, walk, sums, vectors)
                    else:
                        plain_tile(factors, walk, sums, vectors)


@helper
def gather_lines(planes, buffer, first, lines, width, table, bias, has_bias, out, stride):
    """Lines of planes into rows of ``out``, which lie ``stride`` quaternions apart."""
    stack, gap = moved(planes, buffer.start), buffer.plane
    lower = stack, moved(stack, gap), moved(stack, 2 * gap), moved(stack, 3 * gap)
    upper = (
        moved(stack, 4 * gap),
        moved(stack, 5 * gap),
        moved(stack, 6 * gap),
        moved(stack, 7 * gap),
    )
    each = arranged(lower + upper, table)
    for line in range(lines):
        for column in range(0, width, WIDTH):
            at, left = (first + line) * buffer.line + column, 4 * (width - column)
            q = gather_vectors(each, at, WIDTH, table)
            if has_bias:
                w, x, y, z = load_components(bias, 4 * column, left)
                q = q[0] + w, q[1] + x, q[2] + y, q[3] + z
            store_components(out, 4 * (line * stride + column), q, left)


def bias_arguments(bias: Tensor | None, weight: Tensor) -> tuple[Tensor, bool]:
    """A stand-in for a missing bias spares compiling the kernel again."""
    return (weight, False) if bias is None else (bias.contiguous(), True)


def add_up(parts: Tensor, out: Tensor) -> None:
    """Fill ``out`` with the sum of the threads' partial results."""
    count, size = parts.shape
    _add_up(count_of(size, WIDTH), WIDTH * count, parts, count, out, size)


@Parallel
def _add_up(begin, end, parts, count, out, size):
    for at in range(WIDTH * begin, WIDTH * end, WIDTH):
        total = load(parts, at, size - at)
        for part in range(1, count):
            total += load(parts, part * size + at, size - at)
        store(out, at, total, size - at)
