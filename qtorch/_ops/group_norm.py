"""Normalisation of each sample's groups of channels."""

import math
from typing import Any

import torch
from torch import Tensor

from qtorch._core.numerics import widen
from qtorch._kernels.catalog import channels
from qtorch._kernels.trust import Draw, trial
from qtorch._ops.channel_affine import trial_operands, with_operator
from qtorch._ops.feature_maps import rows_like, to_components
from qtorch._ops.fused import FusedOp, Results


def _plain(input: Tensor, weight: Tensor, bias: Tensor, groups: int, eps: float) -> Results:
    batch, width, *spatial, _ = input.shape
    size = width // groups
    rows = widen(input).movedim(1, -2).reshape(batch, math.prod(spatial), groups, size, 4)
    # Positions first, as that sum runs along whole rows.
    mean = rows.mean(1, keepdim=True).mean(3, keepdim=True)
    centred = rows - mean
    variance = centred.square().mean((1, 3, 4), keepdim=True)
    gain = to_components(weight.reshape(groups, size, 1) * (variance + eps).rsqrt())
    output = rows_like(input, torch.addcmul(widen(bias).reshape(groups, size, 4), centred, gain))
    return output.to(input.dtype), mean.view(batch, groups, 4), variance.view(batch, groups)


#: From ``(input, weight, bias, groups, eps)`` to the output, and each group's mean and variance.
standardize_groups = with_operator(
    FusedOp(
        operands=3,
        plain=_plain,
        forward=channels.group_norm,
        gradients=channels.group_norm_gradients,
    ),
    "int groups, float eps",
)


@trial("group norm")
def _trial(draw: Draw, *call: Any) -> Results:
    input, *others = trial_operands(draw, *call[:3])
    output, mean, variance = standardize_groups(input, *others, max(input.shape[1] // 3, 1), 0.1)
    return output, mean.detach(), variance.detach()
