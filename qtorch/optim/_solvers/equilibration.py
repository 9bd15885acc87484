"""The scaling: the diagonal D under which every row of D^(−½) H D^(−½) has length 1.

Unlike H's own diagonal, D is positive where H is indefinite. Like it, D follows any change of a
parameter's units. A zero row gets 0.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from qtorch.optim._curvature.operator import checked_finite
from qtorch.optim._settings import SolverSettings
from qtorch.optim._solvers.host import HOST_LIMIT, host_scaling
from qtorch.optim._vector import random_signs


def matrix_scaling(matrix: Tensor, settings: SolverSettings) -> Tensor:
    """D, from H or from the moduli of its entries."""
    if not (size := matrix.shape[0]):
        return matrix.diagonal()
    if size <= HOST_LIMIT:
        return host_scaling(matrix, settings.dense_rounds)
    relative = matrix.abs()
    relative /= (largest := relative.max().clamp(min=1))  # so that the squares cannot overflow
    squares, diagonal = relative.square(), relative.diagonal()
    scaling = torch.where(diagonal > 1e-100, diagonal, relative.amax(1))
    tiny = torch.finfo(matrix.dtype).tiny
    for _ in range(settings.dense_rounds):
        scaling = scaling.sqrt() * squares.mv((scaling + tiny).reciprocal_()).sqrt_()
    return largest * scaling


def probed_scaling(
    product: Callable[[Tensor], Tensor],
    like: Tensor,
    settings: SolverSettings,
    earlier: Tensor | None,
    seed: int,
) -> Tensor:
    """D, from products with random signs z: E[(H z)²] holds the rows' squared lengths.

    Args:
        product: multiplies by H.
        like: a vector of the right size, dtype and device.
        settings: the numbers of rounds and probes.
        earlier: the last step's D, if any, which a few probes bring up to date.
        seed: chooses those probes.
    """

    def rebalance(scaling: Tensor, probes: int, seed: int) -> Tensor:
        root, lengths = reciprocal(scaling).sqrt_(), torch.zeros_like(scaling)
        for index in range(probes):
            signs = random_signs(scaling, 1, seed * settings.probes + index)[0]
            lengths.hypot_(checked_finite(product(signs.mul_(root))))  # squares could overflow
        return torch.where(scaling > 0, scaling, 1).sqrt() * lengths.div_(math.sqrt(probes))

    if earlier is not None and settings.tracking_probes:
        earlier = earlier.to(like)
        fresh = rebalance(earlier, settings.tracking_probes, seed + settings.probe_rounds)
        return torch.where(fresh > 0, fresh.lerp(earlier, 0.5), earlier)
    scaling = torch.ones_like(like)
    for round_ in range(settings.probe_rounds):
        scaling = rebalance(scaling, settings.probes, round_)
    return scaling


def reciprocal(scaling: Tensor) -> Tensor:
    """1 / D, with 1 where D vanishes."""
    return torch.where(scaling > torch.finfo(scaling.dtype).tiny, 1 / scaling, 1)
