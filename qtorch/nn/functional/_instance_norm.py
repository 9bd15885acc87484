"""Normalisation of each channel, within a sample."""

import math

from torch import Tensor

from qtorch._core.checks import check_quaternion
from qtorch._ops.batch_norm import track
from qtorch._ops.channel_affine import affine_operands
from qtorch._ops.group_norm import standardize_groups
from qtorch.nn.functional._batch_norm import batch_norm
from qtorch.nn.functional._normalization import check_affine, check_statistic


def instance_norm(
    input: Tensor,
    running_mean: Tensor | None = None,
    running_var: Tensor | None = None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    use_input_stats: bool = True,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    """Centre and scale each channel of each sample. See :class:`qtorch.nn.QInstanceNorm2d`.

    Args:
        input: ``(batch, C, *spatial, 4)``.
        running_mean: ``(C, 4)``, moved towards the average of the samples' means.
        running_var: ``(C,)``, moved towards the average of their unbiased variances.
        weight: a real gain ``(C, 1)``.
        bias: ``(C, 4)``.
        use_input_stats: if False, the running statistics normalise, and stay as they are.
        momentum: how far the running statistics move.
        eps: added to the variance.

    >>> output = qtorch.nn.functional.instance_norm(5 + torch.randn(2, 3, 100, 4))
    >>> output.square().mean().round(decimals=3)
    tensor(1.)
    """
    check_quaternion("input", input)
    if input.ndim < 4:
        raise ValueError(
            f"input must have shape (batch, channels, *spatial, 4), got {tuple(input.shape)}"
        )
    running = None if running_mean is None or running_var is None else (running_mean, running_var)
    if not use_input_stats:
        if running is None:
            raise ValueError("running_mean and running_var are needed unless use_input_stats=True")
        return batch_norm(input, *running, weight, bias, eps=eps)
    channels, count = input.shape[1], math.prod(input.shape[2:-1])
    check_affine(input, weight, bias, channels)
    if running is not None:
        check_statistic("running_mean", running[0], input, channels, 4)
        check_statistic("running_var", running[1], input, channels)
    if count == 1:
        raise ValueError(
            f"each channel needs more than one position, got input of shape {tuple(input.shape)}"
        )
    operands = affine_operands(input, weight, bias)
    output, mean, variance = standardize_groups(*operands, int(channels), eps)
    if running is not None and input.shape[0] > 0 and count > 0:
        track(running, mean.mean(0), variance.mean(0), count, momentum)
    return output.to(input.dtype)
