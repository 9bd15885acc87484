"""Normalisation of groups of channels, within a sample."""

from torch import Tensor

from qtorch._core.checks import check_count, check_quaternion
from qtorch._ops.channel_affine import affine_operands
from qtorch._ops.group_norm import standardize_groups
from qtorch.nn.functional._normalization import check_affine


def group_norm(
    input: Tensor,
    num_groups: int,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
) -> Tensor:
    """Centre and scale each group of channels of ``(batch, channels, *spatial, 4)``."""
    check_quaternion("input", input)
    check_count("num_groups", num_groups, 1)
    if input.ndim < 3 or input.shape[1] % num_groups:
        raise ValueError(
            f"input must have shape (batch, channels, *, 4), with channels a multiple of "
            f"num_groups={num_groups}, got {tuple(input.shape)}"
        )
    check_affine(input, weight, bias, input.shape[1])
    output = standardize_groups(*affine_operands(input, weight, bias), int(num_groups), eps)[0]
    return output if output.dtype == input.dtype else output.to(input.dtype)
