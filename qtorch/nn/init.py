"""Initialisers for quaternion weights ``(out, in, *kernel, 4)``. They work in place.

A polar initialiser draws each weight as a modulus times a phase. The phase is uniform over the
unit quaternions, so no axis is favoured. The modulus is χ-distributed with four degrees of freedom,
and its mean square sets the variance of a layer's output: E|y|² = fan_in · E|w|² · E|x|².
"""

import math

import torch
from torch import Tensor

from qtorch._core.checks import check_matrix, check_option, check_quaternion, check_range
from qtorch._core.numerics import widen
from qtorch.nn._orthonormal import orthonormalized

__all__ = ["glorot_", "he_", "polar_", "unitary_"]


@torch.no_grad()
def polar_(tensor: Tensor, rms: float = 1.0, generator: torch.Generator | None = None) -> Tensor:
    """Fill ``(..., 4)`` with quaternions of uniform phase and E|w|² = rms²."""
    check_quaternion("tensor", tensor)
    check_range("rms", rms, 0, math.inf)
    # Four independent normal components have exactly that modulus and phase.
    draws = torch.empty_like(tensor, memory_format=torch.contiguous_format)
    return tensor.copy_(draws.normal_(0, rms / 2, generator=generator))


def glorot_(tensor: Tensor, gain: float = 1.0, generator: torch.Generator | None = None) -> Tensor:
    """Polar, with E|w|² = 2 gain² / (fan_in + fan_out)."""
    return polar_(tensor, gain * math.sqrt(2 / max(sum(_fans(tensor)), 1)), generator)


def he_(
    tensor: Tensor,
    a: float = 0.0,
    mode: str = "fan_in",
    nonlinearity: str = "leaky_relu",
    generator: torch.Generator | None = None,
) -> Tensor:
    """Polar, with E|w|² = gain² / fan. Arguments are :func:`torch.nn.init.kaiming_normal_`'s."""
    check_option("mode", mode, ("fan_in", "fan_out"))
    fan = _fans(tensor)[mode == "fan_out"]
    gain = torch.nn.init.calculate_gain(nonlinearity, a)  # type: ignore[arg-type]
    return polar_(tensor, gain / math.sqrt(max(fan, 1)), generator)


@torch.no_grad()
def unitary_(tensor: Tensor, gain: float = 1.0, generator: torch.Generator | None = None) -> Tensor:
    """A uniformly random matrix with orthonormal rows or columns, times ``gain``.

    Kernel dimensions count as columns, as in :func:`torch.nn.init.orthogonal_`.
    """
    check_matrix("tensor", tensor)
    draws = polar_(widen(torch.empty_like(tensor)), generator=generator).flatten(1, -2)
    return tensor.copy_(gain * orthonormalized(draws).reshape(tensor.shape))


def _fans(tensor: Tensor) -> tuple[int, int]:
    check_matrix("tensor", tensor)
    kernel = math.prod(tensor.shape[2:-1])
    return tensor.shape[1] * kernel, tensor.shape[0] * kernel
