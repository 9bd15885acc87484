"""Pooling and resampling. After the input, each takes the arguments of its twin in torch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as real

from qtorch._core.checks import check_quaternion
from qtorch._ops.max_pool import max_pool as pool_by_modulus
from qtorch.nn.functional._geometry import Size
from qtorch.nn.functional._layout import check_map, componentwise, named


def _largest(input: Tensor, spatial: int, return_indices: bool, *windows: Any) -> Any:
    batched = check_map(input, spatial)
    output, places = pool_by_modulus(input if batched else input.unsqueeze(0), *windows)
    if not return_indices:
        return output if batched else output.squeeze(0)
    indices = places.movedim(-1, 1)
    if input.is_contiguous():  # as torch's indices, they follow the input's layout
        indices = indices.contiguous()
    return (output, indices) if batched else (output.squeeze(0), indices.squeeze(0))


def _each(size: Any, spatial: int) -> tuple[Any, ...]:
    """An option for each dimension. It is left to torch to refuse a bad one."""
    sizes = tuple(size) if isinstance(size, (tuple, list)) else (size,)
    return sizes * spatial if len(sizes) == 1 else sizes


def _max_pool(spatial: int) -> Callable[..., Any]:
    def max_pool(
        input: Tensor,
        kernel_size: Size,
        stride: Size | None = None,
        padding: Size = 0,
        dilation: Size = 1,
        ceil_mode: bool = False,
        return_indices: bool = False,
    ) -> Any:
        """The largest quaternion in each window of ``(batch, channels, *spatial, 4)``."""
        sizes = _each(kernel_size, spatial)
        steps = sizes if stride is None else _each(stride, spatial) or sizes
        options = steps, _each(padding, spatial), _each(dilation, spatial), ceil_mode
        return _largest(input, spatial, return_indices, False, sizes, *options)

    return named(max_pool, f"max_pool{spatial}d")


def _adaptive_max_pool(spatial: int) -> Callable[..., Any]:
    def adaptive_max_pool(input: Tensor, output_size: Any, return_indices: bool = False) -> Any:
        """The quaternion of largest modulus in each of ``output_size`` windows."""
        check_map(input, spatial)
        counts = _each(output_size, spatial)
        sizes = tuple(
            input.shape[dim] if count is None else count
            for dim, count in enumerate(counts, -1 - len(counts))
        )
        return _largest(input, spatial, return_indices, True, sizes, (1,), (0,), (1,), False)

    return named(adaptive_max_pool, f"adaptive_max_pool{spatial}d")


def _averaging(kind: str, spatial: int) -> Callable[..., Tensor]:
    pool = getattr(real, f"{kind}{spatial}d")

    def average(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """The mean of each window of ``(batch, channels, *spatial, 4)``, with torch's arguments."""
        return componentwise(lambda t: pool(t, *args, **kwargs), input, spatial)

    return named(average, f"{kind}{spatial}d")


def interpolate(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Resample each component of ``(batch, channels, *spatial, 4)``, with torch's arguments."""
    check_quaternion("input", input)
    spatial = min(max(input.ndim - 3, 1), 3)
    return componentwise(
        lambda t: torch.nn.functional.interpolate(t, *args, **kwargs), input, spatial
    )


max_pool1d, max_pool2d, max_pool3d = (_max_pool(n) for n in (1, 2, 3))
avg_pool1d, avg_pool2d, avg_pool3d = (_averaging("avg_pool", n) for n in (1, 2, 3))
adaptive_max_pool1d, adaptive_max_pool2d, adaptive_max_pool3d = (
    _adaptive_max_pool(n) for n in (1, 2, 3)
)
adaptive_avg_pool1d, adaptive_avg_pool2d, adaptive_avg_pool3d = (
    _averaging("adaptive_avg_pool", n) for n in (1, 2, 3)
)
