"""The decorators that compile kernels."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from functools import partial

import numba

from qtorch._core.interrupts import run_whole
from qtorch._kernels.cpu.cache import enable_cache

# Full fastmath would compile the checks for NaN away.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
# Counting references to arrays would cost more than the arithmetic. Only an entry point allocates,
# and it outlives every view, so the rest can do without.
UNCOUNTED = {"_nrt": False, **_OPTIONS}

helper = numba.njit(**UNCOUNTED)
inlined = numba.njit(forceinline=True, **UNCOUNTED)


def entry_point(function):
    """Compile on the first call, and cache. The function may allocate, and releases the GIL."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    enable_cache(dispatcher, function)
    dispatcher.compile = partial(run_whole, dispatcher.compile)
    return dispatcher
