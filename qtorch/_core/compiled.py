"""The Hamilton product for compiled kernels. Importing this loads Numba, so do it on first use."""

# mypy: allow-untyped-defs, allow-untyped-decorators

import numba

# Full fastmath would compile the checks for NaN away.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
# Counting references to arrays would cost more than the arithmetic. Only an entry point allocates,
# and it outlives every view, so the rest can do without.
UNCOUNTED = {"_nrt": False, **_OPTIONS}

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
        left, right = (p[n], p[n + 1], p[n + 2], p[n + 3]), (q[n], q[n + 1], q[n + 2], q[n + 3])
        out[n], out[n + 1], out[n + 2], out[n + 3] = hamilton(left, right)
