"""Pooling and resampling. After the input, each takes the arguments of its twin in torch."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as real

from qtorch._core.checks import check_quaternion
from qtorch._ops.average_pool import average_pool, spoils_gradient
from qtorch.nn._docs import shared_doc
from qtorch.nn.functional._geometry import Size
from qtorch.nn.functional._layout import componentwise
from qtorch.nn.functional._max_pool_plan import adaptive_max_pool, max_pool

_max_doc = shared_doc("""
Max pooling of {map}s by modulus: the twin of {twin}.

Quaternions have no order, so each window gives its whole quaternion of largest modulus.

Args:
    input: the {map}s.
    kernel_size: the window's size. Like the next three, it is one integer, or one for each spatial
        dimension.
    stride: the step between windows, by default ``kernel_size``.
    padding: how far windows may reach beyond each edge. Padding is never chosen.
    dilation: the step between the elements of a window.
    ceil_mode: whether to round the output's size up, which keeps a last, partial window.
    return_indices: whether to return ``(output, indices)``. Each index is the position of a chosen
        quaternion in its channel, with the spatial dimensions flattened.

Shape:
    - input: ``(batch, channels, {sizes}, 4)``, or without the batch
    - output: ``(batch, channels, {out_sizes}, 4)``, sized as in torch
    - indices: the output's shape without its 4

Example:
    >>> x = torch.tensor([[1.0, 1, 1, 1], [0, -3, 0, 0], [1, 0, 0, 0]]).view(1, {row}, 4)
    >>> y, indices = qtorch.nn.functional.{name}(x, ({row},), return_indices=True)
    >>> y.flatten(), indices.item()
    (tensor([ 0., -3.,  0.,  0.]), 1)
""")


@_max_doc
def max_pool1d(
    input: Tensor,
    kernel_size: Size,
    stride: Size | None = None,
    padding: Size = 0,
    dilation: Size = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Any:
    return max_pool(1, input, kernel_size, stride, padding, dilation, ceil_mode, return_indices)


@_max_doc
def max_pool2d(
    input: Tensor,
    kernel_size: Size,
    stride: Size | None = None,
    padding: Size = 0,
    dilation: Size = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Any:
    return max_pool(2, input, kernel_size, stride, padding, dilation, ceil_mode, return_indices)


@_max_doc
def max_pool3d(
    input: Tensor,
    kernel_size: Size,
    stride: Size | None = None,
    padding: Size = 0,
    dilation: Size = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Any:
    return max_pool(3, input, kernel_size, stride, padding, dilation, ceil_mode, return_indices)


_adaptive_max_doc = shared_doc("""
Max pooling of {map}s to a set size: the twin of {twin}.

Each of ``output_size`` windows, of about equal size, gives its whole quaternion of largest modulus.

Args:
    input: the {map}s.
    output_size: the output's {axes}, or one integer for all. None keeps a size.
    return_indices: whether to return ``(output, indices)``, as in :func:`max_pool{d}`.

Shape:
    - input: ``(batch, channels, {sizes}, 4)``, or without the batch
    - output: ``(batch, channels, {out_sizes}, 4)``, as ``output_size`` says
    - indices: the output's shape without its 4

Example:
    >>> x = torch.tensor([[1.0, 1, 1, 1], [0, -3, 0, 0], [1, 0, 0, 0]]).view(1, {row}, 4)
    >>> qtorch.nn.functional.{name}(x, 1).flatten()
    tensor([ 0., -3.,  0.,  0.])
""")


@_adaptive_max_doc
def adaptive_max_pool1d(input: Tensor, output_size: Any, return_indices: bool = False) -> Any:
    return adaptive_max_pool(1, input, output_size, return_indices)


@_adaptive_max_doc
def adaptive_max_pool2d(input: Tensor, output_size: Any, return_indices: bool = False) -> Any:
    return adaptive_max_pool(2, input, output_size, return_indices)


@_adaptive_max_doc
def adaptive_max_pool3d(input: Tensor, output_size: Any, return_indices: bool = False) -> Any:
    return adaptive_max_pool(3, input, output_size, return_indices)


_average_doc = shared_doc("""
Average pooling of {map}s: the twin of {twin}.

