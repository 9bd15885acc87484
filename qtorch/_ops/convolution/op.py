"""Convolution's choice of algorithm, its derivatives and its operator."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._core.compat import size_hint
from qtorch._core.dispatch import all_static, needs_plain_ops, tracks_derivatives
from qtorch._core.tf32 import convolutions_use_tf32
from qtorch._kernels.gate import AnyKernel
from qtorch._ops.algorithm import UNKNOWN_SIZE, Gradients, Needs, cheapest
from qtorch._ops.bias import narrowed
from qtorch._ops.convolution.algorithm import ConvolutionAlgorithm, Geometry, Sizes
from qtorch._ops.convolution.eight import EIGHT
from qtorch._ops.convolution.expand_weight import EXPAND_WEIGHT
from qtorch._ops.convolution.real import must_pad_apart, risks_weight_gradient
from qtorch._ops.convolution.tiled import TILED
from qtorch._ops.costs import costs_for
from qtorch._ops.feature_maps import as_rows, channels_last, padded
from qtorch._ops.operator import binary_operator, reaches_kernel, takes_operator
from qtorch._ops.planes import suits_planes
from qtorch._ops.real_form import expand_kernel

ALGORITHMS = {algorithm.name: algorithm for algorithm in (EXPAND_WEIGHT, EIGHT, TILED)}

_WIDEST_GAPS = 8
_FEWEST_COMPILED = 2**16


def convolve(
    input: Tensor, weight: Tensor, bias: Tensor | None, geometry: Geometry, algorithm: str
) -> Tensor:
    """Convolve by the named algorithm or by ``"auto"``. The weight's dtype may be the wider."""
    if must_pad_apart(input, geometry):
        unpadded = geometry._replace(padding=(0,) * len(geometry.padding))
        if not geometry.transposed:
            return convolve(padded(input, geometry.padding), weight, bias, unpadded, algorithm)
        output = convolve(input, weight, bias, unpadded, algorithm)
        return padded(output, [-size for size in geometry.padding])
    return convolve_by(choose(input, weight, geometry, algorithm), geometry, input, weight, bias)


def convolve_by(
    chosen: ConvolutionAlgorithm,
    geometry: Geometry,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
) -> Tensor:
    if not chosen.reads_wide_weights:
        weight, bias = narrowed(weight, bias, input.dtype)
    operands = (input, weight) if bias is None else (input, weight, bias)
    if takes_operator(chosen.kernel or _large_maps_kernel(input), *operands):
        return _operator(input, weight, bias, chosen.name, *geometry)
    # Otherwise autograd records the algorithm's ops.
    own_backward = chosen.kernel or risks_weight_gradient(input, geometry)
    if own_backward and tracks_derivatives(*operands) and not needs_plain_ops(*operands):
        return _Convolution.apply(input, weight, bias, geometry, chosen)
    return chosen.forward(input, weight, bias, geometry)


def _large_maps_kernel(input: Tensor) -> AnyKernel | None:
    """The real form's kernel, so that a large map takes the operator, or None for a small map.

    Outside the operator, a compiler would copy the map in order to view it as real.
    """
    size = input.numel()
    return None if all_static(size) and size < _FEWEST_COMPILED else expand_kernel


def _suits_tiles(geometry: Geometry, taps: Sequence[int]) -> bool:
    """Whether the tiled kernel suits. It also spreads each block's halo, which dilation widens."""
    halo = max((size - 1) * (gap - 1) for size, gap in zip(taps, geometry.dilation, strict=True))
    plain = geometry.groups == 1 and not geometry.transposed and math.prod(geometry.stride) == 1
    return plain and halo <= _WIDEST_GAPS


