"""Losses. Each has one term for each quaternion, so a mean is over quaternions."""

import torch
from torch import Tensor

from qtorch._core.checks import check_option, check_quaternion
from qtorch._core.dispatch import autocast_enabled
from qtorch._core.numerics import direction, length, squared_length, widen
from qtorch._core.squares import mark_squares
from qtorch.algebra._product import conj, mul

REDUCTIONS = ("mean", "sum", "none")


def mse_loss(input: Tensor, target: Tensor, reduction: str = "mean") -> Tensor:
    """|input − target|², whose mean is 4 times :func:`torch.nn.functional.mse_loss`."""
    _check(input, target, reduction)
    errors = widen(input) - target
    return _reduce(mark_squares(squared_length(errors), lambda: errors), input, target, reduction)


def l1_loss(input: Tensor, target: Tensor, reduction: str = "mean") -> Tensor:
    """The modulus |input − target|, with a gradient of zero where they are equal."""
    _check(input, target, reduction)
    return _reduce(length(widen(input) - target), input, target, reduction)


def rotation_loss(input: Tensor, target: Tensor, reduction: str = "mean") -> Tensor:
    """sin²(θ/2) of the angle θ between two rotations. It is smooth, also where θ = 0.

    Scales do not matter, and q and −q are the same rotation. A zero quaternion has a loss of 1.
    """
    _check(input, target, reduction)
    p, q = direction(input, 0.0), direction(target, 0.0)
    # This is 1 − (p·q)², without its cancellation at small angles.
    terms = squared_length(p - q) * squared_length(p + q) / 4
    zero = (squared_length(p) == 0) | (squared_length(q) == 0)
    terms = mark_squares(torch.where(zero, 1, terms), lambda: mul(conj(p), q)[..., 1:])
    return _reduce(terms, input, target, reduction)


def _check(input: Tensor, target: Tensor, reduction: str) -> None:
    check_quaternion("input", input)
    check_quaternion("target", target)
    check_option("reduction", reduction, REDUCTIONS)
    if input.shape != target.shape:
        raise ValueError(
            f"target must have the shape of input, {tuple(input.shape)}, got {tuple(target.shape)}"
        )


def _reduce(terms: Tensor, input: Tensor, target: Tensor, reduction: str) -> Tensor:
    loss = terms.squeeze(-1)
    if reduction != "none":
        loss = loss.sum() if reduction == "sum" else loss.mean()
    if autocast_enabled(loss.device):  # it stays in float32, as torch's losses do
        return loss
    return loss.to(torch.promote_types(input.dtype, target.dtype))
