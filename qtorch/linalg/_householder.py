"""QR by quaternion Householder reflections: slower than LAPACK, but right at any rank."""

import torch
from torch import Tensor

from qtorch._core.constant import ONE
from qtorch._core.numerics import direction
from qtorch.algebra._product import mul
from qtorch.linalg._forms import from_columns, to_columns, to_complex


def householder_q(a: Tensor, width: int) -> Tensor:
    """The first ``width`` columns of a unitary Q for which Qᴴ A has R's triangular form."""
    *batch, m, n, _ = a.shape
    remaining = to_columns(a)
    reflectors, phases = [], []
    for _ in range(min(m, n)):
        reflector, phase = _reflector(from_columns(remaining[..., :1]))
        remaining = _reflect(reflector, remaining[..., 1:])[..., 2:, :]
        reflectors.append(reflector)
        phases.append(phase)
    identity = torch.eye(2 * m, 2 * width, dtype=remaining.dtype, device=a.device)
    q = identity[:, ::2].repeat(*batch, 1, 1)
    for j in reversed(range(len(reflectors))):
        q[..., 2 * j :, j:] = _reflect(reflectors[j], q[..., 2 * j :, j:])
    phases += [ONE.like(a).expand(*batch, 1, 1, 4)] * (width - len(phases))
    return mul(from_columns(q), torch.cat(phases, -2))


def _reflector(column: Tensor) -> tuple[Tensor, Tensor]:
    """The complex form of the unit v whose reflection takes a column to e₁ · phase · length."""
    unit = direction(column.flatten(-3), 0.0).view(column.shape)
    phase = direction(unit[..., :1, :, :], ONE.like(column))
    unit[..., :1, :, :] += phase  # adding along the entry's own phase cannot cancel
    return to_complex(direction(unit.flatten(-3), 0.0).view(column.shape)), -phase


def _reflect(reflector: Tensor, columns: Tensor) -> Tensor:
    return columns - reflector @ (2 * (reflector.mH @ columns))
