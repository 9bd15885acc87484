"""Max pooling by modulus, of a batch of feature maps."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._core.dispatch import all_static
from qtorch._core.numerics import length
from qtorch._kernels.gate import Operands, is_quaternion, kernel, numba, triton
from qtorch._kernels.tiles import trial_sizes
from qtorch._kernels.windows import find_maxima, plan_windows
from qtorch._ops.feature_maps import channels_last
from qtorch._ops.fused import FusedOp, Results
from qtorch._ops.samples import Call, variable


def _by_torch(input: Tensor, *windows: Any) -> Results:
    moduli = length(input.detach().movedim(1, -2), marked=False).squeeze(-1).movedim(-1, 1)
    if moduli.is_cuda and moduli.dtype == torch.float64:
        # CUDA's channels-last kernel misaligns doubles at some odd sizes, which ends the process.
        moduli = moduli.clone(memory_format=torch.contiguous_format)
    places = find_maxima(moduli, *windows).movedim(1, -1)
    _check_occupied(input.shape[2:-1], places.shape[1:-1], *windows[2:5])
    return _picked(places, input), places


def _check_occupied(
    sizes: Sequence[int],
    counts: Sequence[int],
    strides: Sequence[int],
    paddings: Sequence[int],
    dilations: Sequence[int],
) -> None:
    """A dilated window can step over the whole input, and then has no quaternion to give."""
    if not (any(paddings) and max(dilations) > 1 and all_static(*sizes)):
        return
    sides = zip(sizes, counts, strides, paddings, dilations, strict=True)
    for size, count, stride, padding, dilation in sides:
        if any(start % dilation >= size for start in range(-padding, 0, stride)[:count]):
            raise ValueError(
                f"a window holds only padding: dilation {dilation} steps over a side of {size}"
            )


def _picked(places: Tensor, input: Tensor) -> Tensor:
    stored = input.movedim(1, -2)
    picks = places.flatten(1, -2).unsqueeze(-1).expand(-1, -1, -1, 4)
    return stored.flatten(1, -3).gather(1, picks).view(*places.shape, 4).movedim(-2, 1)


@kernel("max_pool", cpu=numba("max_pool:pool"), cuda=triton("max_pool:pool"))
def _forward(input: Tensor, *windows: Any) -> Operands[tuple[Tensor, Tensor]]:
    """The pooled map, channels-last, and the maxima's places as ``(batch, *spatial, channels)``."""
    sizes = _output_sizes(input, windows)
    return Operands(_work(input, sizes), sizes is not None, (input,))


@kernel("max_pool_gradients", cpu=numba("max_pool:gradients"), cuda=triton("max_pool:gradients"))
def _gradients(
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


#: From the input and the options of ``find_maxima`` to the output and the maxima's places.
max_pool = FusedOp(
    operands=1,
    plain=_by_torch,
    forward=_forward,
    gradients=_gradients,
    as_chosen=_picked,
    schema="Tensor input, bool adaptive, SymInt[] sizes, SymInt[] stride, SymInt[] padding, "
    "SymInt[] dilation, bool ceil_mode",
    stored=channels_last,
    fewest_compiled=2**13,
)


def _trial(input: Tensor, adaptive: bool, *_: Any) -> Iterator[Call]:
    rows, width = trial_sizes(input.shape[1])
    maps = variable(-(-rows // 120), width, 4, 5, 6, 4, like=input)
    if adaptive:
        yield maps, True, (3, 4, 4), (1,), (0,), (1,), False
    else:
        yield maps, False, (2, 3, 2), (1, 2, 1), (0, 1, 0), (1, 1, 2), False


max_pool.declare_sample(
    "max pooling",
    (variable(2, 18, 16, 16, 4), False, (3, 3), (2, 2), (1, 1), (1, 1), False),
    (variable(2, 3, 16, 16, 4), True, (3, 3), (1,), (0,), (1,), False),
    trial=_trial,
)
