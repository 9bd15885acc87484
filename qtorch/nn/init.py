"""Initialisers that fill quaternion weights ``(out, in, *kernel, 4)`` in place.

All but :func:`unitary_` draw each weight independently, as a random modulus times a uniformly
random unit quaternion, so no axis is favoured. They differ in the weight's mean square E|w|², which
sets the variance of a layer's output: E|y|² = fan_in · E|w|² · E|x|², where fan_in is the number of
input quaternions x that reach one output y.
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
    """Fill a tensor with random quaternions of a given root-mean-square modulus.

    Each is a modulus times a phase. The phase is uniform over the unit quaternions, and the modulus
    is χ-distributed with four degrees of freedom, scaled so that E|w|² = rms². This is the same as
    drawing four independent normal components, each with a standard deviation of rms / 2.

    Args:
        tensor: the quaternions to overwrite.
        rms: the root mean square of the moduli.
        generator: the source of random numbers, by default torch's global one.

    Returns:
        ``tensor`` itself.

    Shape:
        - tensor: ``(*, 4)``

    Example:
        >>> w = qtorch.nn.init.polar_(torch.empty(100_000, 4), rms=3.0)
        >>> round(qtorch.abs(w).square().mean().sqrt().item(), 1)
        3.0
    """
    check_quaternion("tensor", tensor)
    check_range("rms", rms, 0, math.inf)
    # Four independent normal components have exactly that modulus and phase.
    draws = torch.empty_like(tensor, memory_format=torch.contiguous_format)
    return tensor.copy_(draws.normal_(0, rms / 2, generator=generator))


def glorot_(tensor: Tensor, gain: float = 1.0, generator: torch.Generator | None = None) -> Tensor:
    """Fill a weight at the scale of Glorot and Bengio (2010), for layers with no rectifier.

    It is the twin of :func:`torch.nn.init.xavier_normal_`, and draws by :func:`polar_` with::

        E|w|² = 2 gain² / (fan_in + fan_out)

    where fan_in and fan_out are the numbers of input and output quaternions, each times the number
    of positions in the kernel. This balances the variances of the forward and backward passes.

    Args:
        tensor: the weight to overwrite.
        gain: a factor on every weight.
        generator: the source of random numbers, by default torch's global one.

    Returns:
        ``tensor`` itself.

    Shape:
        - tensor: ``(out, in, *kernel, 4)``

    Example:
        >>> w = qtorch.nn.init.glorot_(torch.empty(150, 50, 4))
        >>> round(qtorch.abs(w).square().mean().item(), 3)  # 2 / (50 + 150)
        0.01
    """
    return polar_(tensor, gain * math.sqrt(2 / max(sum(_fans(tensor)), 1)), generator)


def he_(
    tensor: Tensor,
    a: float = 0.0,
    mode: str = "fan_in",
    nonlinearity: str = "leaky_relu",
    generator: torch.Generator | None = None,
) -> Tensor:
    """Fill a weight at the scale of He et al. (2015), for layers followed by a rectifier.

    It is the twin of :func:`torch.nn.init.kaiming_normal_`, and draws by :func:`polar_` with::

        E|w|² = gain² / fan

    where fan is the number of input or output quaternions times the number of positions in the
    kernel. The gain is torch's for the nonlinearity, and √2 with the defaults.

    Args:
        tensor: the weight to overwrite.
        a: the negative slope of a ``"leaky_relu"``.
        mode: ``"fan_in"`` preserves the variance of the forward pass, ``"fan_out"`` of the
            backward.
        nonlinearity: a name that :func:`torch.nn.init.calculate_gain` knows.
        generator: the source of random numbers, by default torch's global one.

    Returns:
        ``tensor`` itself.

    Shape:
        - tensor: ``(out, in, *kernel, 4)``

    Example:
        >>> w = qtorch.nn.init.he_(torch.empty(500, 20, 5, 4))
        >>> round(qtorch.abs(w).square().mean().item(), 3)  # 2 / (20 · 5)
        0.02
    """
    check_option("mode", mode, ("fan_in", "fan_out"))
    fan = _fans(tensor)[mode == "fan_out"]
    gain = torch.nn.init.calculate_gain(nonlinearity, a)  # type: ignore[arg-type]
    return polar_(tensor, gain / math.sqrt(max(fan, 1)), generator)


@torch.no_grad()
def unitary_(tensor: Tensor, gain: float = 1.0, generator: torch.Generator | None = None) -> Tensor:
    """Fill a weight with a uniformly random matrix whose rows or columns are orthonormal.

    It is the twin of :func:`torch.nn.init.orthogonal_`, and likewise counts kernel dimensions as
    columns. With ᴴ the conjugate transpose, a square or tall matrix W has Wᴴ W = gain² I, and a
    wide one has W Wᴴ = gain² I.

    Args:
        tensor: the weight to overwrite.
        gain: a factor on every weight.
        generator: the source of random numbers, by default torch's global one.

    Returns:
        ``tensor`` itself.

    Shape:
        - tensor: ``(out, in, *kernel, 4)``

    Example:
        A square unitary weight preserves the length of its input:

        >>> w = qtorch.nn.init.unitary_(torch.empty(4, 4, 4))
        >>> x = torch.ones(4, 4)  # of length 4
        >>> qtorch.nn.functional.linear(x, w).norm().round(decimals=3)
        tensor(4.)
    """
    check_matrix("tensor", tensor)
    draws = polar_(widen(torch.empty_like(tensor)), generator=generator).flatten(1, -2)
    return tensor.copy_(gain * orthonormalized(draws).reshape(tensor.shape))


def _fans(tensor: Tensor) -> tuple[int, int]:
    check_matrix("tensor", tensor)
    kernel = math.prod(tensor.shape[2:-1])
    return tensor.shape[1] * kernel, tensor.shape[0] * kernel
