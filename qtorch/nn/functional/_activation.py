"""The activation and the dropouts that treat a quaternion as a whole."""

from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_quaternion, check_range
from qtorch._ops.feature_maps import to_components
from qtorch._ops.mod_relu import mod_relu as shift_moduli
from qtorch.algebra._elementary import real_factor
from qtorch.nn._docs import shared_doc
from qtorch.nn.functional._layout import check_map


def mod_relu(input: Tensor, bias: Tensor | float) -> Tensor:
    """A ReLU on each quaternion's modulus, which keeps its direction (modReLU).

    :class:`qtorch.nn.QModReLU` gives the formula, and learns the bias.

    Args:
        input: the quaternions q.
        bias: a real number or tensor to add to the moduli.

    Shape:
        - input and output: ``(*, 4)``
        - bias: broadcasts with ``(*)``, so it has no trailing 4

    Example:
        >>> q = torch.tensor([[0.0, 6, 8, 0], [1, 1, 1, 1]])  # of moduli 10 and 2
        >>> qtorch.nn.functional.mod_relu(q, -5.0).round().int()
        tensor([[0, 3, 4, 0],
                [0, 0, 0, 0]], dtype=torch.int32)
    """
    check_quaternion("input", input)
    return shift_moduli(input, real_factor("bias", bias, "input", input))


def dropout(input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False) -> Tensor:
    """Zero whole quaternions at random: the twin of :func:`torch.nn.functional.dropout`.

    The four components share one draw, so a quaternion that survives keeps its direction. It is
    scaled by 1 / (1 − p), which preserves the expected value.

    Args:
        input: the quaternions.
        p: the probability of being zeroed, from 0 to 1.
        training: if False, the input is returned as it is.
        inplace: whether to overwrite the input.

    Shape:
        - input and output: ``(*, 4)``

    Example:
        >>> qtorch.nn.functional.dropout(torch.ones(100, 4), 0.5).unique(dim=0)
        tensor([[0., 0., 0., 0.],
                [2., 2., 2., 2.]])
    """
    check_quaternion("input", input)
    return _drop(input, 0, p, training, inplace)


_channel_dropout_doc = shared_doc("""
Drop whole channels of {map}s: the twin of {twin}.

It is the function of :class:`qtorch.nn.QDropout{d}`.

Args:
    input: the {map}s.
    p, training, inplace: as in :func:`dropout`.

Shape:
    - input and output: ``(batch, channels, {sizes}, 4)``, or without the batch

Example:
    >>> y = qtorch.nn.functional.{name}(torch.ones(50, {twos}, 4))
    >>> y.flatten(1).mean(1).unique()  # a channel is all 0 or all 2
    tensor([0., 2.])
""")


@_channel_dropout_doc
def dropout1d(
    input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
) -> Tensor:
    check_map(input, 1)
    return _drop(input, 1, p, training, inplace)


@_channel_dropout_doc
def dropout2d(
    input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
) -> Tensor:
    check_map(input, 2)
    return _drop(input, 2, p, training, inplace)


@_channel_dropout_doc
def dropout3d(
    input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
) -> Tensor:
    check_map(input, 3)
    return _drop(input, 3, p, training, inplace)


def _drop(input: Tensor, spatial: int, p: float, training: bool, inplace: bool) -> Tensor:
    """Drop blocks, each spanning the four components and the last ``spatial`` dimensions."""
    check_range("p", p, 0, 1, "[]")
    if not training or p == 0:
        return input
    first_of_each_block: Any = (..., *[slice(1)] * (spatial + 1))
    mask = torch.nn.functional.dropout(torch.ones_like(input[first_of_each_block]), p)
    mask = to_components(mask) if spatial else mask
    return input.mul_(mask) if inplace else input * mask
