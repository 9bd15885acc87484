"""The elementwise Hamilton product."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from torch import Tensor

from qtorch._kernels.cpu.quaternions import hamilton
from qtorch._kernels.cpu.threads import Parallel
from qtorch._kernels.cpu.vectors import WIDTH, load_components, store_components

_BLOCK = 4 * WIDTH  # the numbers that fill a vector of each component


def multiply(p: Tensor, q: Tensor) -> Tensor:
    out, size = p.new_empty(p.shape), p.numel()
    _multiply(-(-size // _BLOCK), 2 * _BLOCK, p, q, out, size)
    return out


@Parallel
def _multiply(begin, end, p, q, out, size):
    for block in range(begin, end):
        at = block * _BLOCK
        left = size - at
        product = hamilton(load_components(p, at, left), load_components(q, at, left))
        store_components(out, at, product, left)