def choose(
    input: Tensor, weight: Tensor, geometry: Geometry, algorithm: str, tiles: bool = True
) -> ConvolutionAlgorithm:
    tiles = tiles and algorithm != "expand_weight" and _suits_tiles(geometry, weight.shape[2:-1])
    tiles = tiles and reaches_kernel(TILED.kernel, input, weight)
    if algorithm != "auto" and not (algorithm == "eight" and tiles):
        return ALGORITHMS[algorithm]
    rows, columns, groups = weight.shape[0], weight.shape[1], geometry.groups
    stride, positions = math.prod(geometry.stride), None
    places = input.shape[0], *input.shape[2:-1]
    if not (all_static(*places) or input.is_cpu):
        places = (size_hint(math.prod(places)) or UNKNOWN_SIZE,)
    if all_static(*places):
        positions = math.prod(places) // (1 if geometry.transposed else stride)
    # The weight's rows face the coarse side of a strided convolution, and its columns the fine one.
    moved, narrowest = rows + columns * groups * stride, min(rows // groups, columns)
    precise = suits_planes(input)
    sizes = Sizes(weight.numel() // 4, positions, moved, narrowest, (rows, columns), precise, tiles)
    costs = costs_for(input, convolutions_use_tf32(input))
    if algorithm == "eight":
        return ALGORITHMS["tiled" if TILED.applies(sizes, costs) else "eight"]
    return cheapest(ALGORITHMS.values(), sizes, costs)


class _Convolution(torch.autograd.Function):
    """Saves only the operands, where autograd would save whatever the algorithm makes of them."""

    @staticmethod
    def forward(
        ctx: Any,
        input: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        geometry: Geometry,
        chosen: ConvolutionAlgorithm,
    ) -> Tensor:
        ctx.save_for_backward(input, weight)
        ctx.save_for_forward(input, weight)
        ctx.geometry, ctx.chosen = geometry, chosen
        # Autograd forbids in-place ops on a view that a Function returns.
        return chosen.forward(input, weight, bias, geometry).detach()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        needs, (input, weight) = ctx.needs_input_grad, ctx.saved_tensors
        grads = _gradients(g, input, weight, needs[:2], ctx.geometry, ctx.chosen)
        return *grads, bias_gradient(g) if needs[2] else None, None, None

    @staticmethod
    def jvp(ctx: Any, d_input: Tensor, d_weight: Tensor, d_bias: Tensor | None, *_: None) -> Tensor:
        (input, weight), forward, geometry = ctx.saved_tensors, ctx.chosen.forward, ctx.geometry
        return forward(d_input, weight, None, geometry) + forward(input, d_weight, d_bias, geometry)


def _gradients(
    g: Tensor,
    input: Tensor,
    weight: Tensor,
    needs: Needs,
    geometry: Geometry,
    chosen: ConvolutionAlgorithm,
) -> Gradients:
    grads = chosen.gradients(g, input, weight, needs, geometry)
    if grads is None:
        library = choose(input, weight, geometry, "auto", tiles=False)
        return _gradients(g, input, weight.to(input.dtype), needs, geometry, library)
    return grads


def bias_gradient(g: Tensor) -> Tensor:
    return as_rows(g).sum(0)


def _operator_forward(
    input: Tensor, weight: Tensor, bias: Tensor | None, algorithm: str, *geometry: Any
) -> Tensor:
    return ALGORITHMS[algorithm].forward(input, weight, bias, Geometry(*geometry))


def _operator_gradients(
    g: Tensor, input: Tensor, weight: Tensor, needs: Needs, algorithm: str, *geometry: Any
) -> Gradients:
    return _gradients(g, input, weight, needs, Geometry(*geometry), ALGORITHMS[algorithm])


def _shape(input: Tensor, weight: Tensor, _: object, __: str, *geometry: Any) -> tuple[int, ...]:
    real = input[..., 0], weight[..., 0].to(input.dtype)
    return *torch.convolution(*real, None, *geometry).shape, 4


_operator = binary_operator(
    "convolution",
    ", str algorithm, SymInt[] stride, SymInt[] padding, SymInt[] dilation, bool transposed, "
    "SymInt[] output_padding, SymInt groups",
    _operator_forward,
    _operator_gradients,
    _shape,
    bias_gradient,
    stored=channels_last,
)
