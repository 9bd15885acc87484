"""Normalisation within a sample. A mean is a quaternion, and its components share one variance.

A gain is real, with a trailing dimension of 1, so that no optimizer takes it for a quaternion.
Components come out with an average variance of 1, as in the real layer of the same width.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.checks import check_real
from qtorch._core.numerics import widen_dtype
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
