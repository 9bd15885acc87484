"""A matrix's real form, and the adjoint of that map."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from qtorch._kernels.cpu.jit import entry_point
from qtorch._kernels.cpu.quaternions import combine, dot, four, four_rows


@entry_point
def expand(q, table, out):
    """out[n, c, 4k + d] = Σ table[c, e, d] q[n, 4k + e]."""
    weights = table.astype(q.dtype).ravel()
    for n in range(len(q)):
        for c in range(4):
            block, source, row = four_rows(weights, 4 * c), q[n], out[n, c]
            for k in range(len(row) // 4):
                value = combine(four(source, 4 * k), block)
                row[4 * k], row[4 * k + 1], row[4 * k + 2], row[4 * k + 3] = value


@entry_point
def fold(real, table, out):
    """The adjoint of `expand`: out[n, 4k + e] = Σ table[c, e, d] real[n, c, 4k + d]."""
    weights = table.astype(out.dtype).ravel()
    for n in range(len(out)):
        row = out[n]
        row[:] = 0
        for c in range(4):
            (w, x, y, z), source = four_rows(weights, 4 * c), real[n, c]
            for k in range(len(row) // 4):
                value = four(source, 4 * k)
                row[4 * k] += dot(value, w)
                row[4 * k + 1] += dot(value, x)
                row[4 * k + 2] += dot(value, y)
                row[4 * k + 3] += dot(value, z)
