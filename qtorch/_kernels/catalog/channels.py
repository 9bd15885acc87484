"""The kernels that normalise the channels of ``(batch, channels, *spatial, 4)``.

Maps may have any layout, and new ones are channels-last. Other tensors have the map's dtype, or
float32 beside a half type, though a GPU also reads them in half types. A forward kernel gives the
output and its statistics. Its counterpart takes the output's gradient, those statistics and the
same arguments, and gives a gradient for each operand.
"""

from collections.abc import Sequence
from typing import Any, Literal

from torch import Tensor

from qtorch._core.numerics import widen_dtype
from qtorch._kernels.gate import WITH_BFLOAT16, Backend, Operands, holds_its_values, kernel, triton

_Call = Operands[tuple[Tensor, ...]]
_Shapes = Sequence[tuple[int, ...]]


def _backends(path: str, trial: str, on_a_gpu: str | None = None) -> dict[str, Backend]:
    return {
        "cpu": Backend(f"cpu.channels.{path}", 2**9, dtypes=WITH_BFLOAT16, mixes_dtypes=True),
        "cuda": triton(f"channels.{on_a_gpu or path}", trial, mixes_dtypes=True),
    }


def _channels(input: Tensor) -> int:
    """A map's number of channels. Anything else gives -1, which no operand's size equals."""
    shape = input.shape
    return shape[1] if len(shape) > 2 and shape[-1] == 4 else -1


def _describe(g: Tensor | None, input: Tensor, others: Sequence[Tensor], shapes: _Shapes) -> _Call:
    dtype, fit = widen_dtype(input.dtype), len(others) == len(shapes)
    for tensor, shape in zip(others, shapes, strict=False):
        own = tensor.dtype if input.is_cpu else widen_dtype(tensor.dtype)
        fit = fit and tensor.shape == shape and own == dtype
    if g is None:
        return Operands(input.numel() // 4, fit, (input, *others))
    fit = fit and g.shape == input.shape and g.dtype == input.dtype
    return Operands(input.numel() // 4, fit, (input, g, *others))


def _scaling_shapes(input: Tensor) -> _Shapes:
    """The shapes of the weight, the bias, the mean and the variance."""
    n = _channels(input)
    return (n, 1), (n, 4), (n, 4), (n,)


def _whitening_shapes(input: Tensor) -> _Shapes:
    n = _channels(input)
    return (n, 4, 4), (n, 4), (n, 4), (n, 4, 4)


def _group_shapes(input: Tensor, groups: int) -> _Shapes:
    n, each = _channels(input), (*input.shape[:1], groups)
    n = n if groups > 0 and n % groups == 0 else -1
    return (n, 1), (n, 4), (*each, 4), each


@kernel(**_backends("standardize:batch_norm", "batch norm"))
def batch_norm(input: Tensor, weight: Tensor, bias: Tensor, eps: float) -> _Call:
    """The statistics are each channel's mean and variance."""
    return _describe(None, input, (weight, bias), _scaling_shapes(input)[:2])


@kernel(**_backends("standardize:batch_norm_gradients", "batch norm"))
def batch_norm_gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, *others: Any
) -> _Call:
    return _describe(g, input, (*others[:2], *statistics), _scaling_shapes(input))


@kernel(**_backends("standardize:batch_norm_by", "batch norm by given statistics"))
def batch_norm_by(
    input: Tensor, weight: Tensor, bias: Tensor, mean: Tensor, variance: Tensor, eps: float
) -> _Call:
    """:func:`batch_norm` by given statistics, which are operands and have gradients."""
    return _describe(None, input, (weight, bias, mean, variance), _scaling_shapes(input))


@kernel(
    **_backends(
        "standardize:batch_norm_by_gradients",
        "batch norm by given statistics",
        "standardize:batch_norm_gradients",
    )
)
def batch_norm_by_gradients(g: Tensor, _: Sequence[Tensor], input: Tensor, *others: Any) -> _Call:
    return _describe(g, input, others[:4], _scaling_shapes(input))


@kernel(**_backends("standardize:group_norm", "group norm"))
def group_norm(input: Tensor, weight: Tensor, bias: Tensor, groups: int, eps: float) -> _Call:
    """The statistics are the mean and variance of each sample's groups."""
    return _describe(None, input, (weight, bias), _group_shapes(input, groups)[:2])


@kernel(**_backends("standardize:group_norm_gradients", "group norm"))
def group_norm_gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, *others: Any
) -> _Call:
    weight, bias, groups, _ = others
    return _describe(g, input, (weight, bias, *statistics), _group_shapes(input, groups))


@kernel(**_backends("whiten:whiten", "whitening"))
def whiten(input: Tensor, weight: Tensor, bias: Tensor, eps: float, jitter: float) -> _Call:
    """The statistics are each channel's mean and covariance.

    ``eps``, and ``jitter`` times its trace, are added to a covariance's diagonal.
    """
    return _describe(None, input, (weight, bias), _whitening_shapes(input)[:2])


@kernel(**_backends("whiten:whiten_gradients", "whitening", "whiten:gradients"))
def whiten_gradients(g: Tensor, statistics: Sequence[Tensor], input: Tensor, *others: Any) -> _Call:
    return _describe(g, input, (*others[:2], *statistics), _whitening_shapes(input))


@kernel(**_backends("whiten:whiten_by", "whitening by given statistics"))
def whiten_by(
    input: Tensor,
    weight: Tensor,
    bias: Tensor,
    mean: Tensor,
    covariance: Tensor,
    eps: float,
    jitter: float,
) -> _Call:
    """:func:`whiten` by given statistics, which are operands and have gradients."""
    return _describe(None, input, (weight, bias, mean, covariance), _whitening_shapes(input))


@kernel(
    **_backends("whiten:whiten_by_gradients", "whitening by given statistics", "whiten:gradients")
)
def whiten_by_gradients(g: Tensor, _: Sequence[Tensor], input: Tensor, *others: Any) -> _Call:
    return _describe(g, input, others[:4], _whitening_shapes(input))


@kernel(cuda=triton("channels.running:track", "running statistics", mixes_dtypes=True))
def track_statistics(
    kept_mean: Tensor,
    kept_variance: Tensor,
    mean: Tensor,
    variance: Tensor,
    count: int,
    momentum: float,
) -> Operands[Literal[True]]:
    """Move running statistics in place, towards ``count`` rows' mean and unbiased variance."""
    fit, kept = count > 1, (kept_mean, kept_variance)
    for old, new in zip(kept, (mean, variance), strict=True):
        fit = fit and old.shape == new.shape and old.is_contiguous()
        fit = fit and holds_its_values(old) and old.data_ptr() % 16 == 0
        fit = fit and widen_dtype(old.dtype) == new.dtype
    return Operands(mean.numel() // 4, fit, (kept_mean, mean, variance), kept)
