"""Normalisation of groups of channels, within a sample."""

from typing import Any

from torch import Tensor

from qtorch._core.checks import check_count, check_quaternion
from qtorch._kernels.plans import Plans
from qtorch._ops.channel_affine import affine_operands, map_empty
from qtorch._ops.fused import Planned
from qtorch._ops.group_norm import standardize_groups
from qtorch.nn.functional._checks import check_per_channel


def group_norm(
    input: Tensor,
    num_groups: int,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
) -> Tensor:
    """Normalise groups of channels: the twin of :func:`torch.nn.functional.group_norm`.

    :class:`qtorch.nn.QGroupNorm` gives the formula.

    Args:
        input: the feature maps x. As in torch, the batch dimension is required.
        num_groups: the number of groups of neighbouring channels. It must divide C.
        weight: a real gain for each channel.
        bias: a quaternion to add to each channel.
        eps: added to the variance.

    Shape:
        - input and output: ``(batch, C, *spatial, 4)``, with any number of spatial dimensions
        - weight: ``(C, 1)``; bias: ``(C, 4)``

    Example:
        Two groups of very different sizes both come out with a mean square of 1:

        >>> x = torch.randn(1, 4, 50, 4)
        >>> x[:, 2:] *= 100
        >>> y = qtorch.nn.functional.group_norm(x, 2)
        >>> y.reshape(2, -1).square().mean(1).round(decimals=3)
        tensor([1., 1.])
    """
    if (planned := _PLANS.find(input, weight, bias, num_groups, eps)) is not None:
        return planned(input, weight, bias)[0]
    _check(input, weight, bias, num_groups)
    values, weight, bias = affine_operands(input, weight, bias)
    if input.numel() == 0:
        return map_empty(input, weight, bias)
    output = standardize_groups(values, weight, bias, int(num_groups), eps)[0]
    return output if output.dtype == input.dtype else output.to(input.dtype)


def _plan(input: Tensor, weight: Any, bias: Any, num_groups: int, eps: float) -> Planned | None:
    _check(input, weight, bias, num_groups)
    if weight is None or bias is None:
        return None
    return standardize_groups.plan(input, weight, bias, int(num_groups), eps)


_PLANS = Plans(_plan)


def _check(input: Tensor, weight: Tensor | None, bias: Tensor | None, num_groups: int) -> None:
    check_quaternion("input", input)
    check_count("num_groups", num_groups, 1)
    if input.ndim < 3 or input.shape[1] % num_groups:
        raise ValueError(
            f"input must have shape (batch, channels, *, 4), with channels a multiple of "
            f"num_groups={num_groups}, got {tuple(input.shape)}"
        )
    check_per_channel(input, weight, bias)
