"""Reading and writing the four components of a position."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.vectors import load, store

#: The positions in one partial sum. It is fixed, so that results do not depend on the threads.
BAND = 64


def count_bands(positions: int) -> int:
    return -(-positions // BAND)


@inlined
def load_parts(pointer, at, step, count):
    w, x = load(pointer, at, count), load(pointer, at + step, count)
    return w, x, load(pointer, at + 2 * step, count), load(pointer, at + 3 * step, count)


@inlined
def store_parts(pointer, at, step, parts, count):
    for component in range(4):
        store(pointer, at + component * step, parts[component], count)
