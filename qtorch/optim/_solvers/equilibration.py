"""The scaling: the diagonal D under which every row of D^(−½) H D^(−½) has length 1.

Unlike H's own diagonal, D is positive where H is indefinite. Like it, D follows any change of a
parameter's units. A zero row gets 0.
"""

import math
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qtorch.optim._curvature.operator import checked_finite
from qtorch.optim._settings import SolverSettings
from qtorch.optim._vector import random_signs

# Up to this size the number of ops sets the time, and NumPy's cost a fifth of torch's.
_FEW_ROWS = 64
_TINY = sys.float_info.min


def matrix_scaling(moduli: Tensor, settings: SolverSettings) -> Tensor:
    """D, from the moduli of H's entries."""
    if not (size := moduli.shape[0]):
        return moduli.diagonal()
    if size > _FEW_ROWS:
        return _equilibrated(torch, moduli, settings.dense_rounds)
    with np.errstate(all="ignore"):
        scaling = _equilibrated(np, moduli.cpu().numpy(), settings.dense_rounds)
    return torch.from_numpy(scaling).to(moduli.device)


def _equilibrated(library: ModuleType, moduli: Any, rounds: int) -> Any:
    """The same in NumPy and in torch."""
    largest = max(float(moduli.max()), 1)  # so that the squares cannot overflow
    relative = moduli / largest
    squares, diagonal = relative * relative, relative.diagonal()
    scaling = library.where(diagonal > 1e-100, diagonal, library.amax(relative, 1))
    for _ in range(rounds):
        scaling = library.sqrt(scaling) * library.sqrt(squares @ (1 / (scaling + _TINY)))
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
