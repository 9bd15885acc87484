"""Pooling and resampling. After the input, each takes the arguments of its twin in torch."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as real

from qtorch._core.checks import check_quaternion
from qtorch._kernels.plans import Plans
from qtorch._ops.average_pool import average_pool, spoils_gradient
from qtorch._ops.fused import Planned
from qtorch._ops.max_pool import max_pool as pool_by_modulus
from qtorch.nn.functional._geometry import Size
from qtorch.nn.functional._layout import check_map, componentwise


def max_pool1d(
    input: Tensor,
    kernel_size: Size,
    stride: Size | None = None,
    padding: Size = 0,
    dilation: Size = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Any:
    """Max pooling of sequences by modulus: the twin of :func:`torch.nn.functional.max_pool1d`.

    Each window of each channel gives its whole quaternion of largest modulus |q|.

    Args:
        input: the sequences.
        kernel_size, stride, padding, dilation, ceil_mode, return_indices: as in :func:`max_pool2d`.

    Shape:
        - input: ``(batch, channels, L, 4)``, or without the batch
        - output: ``(batch, channels, L_out, 4)``, with torch's output sizes
        - indices: the output's shape without its 4

    Example:
        >>> x = torch.tensor([[[1.0, 1, 1, 1], [0, -3, 0, 0]]])  # of moduli 2 and 3
        >>> qtorch.nn.functional.max_pool1d(x, 2)
        tensor([[[ 0., -3.,  0.,  0.]]])
    """
    return _max_pool(1, input, kernel_size, stride, padding, dilation, ceil_mode, return_indices)


def max_pool2d(
    input: Tensor,
    kernel_size: Size,
    stride: Size | None = None,
    padding: Size = 0,
    dilation: Size = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Any:
    """Max pooling of images by modulus: the twin of :func:`torch.nn.functional.max_pool2d`.

    Quaternions have no order, so each window of each channel gives its whole quaternion of largest
    modulus |q|. Pooling each component alone would instead mix parts of different pixels.

    Args:
        input: the images.
        kernel_size: the window's size. Like the next three, it is one integer, or one for each
            spatial dimension.
        stride: the step between windows, by default ``kernel_size``.
        padding: how far windows may reach beyond each edge. Padding is never chosen.
        dilation: the step between the elements of a window.
        ceil_mode: whether to round the output's size up, which keeps a last, partial window.
        return_indices: whether to return ``(output, indices)``. Each index is the position of a
            chosen quaternion in its channel, with the spatial dimensions flattened.

    Shape:
        - input: ``(batch, channels, H, W, 4)``, or without the batch
        - output: ``(batch, channels, H_out, W_out, 4)``, with torch's output sizes
        - indices: the output's shape without its 4

    Example:
        >>> x = torch.ones(1, 2, 2, 4)
        >>> x[0, 1, 0] = torch.tensor([0.0, -3, 0, 0])
        >>> qtorch.nn.functional.max_pool2d(x, 2, return_indices=True)
        (tensor([[[[ 0., -3.,  0.,  0.]]]]), tensor([[[2]]]))
    """
    return _max_pool(2, input, kernel_size, stride, padding, dilation, ceil_mode, return_indices)


def max_pool3d(
    input: Tensor,
    kernel_size: Size,
    stride: Size | None = None,
    padding: Size = 0,
    dilation: Size = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Any:
    """Max pooling of volumes by modulus: the twin of :func:`torch.nn.functional.max_pool3d`.

    Each box-shaped window of each channel gives its whole quaternion of largest modulus |q|.

    Args:
        input: the volumes.
        kernel_size, stride, padding, dilation, ceil_mode, return_indices: as in :func:`max_pool2d`.

    Shape:
        - input: ``(batch, channels, D, H, W, 4)``, or without the batch
        - output: ``(batch, channels, D_out, H_out, W_out, 4)``, with torch's output sizes
        - indices: the output's shape without its 4

    Example:
        >>> x = torch.ones(1, 2, 2, 2, 4)
        >>> x[0, 1, 0, 1] = torch.tensor([0.0, -3, 0, 0])
        >>> qtorch.nn.functional.max_pool3d(x, 2).flatten()
        tensor([ 0., -3.,  0.,  0.])
    """
    return _max_pool(3, input, kernel_size, stride, padding, dilation, ceil_mode, return_indices)


def adaptive_max_pool1d(input: Tensor, output_size: Any, return_indices: bool = False) -> Any:
    """Max pooling of sequences by modulus, to a given size.

    It is the twin of :func:`torch.nn.functional.adaptive_max_pool1d`.
    Each sequence is covered by ``output_size`` windows of about equal length, and each
    gives its whole quaternion of largest modulus |q|.

    Args:
        input: the sequences.
        output_size: the output's length.
        return_indices: whether to return ``(output, indices)``, as in :func:`max_pool2d`.

    Shape:
        - input: ``(batch, channels, L, 4)``, or without the batch
        - output: ``(batch, channels, L_out, 4)``, whose sizes are ``output_size``
        - indices: the output's shape without its 4

    Example:
        >>> x = torch.tensor([[[1.0, 0, 0, 0], [0, -2, 0, 0], [0, 0, 4, 0], [0, 0, 0, 3]]])
        >>> qtorch.nn.functional.adaptive_max_pool1d(x, 2)
        tensor([[[ 0., -2.,  0.,  0.],
                 [ 0.,  0.,  4.,  0.]]])
    """
    return _adaptive_max_pool(1, input, output_size, return_indices)


def adaptive_max_pool2d(input: Tensor, output_size: Any, return_indices: bool = False) -> Any:
    """Max pooling of images by modulus, to a given size.

    It is the twin of :func:`torch.nn.functional.adaptive_max_pool2d`.
    Each image is covered by a grid of ``output_size`` windows of about equal size, and each
    gives its whole quaternion of largest modulus |q|.

    Args:
        input: the images.
        output_size: the output's height and width, or one integer for both. None in
            place of one keeps the input's size.
        return_indices: whether to return ``(output, indices)``, as in :func:`max_pool2d`.

    Shape:
        - input: ``(batch, channels, H, W, 4)``, or without the batch
        - output: ``(batch, channels, H_out, W_out, 4)``, whose sizes are ``output_size``
        - indices: the output's shape without its 4

    Example:
        A size of 1 finds the largest quaternion of the whole image, here at 1 · 5 + 2:

        >>> x = torch.ones(1, 3, 5, 4)
        >>> x[0, 1, 2] = torch.tensor([0.0, -3, 0, 0])
        >>> qtorch.nn.functional.adaptive_max_pool2d(x, 1, return_indices=True)
        (tensor([[[[ 0., -3.,  0.,  0.]]]]), tensor([[[7]]]))
    """
    return _adaptive_max_pool(2, input, output_size, return_indices)


def adaptive_max_pool3d(input: Tensor, output_size: Any, return_indices: bool = False) -> Any:
    """Max pooling of volumes by modulus, to a given size.

    It is the twin of :func:`torch.nn.functional.adaptive_max_pool3d`.
    Each volume is covered by a grid of ``output_size`` boxes of about equal size, and each
    gives its whole quaternion of largest modulus |q|.

    Args:
        input: the volumes.
        output_size: the output's depth, height and width, or one integer for all. None in
            place of one keeps the input's size.
        return_indices: whether to return ``(output, indices)``, as in :func:`max_pool2d`.

    Shape:
        - input: ``(batch, channels, D, H, W, 4)``, or without the batch
        - output: ``(batch, channels, D_out, H_out, W_out, 4)``, whose sizes are ``output_size``
        - indices: the output's shape without its 4

    Example:
        >>> x = torch.randn(2, 3, 5, 6, 7, 4)
        >>> qtorch.nn.functional.adaptive_max_pool3d(x, (None, 2, 1)).shape
        torch.Size([2, 3, 5, 2, 1, 4])
    """
    return _adaptive_max_pool(3, input, output_size, return_indices)


def avg_pool1d(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Average pooling of sequences: the twin of :func:`torch.nn.functional.avg_pool1d`.

    Each window of each channel gives the mean of its quaternions, component by component.

    Args:
        input: the sequences.
        args, kwargs: torch's ``kernel_size``, and optionally its ``stride``, ``padding``,
            ``ceil_mode`` and ``count_include_pad``.

    Shape:
        - input: ``(batch, channels, L, 4)``, or without the batch
        - output: ``(batch, channels, L_out, 4)``, with torch's output sizes

    Example:
        >>> x = torch.tensor([[[2.0, 0, 0, 0], [0, 4, 0, 6]]])
        >>> qtorch.nn.functional.avg_pool1d(x, 2)
        tensor([[[1., 2., 0., 3.]]])
    """
    return _average(real.avg_pool1d, input, 1, args, kwargs)