Each window of each channel gives the mean of its quaternions, component by component.

Args:
    input: the {map}s.
    args, kwargs: torch's ``kernel_size`` and its optional arguments, such as ``stride``.

Shape:
    - input: ``(batch, channels, {sizes}, 4)``, or without the batch
    - output: ``(batch, channels, {out_sizes}, 4)``, sized as in torch

Example:
    >>> x = torch.randn(1, {twos}, 4)
    >>> torch.allclose(qtorch.nn.functional.{name}(x, 2), x.view(-1, 4).mean(0), atol=1e-6)
    True
""")


@_average_doc
def avg_pool1d(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return _average(real.avg_pool1d, input, 1, args, kwargs)


@_average_doc
def avg_pool2d(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return _average(real.avg_pool2d, input, 2, args, kwargs)


@_average_doc
def avg_pool3d(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return _average(real.avg_pool3d, input, 3, args, kwargs)


_adaptive_average_doc = shared_doc("""
Average pooling of {map}s to a set size: the twin of {twin}.

Each of ``output_size`` windows, of about equal size, gives the mean of its quaternions.

Args:
    input: the {map}s.
    args, kwargs: torch's ``output_size``, by position or by name.

Shape:
    - input: ``(batch, channels, {sizes}, 4)``, or without the batch
    - output: ``(batch, channels, {out_sizes}, 4)``, as ``output_size`` says

Example:
    >>> x = torch.tensor([[3.0, 0, 0, 0], [0, 6, 0, 0], [0, 0, 9, 0]]).view(1, {row}, 4)
    >>> qtorch.nn.functional.{name}(x, 1).flatten()
    tensor([1., 2., 3., 0.])
""")


@_adaptive_average_doc
def adaptive_avg_pool1d(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return componentwise(lambda t: real.adaptive_avg_pool1d(t, *args, **kwargs), input, 1)


@_adaptive_average_doc
def adaptive_avg_pool2d(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return componentwise(lambda t: real.adaptive_avg_pool2d(t, *args, **kwargs), input, 2)


@_adaptive_average_doc
def adaptive_avg_pool3d(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return componentwise(lambda t: real.adaptive_avg_pool3d(t, *args, **kwargs), input, 3)


def interpolate(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Resize sequences, images or volumes: the twin of :func:`torch.nn.functional.interpolate`.

    Each of the four components is resampled alone, with the same real coefficients. A blend of unit
    quaternions is therefore shorter than 1: to interpolate rotations, use :func:`qtorch.slerp`.

    Args:
        input: the feature maps, with one to three spatial dimensions.
        args, kwargs: torch's ``size`` or ``scale_factor``, ``mode``, ``align_corners``,
            ``recompute_scale_factor`` and ``antialias``. Sizes leave out the trailing 4.

    Shape:
        - input: ``(batch, channels, *spatial, 4)``
        - output: ``(batch, channels, *new_spatial, 4)``

    Example:
        >>> x = torch.tensor([[[[2.0, 0, 0, 0], [0, 2, 0, 0]]]])
        >>> qtorch.nn.functional.interpolate(x, size=3, mode="linear", align_corners=True)
        tensor([[[[2., 0., 0., 0.],
                  [1., 1., 0., 0.],
                  [0., 2., 0., 0.]]]])
    """
    check_quaternion("input", input)
    spatial = min(max(input.ndim - 3, 1), 3)
    return componentwise(lambda t: real.interpolate(t, *args, **kwargs), input, spatial)


def _average(pool: Any, input: Tensor, spatial: int, args: Any, kwargs: Any) -> Tensor:
    if (output := average_pool(input, spatial, args, kwargs)) is not None:
        return output
    if not spoils_gradient(input, spatial, args, kwargs):
        return componentwise(lambda t: pool(t, *args, **kwargs), input, spatial)

    def channels_first(maps: Tensor) -> Tensor:
        pooled = pool(maps.clone(memory_format=torch.contiguous_format), *args, **kwargs)
        return pooled.movedim(1, -1).contiguous().movedim(-1, 1)

    return componentwise(channels_first, input, spatial)
