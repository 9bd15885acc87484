"""Batch normalisation, by one variance for each quaternion or by its 4×4 covariance."""

import math
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_quaternion
from qtorch._core.constant import BASIS
from qtorch._core.dispatch import full_precision
from qtorch._core.numerics import widen
from qtorch._ops.batch_norm import standardize
from qtorch._ops.feature_maps import as_rows, rows_like
from qtorch._ops.shared_moments import shared_moments
from qtorch.nn.functional._normalization import check_affine, check_statistic

# A singular covariance comes out indefinite by about this many roundings of its trace.
_JITTER = 32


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

    wide = widen(input)
    shared = training and process_group is not None
    count: Any = math.prod((input.shape[0], *input.shape[2:-1]))
    if training and not shared and count == 1:
        raise ValueError(
            f"training needs more than one value per channel, "
            f"got input of shape {tuple(input.shape)}"
        )
    running = None if running_mean is None or running_var is None else (running_mean, running_var)
    weight, bias = (None if t is None else t.to(wide.dtype) for t in (weight, bias))
    measures = shared or (training and count > 0)
    given: tuple[Tensor, ...] | None = None
    with full_precision(input.device):
        if shared:
            mean, variance, count = shared_moments(as_rows(wide), process_group, whiten)
            # Refusing too few values would wait for the device, so they only go untracked.
            enough = (count > 1).to(wide.dtype)
            given, momentum, count = (mean, variance), momentum * enough, count.clamp(min=2)
        elif running is not None and not measures:
            given = tuple(t.to(wide.dtype) for t in running)
        output, mean, variance = (_whiten if whiten else standardize)(
            wide, given, weight, bias, eps
        )
    if running is not None and measures:
        share: Any = momentum.to(wide.dtype) if isinstance(momentum, Tensor) else momentum
        with torch.no_grad():
            for kept, seen in zip(running, (mean, variance * count / (count - 1)), strict=True):
                kept.copy_(kept.to(wide.dtype).lerp(seen.detach(), share))
    return output.to(input.dtype)


def _whiten(
    input: Tensor,
    given: tuple[Tensor, ...] | None,
    weight: Tensor | None,
    bias: Tensor | None,
    eps: float,
) -> tuple[Tensor, Tensor, Tensor]:
    rows = as_rows(input)
    mean = rows.mean(0) if given is None else given[0]
    centred = (rows - mean).transpose(0, 1)
    covariance = centred.mT @ centred / rows.shape[0] if given is None else given[1]
    trace = covariance.diagonal(dim1=-2, dim2=-1).sum(-1)[:, None, None]
    identity = BASIS.like(rows)
    # The _ex form does not wait for the device to report success.
    factor = torch.linalg.cholesky_ex(
        covariance + (eps + _JITTER * torch.finfo(rows.dtype).eps * trace) * identity
    ).L
    matrix = torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
    matrix = matrix if weight is None else weight @ matrix
    output = (centred @ matrix.mT).transpose(0, 1).contiguous()
    return rows_like(input, output if bias is None else output + bias), mean, covariance
