"""Batch normalisation, by one variance for each quaternion or by its 4×4 covariance."""

import math
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_quaternion
from qtorch._core.dispatch import full_precision, is_traced
from qtorch._core.numerics import widen, widen_dtype
from qtorch._ops import whitening
from qtorch._ops.batch_norm import standardize, standardize_by, track
from qtorch._ops.channel_affine import affine_operands
from qtorch._ops.feature_maps import as_rows
from qtorch._ops.shared_moments import shared_moments
from qtorch.nn.functional._normalization import check_affine, check_statistic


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
    """Normalise each channel of ``(batch, C, *spatial, 4)``. See :class:`qtorch.nn.QBatchNorm2d`.

    ``running_mean`` and ``bias`` are ``(C, 4)``. ``running_var`` is ``(C,)`` and ``weight`` is
    ``(C, 1)``; with ``whiten`` both are ``(C, 4, 4)``. In training, a ``process_group`` such
    as ``torch.distributed.group.WORLD`` shares the batch's statistics among its ranks.
    """
    check_quaternion("input", input)
    if input.ndim < 3:
        raise ValueError(f"input must have shape (batch, channels, *, 4), got {tuple(input.shape)}")
    channels = input.shape[1]
    check_affine(input, None if whiten else weight, bias, channels)
    if whiten and weight is not None:
        check_statistic("weight", weight, input, channels, 4, 4)
    if running_mean is not None and running_var is not None:
        check_statistic("running_mean", running_mean, input, channels, 4)
        check_statistic("running_var", running_var, input, channels, *([4, 4] if whiten else []))
    elif not training:
        raise ValueError("running_mean and running_var are needed unless training=True")

    shared = training and process_group is not None
    count: Any = math.prod((input.shape[0], *input.shape[2:-1]))
    if training and not shared and count == 1:
        raise ValueError(
            f"training needs more than one value per channel, "
            f"got input of shape {tuple(input.shape)}"
        )
    running = None if running_mean is None or running_var is None else (running_mean, running_var)
    values, weight, bias = affine_operands(input, weight, bias, whiten)
    normalize_by = whitening.whiten_by if whiten else standardize_by
    measures = shared or (training and count > 0)
    if shared:
        values = widen(values)
        with full_precision(input.device):
            mean, variance, count = shared_moments(as_rows(values), process_group, whiten)
        # Refusing too few values would wait for the device, so they only go untracked.
        momentum, count = momentum * (count > 1).to(mean.dtype), count.clamp(min=2)
        (output,) = normalize_by(values, weight, bias, mean, variance, eps)
    elif running is None or measures:
        normalize = whitening.whiten if whiten else standardize
        output, mean, variance = normalize(values, weight, bias, eps)
    else:
        (mean, variance), wide = running, widen_dtype(input.dtype)
        may_be_saved = torch.is_grad_enabled() or is_traced()
        if may_be_saved or not mean.dtype == variance.dtype == wide:
            # Copies, as training may move them before this call's backward pass.
            mean, variance = mean.to(wide, copy=True), variance.to(wide, copy=True)
        (output,) = normalize_by(values, weight, bias, mean, variance, eps)
    if running is not None and measures:
        track(running, mean, variance, count, momentum)
    return output if output.dtype == input.dtype else output.to(input.dtype)
