"""Normalisation of each sample's groups of channels."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._core.numerics import widen
from qtorch._ops.channel_affine import channel_norm, sample_operands, trial_operands
from qtorch._ops.feature_maps import rows_like, to_components
from qtorch._ops.fused import Results
from qtorch._ops.samples import Call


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


def _shapes(n: int, input: Tensor, groups: int, _: float) -> Sequence[tuple[int, ...]]:
    each = *input.shape[:1], groups
    n = n if groups > 0 and n % groups == 0 else -1
    return (n, 1), (n, 4), (*each, 4), each


#: From ``(input, weight, bias, groups, eps)`` to the output, and each group's mean and variance.
standardize_groups = channel_norm(
    "standardize:group_norm",
    "group_norm_gradients",
    operands=3,
    plain=_plain,
    shapes=_shapes,
    schema="int groups, float eps",
)


def _trial(*call: Any) -> Iterator[Call]:
    width, operands = trial_operands(*call[:3])
    yield *operands, max(width // 3, 1), 0.1


standardize_groups.declare_sample("group norm", (*sample_operands(18, 1), 2, 0.1), trial=_trial)
