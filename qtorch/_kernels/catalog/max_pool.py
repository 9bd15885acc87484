"""The kernels of max pooling by modulus. ``windows`` are the options of ``find_maxima``."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._kernels.gate import WITH_BFLOAT16, Backend, Operands, is_quaternion, kernel, triton
from qtorch._kernels.windows import plan_windows

_FEWEST = 2**9


@kernel(
    cpu=Backend("cpu.max_pool:pool", _FEWEST, dtypes=WITH_BFLOAT16),
    cuda=triton("max_pool:pool", "max pooling"),
)
def max_pool(input: Tensor, *windows: Any) -> Operands[tuple[Tensor, Tensor]]:
    """The pooled map, channels-last, and the maxima's places as ``(batch, *spatial, channels)``."""
    sizes = _output_sizes(input, windows)
    return Operands(_work(input, sizes), sizes is not None, (input,))


@kernel(
    cpu=Backend("cpu.max_pool:gradients", _FEWEST, dtypes=WITH_BFLOAT16),
    cuda=triton("max_pool:gradients", "max pooling"),
)
def max_pool_gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, *windows: Any
) -> Operands[tuple[Tensor]]:
    """The input's gradient, stored channels-last, from the places."""
    (places,), sizes, shape = statistics, _output_sizes(input, windows), input.shape
    fit = (
        sizes is not None
        and g.shape == (shape[0], shape[1], *sizes, 4)
        and places.shape == (shape[0], *sizes, shape[1])
        and places.dtype == torch.int64
        and places.device == input.device
    )
    return Operands(_work(input, sizes), fit, (g, input))


def _output_sizes(input: Tensor, windows: Sequence[Any]) -> tuple[int, ...] | None:
    if not (is_quaternion(input) and input.ndim == len(windows[1]) + 3):
        return None
    plan = plan_windows(input, windows)
    return None if plan is None else plan.output_sizes


def _work(input: Tensor, sizes: Sequence[int] | None) -> int:
    """Padding and adaptive windows can give more outputs than there are inputs."""
    return max(input.numel() // 4, math.prod((*input.shape[:2], *(sizes or ()))))
