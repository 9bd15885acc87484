"""Batch normalisation by each quaternion's 4×4 covariance."""

from typing import Any

import torch
from torch import Tensor

from qtorch._core.constant import BASIS
from qtorch._core.dispatch import full_precision
from qtorch._core.numerics import widen, widen_dtype
from qtorch._kernels.catalog import channels
from qtorch._kernels.trust import Draw, trial
from qtorch._ops.channel_affine import map_centred, trial_operands, with_operator
from qtorch._ops.feature_maps import as_rows
from qtorch._ops.fused import FusedOp, Results

# A singular covariance comes out indefinite by about this many roundings of its trace.
_ROUNDINGS = 32


def whiten(input: Tensor, weight: Tensor, bias: Tensor, eps: float) -> Results:
    """The output, and the batch's mean and covariance."""
    return _whiten(input, weight, bias, eps, _jitter(weight))


def whiten_by(
    input: Tensor, weight: Tensor, bias: Tensor, mean: Tensor, covariance: Tensor, eps: float
) -> Results:
    """The output alone, whitened by the given mean and covariance."""
    return _whiten_by(input, weight, bias, mean, covariance, eps, _jitter(weight))


def _jitter(like: Tensor) -> float:
    return _ROUNDINGS * torch.finfo(widen_dtype(like.dtype)).eps


def _gain(covariance: Tensor, weight: Tensor, eps: float, jitter: float) -> Tensor:
    trace = covariance.diagonal(dim1=-2, dim2=-1).sum(-1)[:, None, None]
    identity = BASIS.like(covariance)
    with full_precision(covariance.device):
        # The _ex form does not wait for the device to report success.
        factor = torch.linalg.cholesky_ex(covariance + (eps + jitter * trace) * identity).L
        return widen(weight) @ torch.linalg.solve_triangular(
            factor, identity.expand_as(factor), upper=False
        )


def _plain(input: Tensor, weight: Tensor, bias: Tensor, eps: float, jitter: float) -> Results:
    rows = as_rows(widen(input))
    mean = rows.mean(0)
    centred = rows - mean
    with full_precision(input.device):
        covariance = centred.permute(1, 2, 0) @ centred.transpose(0, 1) / rows.shape[0]
    gain = _gain(covariance, weight, eps, jitter)
    return map_centred(input, centred, gain, bias), mean, covariance


def _plain_by(
    input: Tensor,
    weight: Tensor,
    bias: Tensor,
    mean: Tensor,
    covariance: Tensor,
    eps: float,
    jitter: float,
) -> Results:
    gain = _gain(covariance, weight, eps, jitter)
    return (map_centred(input, as_rows(input) - mean, gain, bias),)


_whiten = with_operator(
    FusedOp(operands=3, plain=_plain, forward=channels.whiten, gradients=channels.whiten_gradients),
    "float eps, float jitter",
)
_whiten_by = with_operator(
    FusedOp(
        operands=5,
        plain=_plain_by,
        forward=channels.whiten_by,
        gradients=channels.whiten_by_gradients,
    ),
    "Tensor mean, Tensor covariance, float eps, float jitter",
)


@trial("whitening")
def _trial(draw: Draw, *call: Any) -> Results:
    output, mean, covariance = _whiten(*trial_operands(draw, *call[:3]), 0.1, 0.01)
    return output, mean.detach(), covariance.detach()


@trial("whitening by given statistics")
def _trial_by(draw: Draw, *call: Any) -> Results:
    operands = trial_operands(draw, *call[:3])
    mean, samples = draw(call[3], len(operands[2]), 4), draw(call[4], len(operands[2]), 9, 4)
    covariance = (samples.unsqueeze(-1) * samples.unsqueeze(-2)).mean(1)
    return _whiten_by(*operands, mean, covariance, 0.1, 0.01)
