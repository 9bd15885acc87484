"""Small kernels that show how :class:`Parallel` calls them, and a way to choose the threads."""

from contextlib import contextmanager
from typing import NamedTuple

import torch
from numba import types

from qtorch._kernels.cpu.jit import entry_point
from qtorch._kernels.cpu.threads import Parallel

# The C function behind threading.get_ident, which needs no GIL.
_thread_id = types.ExternalFunction("PyThread_get_thread_ident", types.int64())


@contextmanager
def using_threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@Parallel
def visit(begin, end, visits, threads, amount):
    for item in range(begin, end):
        visits[item] += amount
        threads[item] = _thread_id()


def visited(items, item_size, amount=1):
    """What each item and one beyond them received, and the threads that did the work."""
    visits, threads = (torch.tensor([0] * (items + 1)) for _ in range(2))
    visit(items, item_size, visits, threads, amount)
    return visits.tolist(), set(threads[:-1].tolist())


class Line(NamedTuple):
    slope: float
    offset: int


class Settings(NamedTuple):
    first: int
    line: Line
    pair: tuple[int, int]


@Parallel
def echo(begin, end, out, flag, settings, optional, real, whole):
    """Write every argument into ``out``."""
    out[0], out[1], out[2], out[3] = flag, settings.first, settings.line.slope, settings.line.offset
    out[4], out[5], out[6], out[7] = settings.pair[0], settings.pair[1], real, whole
    if optional is not None:
        out[8] = optional[0]


def triple(n):
    return 3 * n


def store_triple(begin, end, out, n):
    out[0] = 3 * n


def by_entry_point():
    """Thrice 14, from a function that this process has not compiled, and whether it was cached."""
    compiled = entry_point(triple)
    return compiled(14), bool(compiled.stats.cache_hits)


def by_callback():
    kernel, out = Parallel(store_triple), torch.zeros(1)
    kernel(1, 1, out, 14)
    ((*_, compiled),) = kernel._variants.values()
    return out.item(), bool(compiled.cache_hits)
