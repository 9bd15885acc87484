"""The two ways to convolve quaternions, on checked, batched operands of two or three dimensions."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._core.dispatch import needs_plain_ops, tracks_derivatives
from qtorch._core.eight import PLANES
from qtorch._core.table import B_TIMES_A
from qtorch._kernels import catalog
from qtorch.linalg._expansion import window_form
from qtorch.linalg._planes import gather, spread
from qtorch.nn.functional._geometry import Geometry
from qtorch.nn.functional._layout import as_quaternion, as_real
from qtorch.nn.functional._linear import add_bias

_PLANES = PLANES[B_TIMES_A]
_CONJUGATED = B_TIMES_A._replace(conjugate_b=True)


def by_expanded_weight(
    input: Tensor, weight: Tensor, bias: Tensor | None, geometry: Geometry
) -> Tensor:
    """One real convolution, with the weight in its real form."""
    # A transposed convolution's weight holds the transposed blocks, which are the conjugates'.
    real = window_form(weight, _CONJUGATED if geometry.transposed else B_TIMES_A).movedim(-1, 1)
    real_bias = None if bias is None else bias.flatten()
    return as_quaternion(torch.convolution(as_real(input), real, real_bias, *geometry))


def by_eight(input: Tensor, weight: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
    """Eight real convolutions, each a sixteenth of that one's work."""
    if tracks_derivatives(input, weight) and not needs_plain_ops(input, weight):
        output: Tensor = _EightConvolutions.apply(input, weight, geometry)
    else:
        output = _convolve(input, weight, geometry)
    return add_bias(output, None if bias is None else bias[:, *[None] * len(geometry.stride)])


def _convolve(input: Tensor, weight: Tensor, geometry: Geometry) -> Tensor:
    with _planes((input, _PLANES.a), (weight, _PLANES.b)) as pairs:
        products = [torch.convolution(x, w, None, *geometry) for x, w in pairs]
    return _gathered(products, _PLANES.result)


@contextmanager
def _planes(*operands: tuple[Tensor, Constant]) -> Iterator[Iterator[tuple[Tensor, ...]]]:
    """The operands' channels-last planes, zipped. They last only until the block ends."""
    maps, tables = [q.movedim(1, -2) for q, _ in operands], [table for _, table in operands]
    borrowed = catalog.spread_temporarily(maps, tables)
    with borrowed or nullcontext(list(map(spread, maps, tables))) as stacks:
        yield zip(*(planes.movedim(-1, 2).unbind() for planes in stacks), strict=True)


def _gathered(planes: list[Tensor], table: Constant) -> Tensor:
    return gather([plane.movedim(1, -1) for plane in planes], table).movedim(-2, 1)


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
        options = (None, *ctx.geometry, [needs_input, needs_weight, False])
        with _planes((g, _PLANES.result), (input, _PLANES.a), (weight, _PLANES.b)) as triples:
            grads = [torch.ops.aten.convolution_backward(*triple, *options) for triple in triples]
        return (
            _gathered([grad[0] for grad in grads], _PLANES.a) if needs_input else None,
            _gathered([grad[1] for grad in grads], _PLANES.b) if needs_weight else None,
            None,
        )

    @staticmethod
    def jvp(ctx: Any, d_input: Tensor, d_weight: Tensor, _: None) -> Tensor:
        input, weight = ctx.saved_tensors
        return _convolve(d_input, weight, ctx.geometry) + _convolve(input, d_weight, ctx.geometry)
