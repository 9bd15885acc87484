"""Normalisation within a sample. A mean is a quaternion, and its components share one variance.

A gain is real, with a trailing dimension of 1, so that no optimizer takes it for a quaternion.
Components come out with an average variance of 1, as in the real layer of the same width.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.checks import check_count, check_quaternion, check_real
from qtorch._core.numerics import widen, widen_dtype
from qtorch._ops.feature_maps import to_components
from qtorch._ops.layer_norm import layer_norm as normalize
from qtorch.nn.functional._checks import check_shape


def layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
) -> Tensor:
    """Centre and scale over the last dimensions. See :class:`qtorch.nn.QLayerNorm`."""
    check_shape("input", input, "*", *normalized_shape)
    check_affine(input, weight, bias, *normalized_shape)
    return normalize(input, weight, bias, len(normalized_shape), eps, True)[0]


def rms_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    eps: float | None = None,
) -> Tensor:
    """Scale over the last dimensions, without centring. See :class:`qtorch.nn.QRMSNorm`."""
    check_shape("input", input, "*", *normalized_shape)
    check_affine(input, weight, None, *normalized_shape)
    eps = torch.finfo(widen_dtype(input.dtype)).eps if eps is None else eps
    return normalize(input, weight, None, len(normalized_shape), eps, False)[0]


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
    groups = widen(input).movedim(1, -2).unflatten(-2, (num_groups, input.shape[1] // num_groups))
    dims = (*range(1, groups.ndim - 3), -2)
    centred = groups - groups.mean(dims, keepdim=True)
    normalized = centred * (centred.square().mean((*dims, -1), keepdim=True) + eps).rsqrt()
    return _affine(normalized.flatten(-3, -2), weight, bias).movedim(-2, 1).to(input.dtype)


def check_affine(input: Tensor, weight: Tensor | None, bias: Tensor | None, *sizes: int) -> None:
    if weight is not None:
        check_statistic("weight", weight, input, *sizes, 1)
    if bias is not None:
        check_statistic("bias", bias, input, *sizes, 4)


def check_statistic(name: str, value: Tensor, input: Tensor, *shape: int) -> None:
    check_real(name, value)
    if value.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape} for an input of shape {tuple(input.shape)}, "
            f"got {tuple(value.shape)}"
        )
    if value.dtype != input.dtype and widen_dtype(value.dtype) != widen_dtype(input.dtype):
        raise TypeError(f"input must have the dtype of {name}, {value.dtype}, got {input.dtype}")


def _affine(values: Tensor, weight: Tensor | None, bias: Tensor | None) -> Tensor:
    values = values if weight is None else values * to_components(weight)
    return values if bias is None else values + bias
