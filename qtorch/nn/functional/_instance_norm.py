"""Normalisation of each channel, within a sample."""

import math

from torch import Tensor

from qtorch._core.checks import check_quaternion
from qtorch._ops.batch_norm import track
from qtorch._ops.channel_affine import affine_operands, map_empty
from qtorch._ops.group_norm import standardize_groups
from qtorch.nn.functional._batch_norm import batch_norm
from qtorch.nn.functional._checks import check_per_channel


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
    """Normalise each channel of each sample: the twin of :func:`torch.nn.functional.instance_norm`.

    With the quaternion mean m and the one real variance v of that channel's positions::

        y = weight · (x − m) / √(v + eps) + bias,    v = mean(|x − m|²) / 4

    Args:
        input: the feature maps x, with a batch dimension and more than one position.
        running_mean: moved in place towards the average of the samples' means.
        running_var: moved in place towards the average of their unbiased variances. Give both
            running statistics or neither.
        weight: a real gain for each channel.
        bias: a quaternion to add to each channel.
        use_input_stats: if False, the running statistics serve as m and v, and are not updated.
        momentum: the batch's share in the updated running statistics.
        eps: added to the variance.

    Shape:
        - input and output: ``(batch, C, *spatial, 4)``, with at least one spatial dimension
        - running_mean and bias: ``(C, 4)``
        - running_var: ``(C,)``; weight: ``(C, 1)``

    Example:
        >>> output = qtorch.nn.functional.instance_norm(5 + 3 * torch.randn(2, 3, 100, 4))
        >>> output.square().mean((2, 3)).round(decimals=3)
        tensor([[1., 1., 1.],
                [1., 1., 1.]])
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
    check_per_channel(input, weight, bias, running)
    if count == 1:
        raise ValueError(
            f"each channel needs more than one position, got input of shape {tuple(input.shape)}"
        )
    values, weight, bias = affine_operands(input, weight, bias)
    if input.numel() == 0:
        return map_empty(input, weight, bias)
    output, mean, variance = standardize_groups(values, weight, bias, int(channels), eps)
    if running is not None:
        track(running, mean.mean(0), variance.mean(0), count, momentum)
    return output.to(input.dtype)
