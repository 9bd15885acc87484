"""Max pooling by modulus, of a batch of feature maps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qtorch._core.dispatch import all_static
from qtorch._core.numerics import length
from qtorch._kernels.catalog import max_pool as kernels
from qtorch._kernels.tiles import trial_sizes
from qtorch._kernels.trust import Draw, trial
from qtorch._kernels.windows import find_maxima
from qtorch._ops.feature_maps import channels_last
from qtorch._ops.fused import FusedOp, Results, fused_operator


def _by_torch(input: Tensor, *windows: Any) -> Results:
    moduli = length(input.detach().movedim(1, -2)).squeeze(-1).movedim(-1, 1)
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


_EAGER = FusedOp(
    operands=1,
    plain=_by_torch,
    forward=kernels.max_pool,
    gradients=kernels.max_pool_gradients,
    as_chosen=_picked,
)
_SCHEMA = (
    "Tensor input, bool adaptive, SymInt[] sizes, SymInt[] stride, SymInt[] padding, "
    "SymInt[] dilation, bool ceil_mode"
)

#: From the input and the options of ``find_maxima`` to the output and the maxima's places.
max_pool = replace(
    _EAGER,
    operator=fused_operator(_EAGER, "max_pool", _SCHEMA, channels_last),
    fewest_compiled=2**13,
)


@trial("max pooling")
def _trial(draw: Draw, input: Tensor, adaptive: bool, *_: Any) -> Results:
    rows, width = trial_sizes(input.shape[1])
    maps = draw(input, -(-rows // 120), width, 4, 5, 6, 4)
    if adaptive:
        return max_pool(maps, True, (3, 4, 4), (1,), (0,), (1,), False)
    return max_pool(maps, False, (2, 3, 2), (1, 2, 1), (0, 1, 0), (1, 1, 2), False)
