"""Batch normalisation, by one variance for each quaternion or by its 4×4 covariance."""

import math
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_quaternion
from qtorch._core.dispatch import full_precision, is_traced
from qtorch._core.numerics import widen, widen_dtype
from qtorch._kernels.plans import Plans
from qtorch._ops import whitening
from qtorch._ops.batch_norm import standardize, standardize_by, track
from qtorch._ops.channel_affine import affine_operands, map_empty
from qtorch._ops.feature_maps import as_rows
from qtorch._ops.shared_moments import shared_moments
from qtorch.nn.functional._checks import check_per_channel


def batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float | Tensor = 0.1,
    eps: float = 1e-5,
    *,
    whiten: bool = False,
    process_group: Any = None,
) -> Tensor:
    """Normalise each channel over the batch: the twin of :func:`torch.nn.functional.batch_norm`.

    :class:`qtorch.nn.QBatchNorm2d` gives the formulas, for one variance v and for whitening.

    Args:
        input: the feature maps x. The batch dimension is required.
        running_mean, running_var: the stored statistics. Training updates them in place, with the
            unbiased variance, and evaluation normalises by them. Both may be None in training.
        weight: a real gain for each channel.
        bias: a quaternion to add to each channel.
        training: whether to use the batch's own statistics, which needs more than one value per
            channel.
        momentum: the batch's share in the updated running statistics.
        eps: added to the variance, or to the covariance's diagonal.
        whiten: whether to normalise by the covariance.
        process_group: in training, the distributed ranks over which the statistics are taken, such
            as ``torch.distributed.group.WORLD``. None uses this process's batch alone.

    Shape:
        - input and output: ``(batch, C, *spatial, 4)``, with any number of spatial dimensions
        - running_mean and bias: ``(C, 4)``
        - running_var: ``(C,)``; weight: ``(C, 1)``. With ``whiten``, both are ``(C, 4, 4)``

    Example:
        These two samples have the mean 5 + 5i + 5j + 5k, and v = 4² / 4:

        >>> x = torch.tensor([[[9.0, 5, 5, 5]], [[1, 5, 5, 5]]])
        >>> y = qtorch.nn.functional.batch_norm(x, None, None, training=True)
        >>> y.round().int()
        tensor([[[ 2,  0,  0,  0]],
                [[-2,  0,  0,  0]]], dtype=torch.int32)
    """
    running = None if running_mean is None or running_var is None else (running_mean, running_var)
    if training and running and process_group is None and not whiten:
        plan = _PLANS.find(input, weight, bias, *running, eps)
        if plan is not None:
            output, mean, variance = plan[0](input, weight, bias)
            track(running, mean, variance, plan[1], momentum)
            return output
    _check(input, weight, bias, running, whiten)
    if running is None and not training:
        raise ValueError("running_mean and running_var are needed unless training=True")

    shared = training and process_group is not None
    count: Any = _count(input)
    if training and not shared and count == 1:
        raise ValueError(
            f"training needs more than one value per channel, "
            f"got input of shape {tuple(input.shape)}"
        )
    values, weight, bias = affine_operands(input, weight, bias, whiten)
    normalize_by = whitening.whiten_by if whiten else standardize_by
    uses_batch = shared or (training and count > 0)
    if shared:
        values = widen(values)
        with full_precision(input.device):
            mean, variance, count = shared_moments(as_rows(values), process_group, whiten)
        # Raising on a count below 2 would wait for the device, so skip the update instead.
        momentum, count = momentum * (count > 1).to(mean.dtype), count.clamp(min=2)
        (output,) = normalize_by(values, weight, bias, mean, variance, eps)
    elif running is None and not uses_batch:
        return map_empty(input, weight, bias)
    elif running is None or uses_batch:
        normalize = whitening.whiten if whiten else standardize
        output, mean, variance = normalize(values, weight, bias, eps)
    else:
        (mean, variance), wide = running, widen_dtype(input.dtype)
        may_be_saved = torch.is_grad_enabled() or is_traced()
        if may_be_saved or not mean.dtype == variance.dtype == wide:
            # Copy them, as a training call may update them before this call's backward pass.
            mean, variance = mean.to(wide, copy=True), variance.to(wide, copy=True)
        (output,) = normalize_by(values, weight, bias, mean, variance, eps)
    if running is not None and uses_batch:
        track(running, mean, variance, count, momentum)
    return output if output.dtype == input.dtype else output.to(input.dtype)


def _check(input: Tensor, weight: Any, bias: Any, running: Any, whiten: bool) -> None:
    check_quaternion("input", input)
    if input.ndim < 3:
        raise ValueError(f"input must have shape (batch, channels, *, 4), got {tuple(input.shape)}")
    check_per_channel(input, weight, bias, running, whiten)


def _count(input: Tensor) -> int:
    return math.prod((input.shape[0], *input.shape[2:-1]))


def _plan(input: Tensor, weight: Any, bias: Any, *others: Any) -> tuple[Any, int] | None:
    """The usual training call: its op, and the values in a channel."""
    *running, eps = others
    _check(input, weight, bias, running, False)
    if weight is None or bias is None or _count(input) < 2:
        return None
    planned = standardize.plan(input, weight, bias, eps)
    if planned is None and input.itemsize >= 4 and not isinstance(eps, Tensor):
        return lambda *operands: standardize.plain(*operands, eps), _count(input)
    return None if planned is None else (planned, _count(input))


_PLANS = Plans(_plan)
