"""The decorators that compile kernels."""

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
