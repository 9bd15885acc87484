"""The elementwise Hamilton product."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from qtorch._kernels.cpu.jit import entry_point
from qtorch._kernels.cpu.quaternions import four, hamilton


@entry_point
def multiply(p, q, out):
    """The products of two flat arrays of quaternions."""
    for index in range(len(out) // 4):
        n = 4 * index
        out[n], out[n + 1], out[n + 2], out[n + 3] = hamilton(four(p, n), four(q, n))
