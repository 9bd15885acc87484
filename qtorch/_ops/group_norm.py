"""Normalisation of each sample's groups of channels."""

import math

import torch
from torch import Tensor

from qtorch._core.numerics import widen
from qtorch._kernels.catalog import channels
from qtorch._ops.channel_affine import with_operator
from qtorch._ops.feature_maps import rows_like, to_components
from qtorch._ops.fused import FusedOp, Results


def _plain(input: Tensor, weight: Tensor, bias: Tensor, groups: int, eps: float) -> Results:
    batch, width, *spatial, _ = input.shape
    size = width // groups
    rows = widen(input).movedim(1, -2).reshape(batch, math.prod(spatial), width, 4)

    def over_groups(values: Tensor) -> Tensor:
        # Positions first, as that sum runs along whole rows.
        return values.mean(1).unflatten(1, (groups, size)).mean(2)

    def to_channels(values: Tensor) -> Tensor:
        return values[:, :, None].expand(-1, -1, size, -1).flatten(1, 2)[:, None]

    mean = over_groups(rows)
    centred = rows - to_channels(mean)
    variance = over_groups(centred.square()).mean(-1)
    gain = to_components(weight * to_channels((variance[..., None] + eps).rsqrt()))
    return rows_like(input, torch.addcmul(bias, centred, gain)).to(input.dtype), mean, variance


#: Of ``(input, weight, bias, groups, eps)``: the output, and each group's mean and variance.
standardize_groups = with_operator(
    FusedOp(
        operands=3,
        plain=_plain,
        forward=channels.group_norm,
        gradients=channels.group_norm_gradients,
    ),
    "int groups, float eps",
)
