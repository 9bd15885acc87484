"""x + scale · p q, and its gradients."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from collections.abc import Sequence

from torch import Tensor

from qtorch._kernels.cpu.equivariant.rows import load_parts, store_parts
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.quaternions import add, hamilton
from qtorch._kernels.cpu.quaternions import scale as scaled
from qtorch._kernels.cpu.threads import Parallel
from qtorch._kernels.cpu.vectors import WIDTH


def add_product(x: Tensor, p: Tensor, q: Tensor, scale: float) -> tuple[Tensor]:
    positions, _, channels = x.shape
    output, factors = x.new_empty(x.shape), (_by_planes(p), _by_planes(q))
    _add(positions, 12 * channels, output, x.contiguous(), *factors, positions, channels, scale)
    return (output,)


def gradients(
    g: Tensor, statistics: Sequence[Tensor], x: Tensor, p: Tensor, q: Tensor, scale: float
) -> tuple[Tensor, Tensor, Tensor]:
    positions, _, channels = x.shape
    grad_p, grad_q = (x.new_empty(4, positions, channels) for _ in range(2))
    operands = g.contiguous(), _by_planes(p), _by_planes(q)
    _gradients(positions, 12 * channels, grad_p, grad_q, *operands, positions, channels, scale)
    return g, grad_p.transpose(0, 1), grad_q.transpose(0, 1)


def _by_planes(factor: Tensor) -> Tensor:
    """``(4, positions, channels)``, as the equivariant linear layer stores it."""
    return factor.transpose(0, 1).contiguous()


@inlined
def _conjugate(q):
    return q[0], 0 - q[1], 0 - q[2], 0 - q[3]


@Parallel
def _add(begin, end, output, x, p, q, positions, channels, scale):
    plane = positions * channels
    for row in range(begin, end):
        for column in range(0, channels, WIDTH):
            at, in_plane = 4 * row * channels + column, row * channels + column
            count = channels - column
            left = scaled(scale, load_parts(p, in_plane, plane, count))
            product = hamilton(left, load_parts(q, in_plane, plane, count))
            total = add(load_parts(x, at, channels, count), product)
            store_parts(output, at, channels, total, count)


@Parallel
def _gradients(begin, end, grad_p, grad_q, g, p, q, positions, channels, scale):
    plane = positions * channels
    for row in range(begin, end):
        for column in range(0, channels, WIDTH):
            at, count = row * channels + column, channels - column
            upstream = scaled(scale, load_parts(g, 4 * row * channels + column, channels, count))
            left, right = load_parts(p, at, plane, count), load_parts(q, at, plane, count)
            store_parts(grad_p, at, plane, hamilton(upstream, _conjugate(right)), count)
            store_parts(grad_q, at, plane, hamilton(_conjugate(left), upstream), count)
