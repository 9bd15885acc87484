"""Feature maps ``(batch, channels, *spatial, 4)`` in the channels-last order that kernels use."""

from collections.abc import Sequence

import torch
from torch import Tensor


def channels_last(ndim: int) -> tuple[int, ...]:
    """A map's dimensions from the outermost in memory to the innermost."""
    return 0, *range(2, ndim - 1), 1, ndim - 1


def stored(feature_map: Tensor) -> Tensor:
    """The map as a contiguous ``(batch, *spatial, channels, 4)``, copied only if it must be."""
    return feature_map.movedim(1, -2).contiguous()


def new_map(like: Tensor, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
    """An empty channels-last map. It is not a view, so in-place ops on it stay cheap."""
    order = channels_last(len(shape))
    return torch.empty_permuted(shape, order, dtype=dtype or like.dtype, device=like.device)


def output_extent(
    input: Sequence[int], weight: Sequence[int], padding: Sequence[int], dilation: Sequence[int]
) -> list[int]:
    """A convolution's spatial sizes, from its operands' shapes."""
    axes = zip(input[2:-1], weight[2:-1], padding, dilation, strict=True)
    return [size + 2 * margin - gap * (taps - 1) for size, taps, margin, gap in axes]
