"""Batch normalisation by each quaternion's 4×4 covariance."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._core.constant import BASIS
from qtorch._core.dispatch import full_precision
from qtorch._core.numerics import widen, widen_dtype
from qtorch._ops.channel_affine import channel_norm, map_centred, sample_operands, trial_operands
from qtorch._ops.feature_maps import as_rows
from qtorch._ops.fused import Results
from qtorch._ops.samples import Call, variable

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
    input: Tensor, weight: Tensor, bias: Tensor, mean: Tensor, covariance: Tensor, *loading: float
) -> Results:
    gain = _gain(covariance, weight, *loading)
    return (map_centred(input, as_rows(input) - mean, gain, bias),)


def _shapes(n: int, *_: Any) -> Sequence[tuple[int, ...]]:
    return (n, 4, 4), (n, 4), (n, 4), (n, 4, 4)


# ``eps``, and ``jitter`` times its trace, are added to a covariance's diagonal.
_whiten = channel_norm(
    "whiten:whiten",
    "gradients",
    operands=3,
    plain=_plain,
    shapes=_shapes,
    schema="float eps, float jitter",
)
_whiten_by = channel_norm(
    "whiten:whiten_by",
    "gradients",
    operands=5,
    plain=_plain_by,
    shapes=_shapes,
    schema="Tensor mean, Tensor covariance, float eps, float jitter",
)


def _covariance(samples: Tensor) -> Tensor:
    return (samples.unsqueeze(-1) * samples.unsqueeze(-2)).mean(1)


def _trial(*call: Any) -> Iterator[Call]:
    yield *trial_operands(*call[:3])[1], 0.1, 0.01


def _trial_by(*call: Any) -> Iterator[Call]:
    width, operands = trial_operands(*call[:3])
    covariance = variable(width, 9, 4, like=call[4], then=_covariance)
    yield *operands, variable(width, 4, like=call[3]), covariance, 0.1, 0.01


_STATISTICS = variable(3, 4, then=widen), variable(3, 9, 4, then=lambda s: _covariance(widen(s)))

_whiten.declare_sample("whitening", (*sample_operands(18, 4, 4), 0.1, 0.01), trial=_trial)
_whiten_by.declare_sample(
    "whitening by given statistics",
    (*sample_operands(3, 4, 4), *_STATISTICS, 0.1, 0.01),
    trial=_trial_by,
)
