"""Losses. Each has one term for each quaternion, so a mean is over quaternions."""

import torch
from torch import Tensor

from qtorch._core.checks import check_option, check_quaternion
from qtorch._core.dispatch import autocast_enabled
from qtorch._core.numerics import direction, length, squared_length, widen
from qtorch._core.squares import mark_squares
from qtorch.algebra._product import conj, mul
from qtorch.nn._docs import shared_doc

REDUCTIONS = ("mean", "sum", "none")


_loss_doc = shared_doc(
    sections="""
Args:
    input, target: the predictions and the true values.
    reduction: ``"mean"`` or ``"sum"`` of the terms, or ``"none"`` to return them all.

Shape:
    - input and target: ``(*, 4)``, the same for both
    - output: a scalar, or ``(*)`` with ``reduction="none"``
""",
)


@_loss_doc
def mse_loss(input: Tensor, target: Tensor, reduction: str = "mean") -> Tensor:
    """The mean squared error: the twin of :func:`torch.nn.functional.mse_loss`.

    Each quaternion contributes its squared modulus |input − target|². The mean is over quaternions
    rather than components, so it is 4 times torch's on the same tensors.

    {sections}

    Example:
        >>> input, target = torch.tensor([[0.0, 3, 4, 0], [1, 0, 0, 0]]), torch.zeros(2, 4)
        >>> qtorch.nn.functional.mse_loss(input, target)  # (25 + 1) / 2
        tensor(13.)
    """
    _check(input, target, reduction)
    errors = widen(input) - target
    return _reduce(mark_squares(squared_length(errors), lambda: errors), input, target, reduction)


@_loss_doc
def l1_loss(input: Tensor, target: Tensor, reduction: str = "mean") -> Tensor:
    """The mean modulus of the error: the twin of :func:`torch.nn.functional.l1_loss`.

    Each quaternion contributes |input − target|, the Euclidean length of its error, rather than the
    sum of its components' absolute values. The gradient is zero where the two are equal.

    {sections}

    Example:
        >>> input, target = torch.tensor([[0.0, 3, 4, 0], [1, 0, 0, 0]]), torch.zeros(2, 4)
        >>> qtorch.nn.functional.l1_loss(input, target, reduction="none")
        tensor([5., 1.])
    """
    _check(input, target, reduction)
    return _reduce(length(widen(input) - target), input, target, reduction)


@_loss_doc
def rotation_loss(input: Tensor, target: Tensor, reduction: str = "mean") -> Tensor:
    """A loss on the angle between two rotations, from 0 when they agree to 1 at a half turn.

    :class:`qtorch.nn.QRotationLoss` gives the formula. Unlike the angle itself, it is smooth at 0.

    {sections}

    Example:
        The identity, against itself negated, a quarter turn and a half turn:

        >>> input = torch.tensor([1.0, 0, 0, 0]).expand(3, 4)
        >>> target = torch.tensor([[-1.0, 0, 0, 0], [1, 0, 0, 1], [0, 0, 0, 1]])
        >>> qtorch.nn.functional.rotation_loss(input, target, reduction="none")
        tensor([0.0000, 0.5000, 1.0000])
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
