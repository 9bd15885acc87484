"""QuaternionAdam's update in one compiled pass."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from typing import Literal

import numpy as np
from torch import Tensor

from qtorch._kernels.catalog import AdamSettings
from qtorch._kernels.cpu.arrays import flat_array
from qtorch._kernels.cpu.jit import entry_point

_TILE = 1024  # quaternions that fit the first-level cache


def update(
    p: Tensor, grad: Tensor, mean: Tensor, square: Tensor, settings: AdamSettings
) -> Literal[True]:
    _update(*map(flat_array, (p, grad, mean, square)), np.array(list(map(float, settings))))
    return True


@entry_point
def _update(p, grad, mean, square, settings):
    """On flat arrays. Short loops of their own let each part vectorise."""
    mean_weight, square_weight, correction, eps, rate = settings.astype(p.dtype)
    quarter, gains = p.dtype.type(0.25), np.empty(_TILE, p.dtype)
    for start in range(0, len(square), _TILE):
        v, part = square[start : start + _TILE], slice(4 * start, 4 * (start + _TILE))
        g, m, q = grad[part], mean[part], p[part]
        for n in range(len(v)):
            w, x, y, z = g[4 * n], g[4 * n + 1], g[4 * n + 2], g[4 * n + 3]
            v[n] += square_weight * (quarter * (w * w + x * x + y * y + z * z) - v[n])
            gains[n] = rate / (np.sqrt(v[n]) / correction + eps)
        for n in range(len(m)):
            m[n] += mean_weight * (g[n] - m[n])
        for n in range(len(v)):
            for c in range(4):
                q[4 * n + c] += gains[n] * m[4 * n + c]