def avg_pool2d(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Average pooling of images: the twin of :func:`torch.nn.functional.avg_pool2d`.

    Each window of each channel gives the mean of its quaternions, component by component.

    Args:
        input: the images.
        args, kwargs: torch's ``kernel_size``, and optionally its ``stride``, ``padding``,
            ``ceil_mode``, ``count_include_pad`` and ``divisor_override``.

    Shape:
        - input: ``(batch, channels, H, W, 4)``, or without the batch
        - output: ``(batch, channels, H_out, W_out, 4)``, with torch's output sizes

    Example:
        >>> x = torch.eye(4).view(1, 2, 2, 4)  # the pixels 1, i, j and k
        >>> qtorch.nn.functional.avg_pool2d(x, 2)
        tensor([[[[0.2500, 0.2500, 0.2500, 0.2500]]]])
    """
    return _average(real.avg_pool2d, input, 2, args, kwargs)


def avg_pool3d(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Average pooling of volumes: the twin of :func:`torch.nn.functional.avg_pool3d`.

    Each window of each channel gives the mean of its quaternions, component by component.

    Args:
        input: the volumes.
        args, kwargs: torch's ``kernel_size``, and optionally its ``stride``, ``padding``,
            ``ceil_mode``, ``count_include_pad`` and ``divisor_override``.

    Shape:
        - input: ``(batch, channels, D, H, W, 4)``, or without the batch
        - output: ``(batch, channels, D_out, H_out, W_out, 4)``, with torch's output sizes

    Example:
        >>> x = torch.zeros(1, 2, 2, 2, 4)
        >>> x[0, 0, 0, 0] = torch.tensor([8.0, 16, 24, 32])
        >>> qtorch.nn.functional.avg_pool3d(x, 2).flatten()
        tensor([1., 2., 3., 4.])
    """
    return _average(real.avg_pool3d, input, 3, args, kwargs)


def adaptive_avg_pool1d(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Average pooling of sequences, to a given size.

    It is the twin of :func:`torch.nn.functional.adaptive_avg_pool1d`.
    Each sequence is covered by ``output_size`` windows of about equal length, and each
    gives the mean of its quaternions.

    Args:
        input: the sequences.
        args, kwargs: torch's ``output_size``, by position or by name.

    Shape:
        - input: ``(batch, channels, L, 4)``, or without the batch
        - output: ``(batch, channels, L_out, 4)``, whose sizes are ``output_size``

    Example:
        >>> x = torch.eye(4)[None]  # the sequence 1, i, j, k
        >>> qtorch.nn.functional.adaptive_avg_pool1d(x, 2)
        tensor([[[0.5000, 0.5000, 0.0000, 0.0000],
                 [0.0000, 0.0000, 0.5000, 0.5000]]])
    """
    return componentwise(lambda t: real.adaptive_avg_pool1d(t, *args, **kwargs), input, 1)


def adaptive_avg_pool2d(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Average pooling of images, to a given size.

    It is the twin of :func:`torch.nn.functional.adaptive_avg_pool2d`.
    Each image is covered by a grid of ``output_size`` windows of about equal size, and each
    gives the mean of its quaternions.

    Args:
        input: the images.
        args, kwargs: torch's ``output_size``, by position or by name.

    Shape:
        - input: ``(batch, channels, H, W, 4)``, or without the batch
        - output: ``(batch, channels, H_out, W_out, 4)``, whose sizes are ``output_size``

    Example:
        A size of 1 gives the mean of each channel:

        >>> x = torch.randn(2, 3, 5, 7, 4)
        >>> y = qtorch.nn.functional.adaptive_avg_pool2d(x, 1)
        >>> torch.allclose(y, x.mean((2, 3), keepdim=True), atol=1e-6)
        True
    """
    return componentwise(lambda t: real.adaptive_avg_pool2d(t, *args, **kwargs), input, 2)


def adaptive_avg_pool3d(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Average pooling of volumes, to a given size.

    It is the twin of :func:`torch.nn.functional.adaptive_avg_pool3d`.
    Each volume is covered by a grid of ``output_size`` boxes of about equal size, and each
    gives the mean of its quaternions.

    Args:
        input: the volumes.
        args, kwargs: torch's ``output_size``, by position or by name.

    Shape:
        - input: ``(batch, channels, D, H, W, 4)``, or without the batch
        - output: ``(batch, channels, D_out, H_out, W_out, 4)``, whose sizes are ``output_size``

    Example:
        >>> x = torch.randn(2, 3, 5, 6, 7, 4)
        >>> y = qtorch.nn.functional.adaptive_avg_pool3d(x, (5, 1, 1))  # the mean of each slice
        >>> torch.allclose(y, x.mean((3, 4), keepdim=True), atol=1e-6)
        True
    """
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


def _max_pool(
    spatial: int,
    input: Tensor,
    kernel_size: Size,
    stride: Size | None,
    padding: Size,
    dilation: Size,
    ceil_mode: bool,
    return_indices: bool,
) -> Any:
    # As one tuple they are quicker to look up. 2.0 equals 2, so the size's type goes with them.
    options = spatial, kernel_size, stride, padding, dilation, ceil_mode, type(kernel_size)
    if not return_indices and (planned := _PLANS.find(input, options)) is not None:
        return planned(input)[0]
    return _pick_largest(input, spatial, return_indices, *_windows(*options[:-1]))


def _windows(spatial: int, size: Any, stride: Any, *others: Any) -> tuple[Any, ...]:
    (padding, dilation, ceil_mode), sizes = others, _as_sizes(size, spatial)
    steps = sizes if stride is None else _as_sizes(stride, spatial) or sizes
    return False, sizes, steps, _as_sizes(padding, spatial), _as_sizes(dilation, spatial), ceil_mode


def _plan(input: Tensor, options: Any) -> Planned | None:
    batched = check_map(input, options[0])
    return pool_by_modulus.plan(input, *_windows(*options[:-1])) if batched else None


_PLANS = Plans(_plan)


def _adaptive_max_pool(spatial: int, input: Tensor, output_size: Any, return_indices: bool) -> Any:
    check_map(input, spatial)
    counts = _as_sizes(output_size, spatial)
    sizes = tuple(
        input.shape[dim] if count is None else count
        for dim, count in enumerate(counts, -1 - len(counts))
    )
    return _pick_largest(input, spatial, return_indices, True, sizes, (1,), (0,), (1,), False)


def _pick_largest(input: Tensor, spatial: int, return_indices: bool, *windows: Any) -> Any:
    """``windows`` are: adaptive or not, sizes, stride, padding, dilation and ``ceil_mode``."""
    batched = check_map(input, spatial)
    output, places = pool_by_modulus(input if batched else input.unsqueeze(0), *windows)
    if not return_indices:
        return output if batched else output.squeeze(0)
    indices = places.movedim(-1, 1)
    if input.is_contiguous():  # as in torch, the indices follow the input's memory layout
        indices = indices.contiguous()
    return (output, indices) if batched else (output.squeeze(0), indices.squeeze(0))


def _as_sizes(size: Any, spatial: int) -> tuple[Any, ...]:
    """One size for each spatial dimension, unchecked: torch's pooling refuses bad ones."""
    sizes = tuple(size) if isinstance(size, (tuple, list)) else (size,)
    return sizes * spatial if len(sizes) == 1 else sizes
