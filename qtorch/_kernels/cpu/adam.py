"""QuaternionAdam's update in one compiled pass."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from collections.abc import Sequence
from typing import Literal

from torch import Tensor

from qtorch._kernels.cpu import quaternions
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.threads import Parallel
from qtorch._kernels.cpu.vectors import WIDTH, load, load_components, shuffler, sqrt, store

# A quarter of a vector's lanes, each repeated for the four components of its quaternion.
_first, _second, _third, _fourth = (
    shuffler(start + lane // 4 for lane in range(WIDTH)) for start in range(0, WIDTH, WIDTH // 4)
)


def update(
    p: Tensor, grad: Tensor, mean: Tensor, square: Tensor, settings: Sequence[float]
) -> Literal[True]:
    count, tensors = square.numel(), (p, grad.contiguous(), mean, square)
    _update(-(-count // WIDTH), 13 * WIDTH, *tensors, count, *map(float, settings))
    return True


@Parallel
def _update(
    begin,
    end,
    p,
    grad,
    mean,
    square,
    count,
    mean_weight,
    square_weight,
    correction,
    eps,
    rate,
    lookahead,
):
    """An item is WIDTH quaternions, so that they share one square root and its divisions."""
    weights = mean_weight, lookahead
    for item in range(begin, end):
        n = item * WIDTH
        at, left = 4 * n, 4 * (count - n)
        power = 0.25 * quaternions.square(load_components(grad, at, left))
        v = load(square, n, count - n)
        v += square_weight * (power - v)
        store(square, n, v, count - n)
        gain = rate / (sqrt(v) / correction + eps)
        _move(p, grad, mean, weights, _first(gain, gain), at, left)
        _move(p, grad, mean, weights, _second(gain, gain), at + WIDTH, left - WIDTH)
        _move(p, grad, mean, weights, _third(gain, gain), at + 2 * WIDTH, left - 2 * WIDTH)
        _move(p, grad, mean, weights, _fourth(gain, gain), at + 3 * WIDTH, left - 3 * WIDTH)


@inlined
def _move(p, grad, mean, weights, gain, at, left):
    m, g = load(mean, at, left), load(grad, at, left)
    m += weights[0] * (g - m)
    store(mean, at, m, left)
    store(p, at, load(p, at, left) + gain * (m + weights[1] * (g - m)), left)
