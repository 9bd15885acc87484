"""Moving a norm's running statistics."""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

from collections.abc import Callable
from typing import Any, Literal

import triton
import triton.language as tl
from torch import Tensor

from qtorch._kernels.cuda.launch import prepare
from qtorch._kernels.cuda.layouts import reading
from qtorch._kernels.cuda.quaternions import widened

_BLOCK = 512


def track(
    kept_mean: Tensor,
    kept_variance: Tensor,
    mean: Tensor,
    variance: Tensor,
    count: int,
    momentum: float,
) -> Callable[..., Literal[True]]:
    sizes = mean.numel(), variance.numel()
    operands = kept_mean, kept_variance, mean, variance, 0.0, 0.0
    launch = prepare(_track, -(-max(sizes) // _BLOCK), operands, *sizes, BLOCK=_BLOCK)

    def run(*arguments: Any) -> Literal[True]:
        *tensors, count, momentum = arguments
        launch(*tensors, count / (count - 1), float(momentum))
        return True

    return reading(run, (None, None), (None, None), (mean, None), (variance, None))


@triton.jit
def _move(kept, seen, at, size, factor, momentum):
    """As ``lerp_``, it is exact at both ends."""
    old, new = widened(tl.load(kept + at, at < size, 0.0)), tl.load(seen + at, at < size, 0.0)
    new, share = widened(new) * tl.full((), factor, old.dtype), tl.full((), momentum, old.dtype)
    change = new - old
    moved = tl.where(share < 0.5, old + share * change, new - (1 - share) * change)
    tl.debug_barrier()  # every thread has read what is now overwritten
    tl.store(kept + at, moved, at < size)


@triton.jit
def _track(
    kept_mean, kept_variance, mean, variance, unbiasing: tl.float64, momentum: tl.float64,
    means, variances, BLOCK: tl.constexpr,
):  # fmt: skip
    at = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    _move(kept_mean, mean, at, means, 1.0, momentum)
    _move(kept_variance, variance, at, variances, unbiasing, momentum)
