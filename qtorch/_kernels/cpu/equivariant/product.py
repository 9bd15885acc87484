"""x + p q / √(floor + |p|² + |q|²), and its gradients."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from collections.abc import Sequence

from torch import Tensor

from qtorch._kernels.cpu.equivariant.rows import load_parts, store_parts
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.quaternions import add, hamilton, scale, square
from qtorch._kernels.cpu.threads import Parallel
from qtorch._kernels.cpu.vectors import WIDTH, sqrt


def add_product(x: Tensor, p: Tensor, q: Tensor, floor: float) -> tuple[Tensor]:
    positions, _, channels = x.shape
    output, factors = x.new_empty(x.shape), (_by_planes(p), _by_planes(q))
    _add(positions, 12 * channels, output, x.contiguous(), *factors, positions, channels, floor)
    return (output,)


def gradients(
    g: Tensor, statistics: Sequence[Tensor], x: Tensor, p: Tensor, q: Tensor, floor: float
) -> tuple[Tensor, Tensor, Tensor]:
    positions, _, channels = x.shape
    grad_p, grad_q = (x.new_empty(4, positions, channels) for _ in range(2))
    operands = g.contiguous(), _by_planes(p), _by_planes(q)
    _gradients(positions, 12 * channels, grad_p, grad_q, *operands, positions, channels, floor)
    return g, grad_p.transpose(0, 1), grad_q.transpose(0, 1)


def _by_planes(factor: Tensor) -> Tensor:
    """``(4, positions, channels)``, as the equivariant linear layer stores it."""
    return factor.transpose(0, 1).contiguous()


@inlined
def _conjugate(q):
    return q[0], 0 - q[1], 0 - q[2], 0 - q[3]


@inlined
def _inverse_root(p, q, floor):
    return 1 / sqrt(square(p) + square(q) + floor)


@Parallel
def _add(begin, end, output, x, p, q, positions, channels, floor):
    plane = positions * channels
    for row in range(begin, end):
        for column in range(0, channels, WIDTH):
            at, in_plane = 4 * row * channels + column, row * channels + column
            count = channels - column
            left = load_parts(p, in_plane, plane, count)
            right = load_parts(q, in_plane, plane, count)
            product = hamilton(scale(_inverse_root(left, right, floor), left), right)
            total = add(load_parts(x, at, channels, count), product)
            store_parts(output, at, channels, total, count)


@Parallel
def _gradients(begin, end, grad_p, grad_q, g, p, q, positions, channels, floor):
    plane = positions * channels
    for row in range(begin, end):
        for column in range(0, channels, WIDTH):
            at, count = row * channels + column, channels - column
            left, right = load_parts(p, at, plane, count), load_parts(q, at, plane, count)
            inverse = _inverse_root(left, right, floor)
            upstream = scale(inverse, load_parts(g, 4 * row * channels + column, channels, count))
            a, b = hamilton(upstream, _conjugate(right)), hamilton(_conjugate(left), upstream)
            along = a[0] * left[0] + a[1] * left[1] + a[2] * left[2] + a[3] * left[3]
            of_root = 0 - along * inverse * inverse
            store_parts(grad_p, at, plane, add(a, scale(of_root, left)), count)
            store_parts(grad_q, at, plane, add(b, scale(of_root, right)), count)
