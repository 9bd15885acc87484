"""A curvature as one of its quaternion blocks, H_qq* or H_q*q, approximates it."""

import torch
from torch import Tensor

from qtorch._core.constant import BASIS
from qtorch.algebra._product import conj, mul
from qtorch.calculus._blocks import HERMITIAN_BLOCKS
from qtorch.optim._curvature.operator import Curvature
from qtorch.optim._vector import norm, random_signs


def block_product(curvature: Curvature, block: str, v: Tensor) -> Tensor:
    """M v, where M is the mean of H over the four changes of basis v ↦ vμ, or v ↦ μv.

    Real parameters keep their own part of H, without their coupling to the quaternions.
    """
    size = curvature.vector.quaternion_size
    result = torch.zeros_like(v)

    def turn(q: Tensor, unit: Tensor) -> Tensor:
        q = q[:size].view(-1, 4)
        return (mul(q, unit) if block == "qq*" else mul(unit, q)).flatten()

    for unit in BASIS.like(v) if size else ():
        probe = torch.nn.functional.pad(turn(v, unit), (0, len(v) - size))
        result[:size] += turn(curvature.product(probe), conj(unit)) / 4
    if size < len(v):
        result[size:] = curvature.product(torch.nn.functional.pad(v[size:], (size, 0)))[size:]
    return result


def block_misfits(curvature: Curvature) -> dict[str, float]:
    """For each block, an estimate of ‖H − M‖ / ‖H‖ over the quaternion parameters."""
    size = curvature.vector.quaternion_size
    probes = random_signs(curvature.like, 2, seed=0)
    probes[:, size:] = 0
    exact = curvature.product(probes)[:, :size]
    misfits = {}
    for block in HERMITIAN_BLOCKS:
        seen = torch.stack([block_product(curvature, block, v)[:size] for v in probes])
        misfits[block] = norm(seen - exact) / (norm(exact) or 1)
    return misfits
