"""A matrix's real form, and the adjoint of that map."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from torch import Tensor

from qtorch._core.table import Product
from qtorch._kernels.cpu.signs import SIGNS, sign_vectors
from qtorch._kernels.cpu.threads import Parallel
from qtorch._kernels.cpu.vectors import WIDTH, exchanges, load, store


def expand(b: Tensor, product: Product) -> Tensor:
    n, k, _ = b.shape
    out = b.new_empty(4 * n, 4 * k)
    _expand(n, 16 * k, SIGNS[product], b.contiguous(), out, 4 * k)
    return out


def fold(real: Tensor, product: Product) -> Tensor:
    rows, columns = real.shape
    out = real.new_empty(rows // 4, columns // 4, 4)
    _fold(rows // 4, 4 * columns, SIGNS[product], real.contiguous(), out, columns)
    return out


@Parallel
def _expand(begin, end, signs, b, real, length):
    s = sign_vectors(b, signs.of_a)
    for row in range(begin, end):
        for at in range(0, length, WIDTH):
            left, start = length - at, 4 * row * length + at
            q = load(b, row * length + at, left)
            x, y, z = exchanges(q)
            store(real, start, q * s[0], left)
            store(real, start + length, x * s[1], left)
            store(real, start + 2 * length, y * s[2], left)
            store(real, start + 3 * length, z * s[3], left)


@Parallel
def _fold(begin, end, signs, real, out, length):
    s = sign_vectors(real, signs.of_a)
    for row in range(begin, end):
        for at in range(0, length, WIDTH):
            left, start = length - at, 4 * row * length + at
            total = load(real, start, left) * s[0]
            total += exchanges(load(real, start + length, left) * s[1])[0]
            total += exchanges(load(real, start + 2 * length, left) * s[2])[1]
            total += exchanges(load(real, start + 3 * length, left) * s[3])[2]
            store(out, row * length + at, total, left)
