"""Divided differences of an elementwise function, accurate where their points nearly coincide.

A quotient of differences cancels there, but it equals a mean of the function's derivative, which
Simpson's rule finds. No fixed gap could choose between the two, as the function's scale is unknown.
So the rule is taken where it explains the difference to within rounding.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from qtorch._core.compat import hidden_from_modes
from qtorch._core.dispatch import is_plain, is_traced, tracks_derivatives
from qtorch.linalg._gaps import DIFFERENCES, largest_of, rounding, tolerated_error

Elementwise = Callable[[Tensor], Tensor]


class Differences(NamedTuple):
    """Tables ``(..., n, n)`` for points x. They are not finite where f lacks the derivative."""

    #: f[xᵢ, xⱼ].
    first: Tensor
    #: f[xᵢ, xᵢ, xⱼ].
    second: Tensor


def divided_differences(f: Elementwise, x: Tensor, y: Tensor) -> Differences:
    """Of y = f(x) at constant points ``(..., n)``, differentiable in what f captures."""
    gap, largest = DIFFERENCES.of(x), largest_of(x).unsqueeze(-1)
    # With the new dimension first, what f captures still broadcasts as it did with x.
    middles = (x.movedim(-1, 0).unsqueeze(-1) + x) / 2
    margin = rounding(x.dtype) * largest_of(x)
    points = torch.cat([middles, torch.stack([x - margin, x + margin])])
    derivatives = _derivatives(f, points, tracks_derivatives(y))
    slopes, bends = (d[:-2].movedim(0, -2) for d in derivatives)

    start, end = _at_ends(slopes)
    sizes = y.abs().unsqueeze(-1) + (x.unsqueeze(-1) * start).abs()
    noise = (sizes + sizes.mT) * rounding(x.dtype) / 8
    simpson = (start + 4 * slopes + end) / 6
    first, near = _quotient(DIFFERENCES.of(y), gap, noise, simpson, slopes, largest)

    noise = torch.where(near, 0, noise / gap.abs()) + first.abs() * rounding(x.dtype) / 4
    simpson = (_at_ends(bends)[0] + 2 * bends) / 6
    second, _ = _quotient(first - start, gap, noise, simpson, bends, largest)
    kinked = _has_kink(derivatives[0][-2:].detach(), derivatives[1][-2:].detach(), margin)
    return Differences(first, torch.where(kinked.unsqueeze(-1), math.nan, second))


def _has_kink(slopes: Tensor, bends: Tensor, margin: Tensor) -> Tensor:
    """Whether f′ differs on the two sides of a point by more than f″ and rounding explain."""
    explained = 4 * margin * bends.abs() + tolerated_error(slopes.dtype) * slopes.abs()
    return (slopes[1] - slopes[0]).abs() > explained.sum(0)


def _quotient(
    rise: Tensor, gap: Tensor, noise: Tensor, simpson: Tensor, samples: Tensor, largest: Tensor
) -> tuple[Tensor, Tensor]:
    """``rise / gap``, or ``simpson`` where that is the more accurate, and a mask of the latter."""
    dtype, samples = gap.dtype, samples.detach()
    start, end = _at_ends(samples)
    misfit, size = (rise - simpson * gap).detach().abs(), samples.abs()
    # An f that cancels inside, such as log(1 + x), is noisier than its values show.
    level = (start - samples).abs() + (end - samples).abs() <= tolerated_error(dtype) * size
    hidden = level & (misfit <= tolerated_error(dtype) * largest * size)
    near = (gap == 0) | ((misfit <= noise) & simpson.isfinite()) | hidden
    # Between values that differ only by rounding, a rise that no slope explains is a jump.
    steep = rise.abs() > 2 * gap.abs() * (start.abs() + size + end.abs())
    jumps = steep & (gap.abs() <= rounding(dtype) * largest)
    quotient = torch.where(jumps, math.nan, rise / torch.where(near, 1, gap))
    return torch.where(near, simpson, quotient), near


def _at_ends(samples: Tensor) -> tuple[Tensor, Tensor]:
    """From samples at the middle of each pair of points, those at its first and its second."""
    diagonal = samples.diagonal(dim1=-2, dim2=-1)
    return diagonal.unsqueeze(-1), diagonal.unsqueeze(-2)


def _derivatives(f: Elementwise, x: Tensor, differentiable: bool) -> tuple[Tensor, Tensor]:
    """f′(x) and f″(x), which are ``differentiable`` in what f captures."""
    ones = torch.ones_like(x)
    weights = ones + torch.arange(x.shape[-1], dtype=x.dtype, device=x.device) % 2
    if is_traced():

        def slope(x: Tensor, weights: Tensor = ones) -> Tensor:
            return torch.func.vjp(f, x)[1](weights)[0]

        first, pull_back = torch.func.vjp(slope, x)[:2]
        (second,), weighted = pull_back(ones), slope(x, weights)
    else:  # torch.func refuses a checkpoint's hooks, and a backward pass would set them off
        # A selective checkpoint's mode in turn refuses other hooks, from torch 2.16.
        unseen = hidden_from_modes() if type(x) is Tensor else nullcontext()
        with unseen, torch.enable_grad(), saved_tensors_hooks(Tensor.detach, lambda t: t):
            y = f(x.requires_grad_())
            first, weighted = _pulled_back(y, x, ones), _pulled_back(y, x, weights)
            second = _pulled_back(first, x, ones)
        if not differentiable:
            first, second = first.detach(), second.detach()
    # Weights commute with a Jacobian only if it is diagonal.
    allowed = tolerated_error(x.dtype) * first.abs() + torch.finfo(x.dtype).tiny
    mixes = (weighted - first * weights).abs() > allowed
    if is_plain(x) and not x.is_meta and mixes.any():
        raise ValueError("f must act elementwise, but its result for one value depends on others")
    return torch.where(mixes, math.nan, first), second


def _pulled_back(y: Tensor, x: Tensor, weights: Tensor) -> Tensor:
    if not y.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(y, x, weights, create_graph=True, materialize_grads=True)[0]
