"""The kernels that normalise the channels of ``(batch, channels, *spatial, 4)``.

Maps may have any layout, and new ones are channels-last. All else is in the map's dtype, widened.
A forward kernel gives the output and its statistics, and the other a gradient for each operand.
"""

from collections.abc import Sequence

from torch import Tensor

from qtorch._core.numerics import widen_dtype
from qtorch._kernels.gate import WITH_BFLOAT16, Backend, Operands, kernel

_Call = Operands[tuple[Tensor, ...]]
_Shapes = Sequence[tuple[int, ...]]


def _on_cpu(path: str) -> Backend:
    return Backend(f"cpu.channels.{path}", fewest=2**10, dtypes=WITH_BFLOAT16, mixes_dtypes=True)


def _channels(input: Tensor) -> int:
    """Or -1, which no operand's size equals, for what is not a map."""
    shape = input.shape
    return shape[1] if len(shape) > 2 and shape[-1] == 4 else -1


def _describe(g: Tensor | None, input: Tensor, others: Sequence[Tensor], shapes: _Shapes) -> _Call:
    dtype, fit = widen_dtype(input.dtype), len(others) == len(shapes)
    for tensor, shape in zip(others, shapes, strict=False):
        fit = fit and tensor.shape == shape and tensor.dtype == dtype
    if g is None:
        return Operands(input.numel() // 4, fit, (input, *others))
    fit = fit and g.shape == input.shape and g.dtype == input.dtype
    return Operands(input.numel() // 4, fit, (input, g, *others))


def _grouped_channels(input: Tensor, groups: int) -> int:
    channels = _channels(input)
    return channels if groups > 0 and channels % groups == 0 else -1


@kernel(cpu=_on_cpu("standardize:batch_norm"))
def batch_norm(input: Tensor, weight: Tensor, bias: Tensor, eps: float) -> _Call:
    """The statistics are each channel's mean and variance."""
    n = _channels(input)
    return _describe(None, input, (weight, bias), ((n, 1), (n, 4)))


@kernel(cpu=_on_cpu("standardize:batch_norm_gradients"))
def batch_norm_gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, weight: Tensor, bias: Tensor, eps: float
) -> _Call:
    n = _channels(input)
    return _describe(g, input, (weight, bias, *statistics), ((n, 1), (n, 4), (n, 4), (n,)))


@kernel(cpu=_on_cpu("standardize:group_norm"))
def group_norm(input: Tensor, weight: Tensor, bias: Tensor, groups: int, eps: float) -> _Call:
    """The statistics are the mean and variance of each sample's groups."""
    n = _grouped_channels(input, groups)
    return _describe(None, input, (weight, bias), ((n, 1), (n, 4)))


@kernel(cpu=_on_cpu("standardize:group_norm_gradients"))
def group_norm_gradients(
    g: Tensor,
    statistics: Sequence[Tensor],
    input: Tensor,
    weight: Tensor,
    bias: Tensor,
    groups: int,
    eps: float,
) -> _Call:
    n, each = _grouped_channels(input, groups), (*input.shape[:1], groups)
    return _describe(g, input, (weight, bias, *statistics), ((n, 1), (n, 4), (*each, 4), each))


@kernel(cpu=_on_cpu("whiten:whiten"))
def whiten(input: Tensor, weight: Tensor, bias: Tensor, eps: float, jitter: float) -> _Call:
    """The statistics are each channel's mean and covariance.

    ``eps``, and ``jitter`` times its trace, are added to a covariance's diagonal.
    """
    n = _channels(input)
    return _describe(None, input, (weight, bias), ((n, 4, 4), (n, 4)))


@kernel(cpu=_on_cpu("whiten:whiten_gradients"))
def whiten_gradients(
    g: Tensor,
    statistics: Sequence[Tensor],
    input: Tensor,
    weight: Tensor,
    bias: Tensor,
    eps: float,
    jitter: float,
) -> _Call:
    n = _channels(input)
    return _describe(g, input, (weight, bias, *statistics), ((n, 4, 4), (n, 4), (n, 4), (n, 4, 4)))


def _affine_shapes(input: Tensor, gain: Tensor) -> _Shapes:
    n = _channels(input)
    return (n, 4), (n, 4, 4) if gain.ndim == 3 else (n, 1), (n, 4)


@kernel(cpu=_on_cpu("affine:map_channels"))
def map_channels(input: Tensor, centre: Tensor, gain: Tensor, bias: Tensor) -> _Call:
    """gain (input - centre) + bias, for a real number or a 4×4 matrix as each channel's gain."""
    return _describe(None, input, (centre, gain, bias), _affine_shapes(input, gain))


@kernel(cpu=_on_cpu("affine:map_channels_gradients"))
def map_channels_gradients(
    g: Tensor, _: Sequence[Tensor], input: Tensor, centre: Tensor, gain: Tensor, bias: Tensor
) -> _Call:
    return _describe(g, input, (centre, gain, bias), _affine_shapes(input, gain))
