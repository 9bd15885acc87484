"""The two ways to convolve quaternions, on checked, batched operands of two or three dimensions."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from qtorch._core.dispatch import needs_plain_ops, tracks_derivatives
from qtorch._core.eight import PLANES, gather, spread
from qtorch._core.table import B_TIMES_A
from qtorch.linalg._algorithms import real_blocks
from qtorch.nn.functional._layout import as_quaternion, as_real
from qtorch.nn.functional._linear import add_bias

_PLANES = PLANES[B_TIMES_A]


class Geometry(NamedTuple):
    """The arguments of :func:`torch.convolution` that follow its operands."""

    stride: tuple[int, ...]
    padding: tuple[int, ...]
    dilation: tuple[int, ...]
    transposed: bool
    output_padding: tuple[int, ...]
    groups: int


def by_expanded_weight(
    input: Tensor, weight: Tensor, bias: Tensor | None, geometry: Geometry
) -> Tensor:
    """One real convolution, with the weight in its real form."""
    blocks = real_blocks(weight.movedim(1, -2), B_TIMES_A)
    rows = blocks.mT if geometry.transposed else blocks
    real_weight = rows.movedim(-2, 1).flatten(-2).flatten(0, 1).movedim(-1, 1)
    real_bias = None if bias is None else bias.flatten()
    return as_quaternion(torch.convolution(as_real(input), real_weight, real_bias, *geometry))


def by_eight(input: Tensor, weight: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
    """Eight real convolutions, each a sixteenth of that one's work."""
    input, weight = input.movedim(1, -2), weight.movedim(1, -2)
    if tracks_derivatives(input, weight) and not needs_plain_ops(input, weight):
        output: Tensor = _EightConvolutions.apply(input, weight, geometry)
    else:
        output = _convolve(input, weight, geometry)
    return add_bias(output, bias).movedim(-2, 1)


def _convolve(input: Tensor, weight: Tensor, geometry: Geometry) -> Tensor:
    pairs = zip(_planes(input, _PLANES.a), _planes(weight, _PLANES.b), strict=True)
    return _gathered([torch.convolution(x, w, None, *geometry) for x, w in pairs], _PLANES.result)


def _planes(q: Tensor, table: Any) -> tuple[Tensor, ...]:
    return spread(q, table).movedim(-1, 2).unbind()


def _gathered(planes: list[Tensor], table: Any) -> Tensor:
    return gather(torch.stack([plane.movedim(1, -1) for plane in planes]), table)


class _EightConvolutions(torch.autograd.Function):
    """Saves only the operands, where autograd would save their planes at twice the size.

    Backward is the same algorithm transposed: it correlates g = 4∇_y* f with w* and with x*.
    """

    @staticmethod
    def forward(ctx: Any, input: Tensor, weight: Tensor, geometry: Geometry) -> Tensor:
        ctx.save_for_backward(input, weight)
        ctx.save_for_forward(input, weight)
        ctx.geometry = geometry
        return _convolve(input, weight, geometry).detach()  # no view, so in-place ops may follow

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        input, weight = ctx.saved_tensors
        needs_input, needs_weight = ctx.needs_input_grad[:2]
        planes = _planes(g, _PLANES.result), _planes(input, _PLANES.a), _planes(weight, _PLANES.b)
        options = (None, *ctx.geometry, [needs_input, needs_weight, False])
        grads = [
            torch.ops.aten.convolution_backward(*triple, *options)
            for triple in zip(*planes, strict=True)
        ]
        del planes
        return (
            _gathered([grad[0] for grad in grads], _PLANES.a) if needs_input else None,
            _gathered([grad[1] for grad in grads], _PLANES.b) if needs_weight else None,
            None,
        )

    @staticmethod
    def jvp(ctx: Any, d_input: Tensor, d_weight: Tensor, _: None) -> Tensor:
        input, weight = ctx.saved_tensors
        return _convolve(d_input, weight, ctx.geometry) + _convolve(input, d_weight, ctx.geometry)
