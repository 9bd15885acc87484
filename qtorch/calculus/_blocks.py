"""Quaternion Hessians from real second derivatives ``(..., M, 4, N, 4)``."""

import torch
from torch import Tensor

from qtorch._core.constant import BASIS
from qtorch._core.dispatch import full_precision
from qtorch._core.table import UNITS
from qtorch._core.tf32 import upcast_if_tf32
from qtorch.algebra._product import conj, mul
from qtorch.calculus._first_order import units

#: For each block: whether its columns', and its rows', derivative is the conjugate one.
BLOCKS = {"qq*": (False, True), "q*q": (True, False), "qq": (False, False), "q*q*": (True, True)}
HERMITIAN_BLOCKS = ("qq*", "q*q")


def block_of(real: Tensor, block: str, mu: str | Tensor = "1", nu: str | Tensor = "1") -> Tensor:
    """One block ``(..., M, N, 4)``. In its name the second symbol acts first and indexes rows."""
    by_columns, by_rows = BLOCKS[block]
    weights = mul(units(nu, by_rows, real).unsqueeze(1), units(mu, by_columns, real)) / 16
    with full_precision(real.device):
        sums = torch.einsum("...manb,abc->...mnc", upcast_if_tf32(real), upcast_if_tf32(weights))
    return sums.to(real.dtype)


def augmented_of(real: Tensor) -> Tensor:
    """H_hh*, of shape ``(..., 4M, 4N, 4)``: H_(q^μ q^ν*) stands in block row ν and column μ."""
    rows = [torch.cat([block_of(real, "qq*", mu, nu) for mu in UNITS], -2) for nu in UNITS]
    return torch.cat(rows, -3)


def oriented(v: Tensor, block: str) -> Tensor:
    """Conjugate ``v`` if the block is H_q*q, so that either block can multiply it from the left.

    H_q*q is the H_qq* of the function q ↦ f(q*). A second call undoes the first.
    """
    return conj(v) if block == "q*q" else v


def from_components(parts: Tensor) -> Tensor:
    """Σ e_c parts[c]: a left derivative of f, from those of its four real components."""
    return mul(BASIS.like(parts).view(4, *[1] * (parts.ndim - 2), 4), parts).sum(0)
