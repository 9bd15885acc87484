"""The elementwise Hamilton product."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from torch import Tensor

from qtorch._kernels.cpu.arrays import flat_array
from qtorch._kernels.cpu.jit import entry_point
from qtorch._kernels.cpu.quaternions import four, hamilton


def multiply(p: Tensor, q: Tensor) -> Tensor:
    out = p.new_empty(p.shape)
    _multiply(flat_array(p), flat_array(q), flat_array(out))
    return out


@entry_point
def _multiply(p, q, out):
    """The products of two flat arrays of quaternions."""
    for index in range(len(out) // 4):
        n = 4 * index
        out[n], out[n + 1], out[n + 2], out[n + 3] = hamilton(four(p, n), four(q, n))
