"""A convolution of stride 1 and its gradients, by tiles."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from qtorch._core.eight import PLANES
from qtorch._core.numerics import widen_dtype
from qtorch._core.table import B_TIMES_A
from qtorch._kernels.catalog.tiled import output_extent
from qtorch._kernels.cpu.tiled.boxes import Window, four_axes
from qtorch._kernels.cpu.tiled.taps import sum_over_places
from qtorch._kernels.cpu.tiled.windows import correlate

_OF_INPUT, _OF_WEIGHT, _OF_OUTPUT = PLANES[B_TIMES_A]


def convolve(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    padding: Sequence[int],
    dilation: Sequence[int],
) -> Tensor:
    window, _, shape = _windows(input.shape, weight.shape, tuple(padding), tuple(dilation))
    out, tables = _new_map(input, shape), (_OF_INPUT, _OF_WEIGHT, _OF_OUTPUT)
    return correlate(_channels_last(input), weight.contiguous(), bias, out, window, tables, False)


def gradients(
    g: Tensor,
    input: Tensor,
    weight: Tensor,
    needs: Sequence[bool],
    padding: Sequence[int],
    dilation: Sequence[int],
) -> tuple[Tensor | None, Tensor | None]:
    window, mirrored, _ = _windows(input.shape, weight.shape, tuple(padding), tuple(dilation))
    g, grad_input, grad_weight = _channels_last(g), None, None
    if needs[0]:
        out, tables = _new_map(g, input.shape), (_OF_OUTPUT, _OF_WEIGHT, _OF_INPUT)
        grad_input = correlate(g, weight.contiguous(), None, out, mirrored, tables, True)
    if needs[1]:
        out, tables = (
            _new_map(g, weight.shape, widen_dtype(g.dtype)),
            (_OF_OUTPUT, _OF_INPUT, _OF_WEIGHT),
        )
        grad_weight = sum_over_places(g, _channels_last(input), out, window, tables)
    return grad_input, grad_weight


def _channels_last(q: Tensor) -> Tensor:
    return q.movedim(1, -2).contiguous()


def _new_map(like: Tensor, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
    """With channels-last storage, and no view, so that in-place ops on it stay cheap."""
    order = 0, *range(2, len(shape) - 1), 1, len(shape) - 1
    return torch.empty_permuted(shape, order, dtype=dtype or like.dtype, device=like.device)


@lru_cache(256)
def _windows(
    input: torch.Size, weight: torch.Size, padding: tuple[int, ...], dilation: tuple[int, ...]
) -> tuple[Window, Window, tuple[int, ...]]:
    """The output's window, that of the input's gradient, and the output's shape."""
    batch, places = input[0], output_extent(input, weight, padding, dilation)
    window = Window(
        places=four_axes(places, 1, batch),
        extent=four_axes(input[2:-1], 1, batch),
        first=four_axes([-size for size in padding], 0),
        taps=four_axes(weight[2:-1], 1),
        spacing=four_axes(dilation, 1),
    )
    return window, window.mirrored(), (batch, weight[0], *places, 4)
