"""The kernels of max pooling by modulus. ``windows`` are the options of ``find_maxima``."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._kernels.gate import WITH_BFLOAT16, Backend, Operands, is_quaternion, kernel
from qtorch._kernels.windows import plan_windows

_FEWEST = 2**9


@kernel(cpu=Backend("cpu.max_pool:pool", _FEWEST, dtypes=WITH_BFLOAT16))
def max_pool(input: Tensor, *windows: Any) -> Operands[tuple[Tensor, Tensor]]:
    """The pooled map, stored channels-last, and its places as ``(batch, *spatial, channels)``."""
    fit = _output_sizes(input, windows) is not None
    return Operands(input.numel() // 4, fit, (input,))


@kernel(cpu=Backend("cpu.max_pool:gradients", _FEWEST, dtypes=WITH_BFLOAT16))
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
        and places.is_cpu
    )
    return Operands(input.numel() // 4, fit, (g, input))


def _output_sizes(input: Tensor, windows: Sequence[Any]) -> tuple[int, ...] | None:
    if not (is_quaternion(input) and input.is_cpu and input.ndim == len(windows[1]) + 3):
        return None
    plan = plan_windows(input, windows)
    return None if plan is None else plan.output_sizes
