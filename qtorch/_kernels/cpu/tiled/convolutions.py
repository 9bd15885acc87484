"""A convolution of stride 1 and its gradients, by tiles."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from qtorch._core.eight import PLANES
from qtorch._core.numerics import widen_dtype
from qtorch._core.table import B_TIMES_A
from qtorch._kernels.cpu.tiled.boxes import Window, four_axes
from qtorch._kernels.cpu.tiled.taps import sum_over_places
from qtorch._kernels.cpu.tiled.windows import correlate
from qtorch._kernels.maps import new_map, output_extent, stored

_OF_INPUT, _OF_WEIGHT, _OF_OUTPUT = PLANES[B_TIMES_A]


def convolve(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    padding: Sequence[int],
    dilation: Sequence[int],
) -> Tensor:
    window, _, shape = _windows(input.shape, weight.shape, tuple(padding), tuple(dilation))
    out, tables = new_map(input, shape), (_OF_INPUT, _OF_WEIGHT, _OF_OUTPUT)
    return correlate(stored(input), weight.contiguous(), bias, out, window, tables, False)


def gradients(
    g: Tensor,
    input: Tensor,
    weight: Tensor,
    needs: Sequence[bool],
    padding: Sequence[int],
    dilation: Sequence[int],
) -> tuple[Tensor | None, Tensor | None]:
    window, mirrored, _ = _windows(input.shape, weight.shape, tuple(padding), tuple(dilation))
    g, grad_input, grad_weight = stored(g), None, None
    if needs[0]:
        out, tables = new_map(g, input.shape), (_OF_OUTPUT, _OF_WEIGHT, _OF_INPUT)
        grad_input = correlate(g, weight.contiguous(), None, out, mirrored, tables, True)
    if needs[1]:
        out = new_map(g, weight.shape, widen_dtype(g.dtype))
        tables = _OF_OUTPUT, _OF_INPUT, _OF_WEIGHT
        grad_weight = sum_over_places(g, stored(input), out, window, tables)
    return grad_input, grad_weight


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
