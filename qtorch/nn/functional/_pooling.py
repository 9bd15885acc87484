"""Pooling and resampling. After the input, each takes the arguments of its twin in torch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as real

from qtorch._core.checks import check_quaternion
from qtorch._core.numerics import length
from qtorch.nn.functional._geometry import Size
from qtorch.nn.functional._layout import check_map, componentwise, named


def _largest(
    pool: Callable[[Tensor], Any], input: Tensor, spatial: int, return_indices: bool
) -> Any:
    """The whole quaternions at the places where ``pool`` finds the largest modulus."""
    batched = check_map(input, spatial)
    stored = (input if batched else input.unsqueeze(0)).movedim(1, -2)
    moduli = length(stored.detach()).squeeze(-1).movedim(-1, 1)
    if moduli.is_cuda and moduli.dtype == torch.float64:
        # CUDA's channels-last kernel misaligns doubles at some odd sizes, which ends the process.
        moduli = moduli.clone(memory_format=torch.contiguous_format)
    indices = pool(moduli)[1]
    places = indices.movedim(1, -1)
    picks = places.flatten(1, -2).unsqueeze(-1).expand(-1, -1, -1, 4)
    output = stored.flatten(1, -3).gather(1, picks).view(*places.shape, 4).movedim(-2, 1)
    if not batched:
        output, indices = output.squeeze(0), indices.squeeze(0)
    return (output, indices) if return_indices else output


def _max_pool(spatial: int) -> Callable[..., Any]:
    pool = getattr(real, f"max_pool{spatial}d")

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
        options = (kernel_size, stride, padding, dilation, ceil_mode)
        return _largest(
            lambda moduli: pool(moduli, *options, return_indices=True),
            input,
            spatial,
            return_indices,
        )

    return named(max_pool, f"max_pool{spatial}d")


def _adaptive_max_pool(spatial: int) -> Callable[..., Any]:
    pool = getattr(real, f"adaptive_max_pool{spatial}d")

    def adaptive_max_pool(input: Tensor, output_size: Any, return_indices: bool = False) -> Any:
        """The quaternion of largest modulus in each of ``output_size`` windows."""
        return _largest(
            lambda moduli: pool(moduli, output_size, return_indices=True),
            input,
            spatial,
            return_indices,
        )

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
