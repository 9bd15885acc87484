"""Compiled kernels of the Hamilton product. Importing this loads Numba, so do it on first use."""

# mypy: allow-untyped-defs, allow-untyped-decorators

import numba

# Full fastmath would compile the checks for NaN away.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
# Counting references to arrays would cost more than the arithmetic. Only an entry point allocates,
# and it outlives every view, so the rest can do without.
UNCOUNTED = {"_nrt": False, **_OPTIONS}

_TILE = 2048  # quaternions that fit the first-level cache

helper = numba.njit(**UNCOUNTED)
inlined = numba.njit(forceinline=True, **UNCOUNTED)


def entry_point(function):
    """Compile on the first call, and cache. The cache watches only the function's file."""
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # a read-only install, with no folder to cache in
        return numba.njit(nogil=True, **_OPTIONS)(function)


@inlined
def hamilton(p, q):
    return (
        p[0] * q[0] - p[1] * q[1] - p[2] * q[2] - p[3] * q[3],
        p[0] * q[1] + p[1] * q[0] + p[2] * q[3] - p[3] * q[2],
        p[0] * q[2] - p[1] * q[3] + p[2] * q[0] + p[3] * q[1],
        p[0] * q[3] + p[1] * q[2] - p[2] * q[1] + p[3] * q[0],
    )


@entry_point
def multiply(p, q, out):
    """The products of two flat arrays of quaternions."""
    for index in range(len(out) // 4):
        n = 4 * index
        out[n], out[n + 1], out[n + 2], out[n + 3] = hamilton(_four(p, n), _four(q, n))


@inlined
def _four(values, start):
    return values[start], values[start + 1], values[start + 2], values[start + 3]


@inlined
def _four_rows(table, first):
    n = 4 * first
    return _four(table, n), _four(table, n + 4), _four(table, n + 8), _four(table, n + 12)


@inlined
def _dot(p, q):
    return p[0] * q[0] + p[1] * q[1] + p[2] * q[2] + p[3] * q[3]


@inlined
def _combine(factors, rows):
    a, b, c, d = rows
    return (
        _dot(factors, (a[0], b[0], c[0], d[0])),
        _dot(factors, (a[1], b[1], c[1], d[1])),
        _dot(factors, (a[2], b[2], c[2], d[2])),
        _dot(factors, (a[3], b[3], c[3], d[3])),
    )


@entry_point
def spread(q, table, out):
    """out[r, n] = Σ table[r, c] q[4n + c]. With more than four outputs a loop is not vectorised."""
    weights = table.astype(q.dtype).ravel()
    for start in range(0, out.shape[1], _TILE):
        tile = q[4 * start : 4 * (start + _TILE)]
        for r in (0, 4):
            a, b, c, d = _four_rows(weights, r)
            to_a, to_b = out[r, start:], out[r + 1, start:]
            to_c, to_d = out[r + 2, start:], out[r + 3, start:]
            for n in range(len(tile) // 4):
                value = _four(tile, 4 * n)
                to_a[n], to_b[n] = _dot(value, a), _dot(value, b)
                to_c[n], to_d[n] = _dot(value, c), _dot(value, d)


@entry_point
def gather(p0, p1, p2, p3, p4, p5, p6, p7, table, out):
    """out[4n + c] = Σ table[r, c] pᵣ[n]."""
    weights = table.astype(out.dtype).ravel()
    upper, lower = _four_rows(weights, 0), _four_rows(weights, 4)
    for n in range(len(p0)):
        first = _combine((p0[n], p1[n], p2[n], p3[n]), upper)
        second = _combine((p4[n], p5[n], p6[n], p7[n]), lower)
        out[4 * n], out[4 * n + 1] = first[0] + second[0], first[1] + second[1]
        out[4 * n + 2], out[4 * n + 3] = first[2] + second[2], first[3] + second[3]


@entry_point
def gather_stack(p, table, out):
    gather(p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], table, out)


@entry_point
def expand(q, table, out):
    """out[n, c, 4k + d] = Σ table[c, e, d] q[n, 4k + e]."""
    weights = table.astype(q.dtype).ravel()
    for n in range(len(q)):
        for c in range(4):
            block, source, row = _four_rows(weights, 4 * c), q[n], out[n, c]
            for k in range(len(row) // 4):
                value = _combine(_four(source, 4 * k), block)
                row[4 * k], row[4 * k + 1], row[4 * k + 2], row[4 * k + 3] = value


@entry_point
def fold(real, table, out):
    """The adjoint of `expand`: out[n, 4k + e] = Σ table[c, e, d] real[n, c, 4k + d]."""
    weights = table.astype(out.dtype).ravel()
    for n in range(len(out)):
        row = out[n]
        row[:] = 0
        for c in range(4):
            (w, x, y, z), source = _four_rows(weights, 4 * c), real[n, c]
            for k in range(len(row) // 4):
                value = _four(source, 4 * k)
                row[4 * k] += _dot(value, w)
                row[4 * k + 1] += _dot(value, x)
                row[4 * k + 2] += _dot(value, y)
                row[4 * k + 3] += _dot(value, z)
