"""Convolution's choice of algorithm, its derivatives and its operator."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from qtorch._core.dispatch import needs_plain_ops, tracks_derivatives
from qtorch._core.tf32 import convolutions_use_tf32
from qtorch._ops.algorithm import Gradients, Needs, cheapest
from qtorch._ops.bias import add_channel_bias
from qtorch._ops.convolution.algorithm import ConvolutionAlgorithm, Geometry, Sizes
from qtorch._ops.convolution.eight import EIGHT
from qtorch._ops.convolution.expand_weight import EXPAND_WEIGHT
from qtorch._ops.costs import costs_for
from qtorch._ops.operator import binary_operator, takes_operator

ALGORITHMS = {algorithm.name: algorithm for algorithm in (EXPAND_WEIGHT, EIGHT)}


def convolve(
    input: Tensor, weight: Tensor, bias: Tensor | None, geometry: Geometry, algorithm: str
) -> Tensor:
    """By the named algorithm, or by ``"auto"``."""
    chosen = _choose(input, weight, geometry) if algorithm == "auto" else ALGORITHMS[algorithm]
    if chosen.gradients is not None:
        if takes_operator(chosen.kernel, input, weight):
            return add_channel_bias(_operator(input, weight, chosen.name, *geometry), bias)
        if tracks_derivatives(input, weight) and not needs_plain_ops(input, weight):
            return add_channel_bias(_Convolution.apply(input, weight, geometry, chosen), bias)
    return chosen.forward(input, weight, bias, geometry)


def _choose(input: Tensor, weight: Tensor, geometry: Geometry) -> ConvolutionAlgorithm:
    rows, columns, groups = weight.shape[0], weight.shape[1], geometry.groups
    stride, positions = math.prod(geometry.stride), None
    if not is_compiling():  # where a branch on the batch's size would fix it
        positions = input.shape[0] * math.prod(input.shape[2:-1])
        positions //= 1 if geometry.transposed else stride
    # The weight's rows face the coarse side of a strided convolution, and its columns the fine one.
    moved = rows + columns * groups * stride
    precise = input.dtype.itemsize >= 4 and not convolutions_use_tf32(input)
    sizes = Sizes(weight.numel() // 4, positions, moved, min(rows // groups, columns), precise)
    return cheapest(ALGORITHMS.values(), sizes, costs_for(input))


class _Convolution(torch.autograd.Function):
    """Saves only the operands, where autograd would save whatever the algorithm makes of them."""

    @staticmethod
    def forward(
        ctx: Any, input: Tensor, weight: Tensor, geometry: Geometry, chosen: ConvolutionAlgorithm
    ) -> Tensor:
        ctx.save_for_backward(input, weight)
        ctx.save_for_forward(input, weight)
        ctx.geometry, ctx.chosen = geometry, chosen
        # Autograd forbids in-place ops on a view that a Function returns.
        return chosen.forward(input, weight, None, geometry).detach()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[:2]
        return *ctx.chosen.gradients(g, *ctx.saved_tensors, needs, ctx.geometry), None, None

    @staticmethod
    def jvp(ctx: Any, d_input: Tensor, d_weight: Tensor, *_: None) -> Tensor:
        (input, weight), forward = ctx.saved_tensors, ctx.chosen.forward
        options = None, ctx.geometry
        return forward(d_input, weight, *options) + forward(input, d_weight, *options)


def _operator_forward(input: Tensor, weight: Tensor, algorithm: str, *geometry: Any) -> Tensor:
    return ALGORITHMS[algorithm].forward(input, weight, None, Geometry(*geometry))


def _operator_gradients(
    g: Tensor, input: Tensor, weight: Tensor, needs: Needs, algorithm: str, *geometry: Any
) -> Gradients:
    gradients = ALGORITHMS[algorithm].gradients
    assert gradients is not None
    return gradients(g, input, weight, needs, Geometry(*geometry))


def _shape(input: Tensor, weight: Tensor, _: str, *geometry: Any) -> tuple[int, ...]:
    return *torch.convolution(input[..., 0], weight[..., 0], None, *geometry).shape, 4


_operator = binary_operator(
    "convolution",
    ", str algorithm, SymInt[] stride, SymInt[] padding, SymInt[] dilation, bool transposed, "
    "SymInt[] output_padding, SymInt groups",
    _operator_forward,
    _operator_gradients,
    _shape,
    stored=lambda q: q.movedim(1, -2).contiguous().movedim(-2, 1),
)
