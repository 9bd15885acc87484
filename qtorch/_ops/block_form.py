"""The real matrices ``(4 out, 4 in)`` of the widely linear and the rotation layer."""

from collections.abc import Iterator, Sequence

import numpy as np
from torch import Tensor

from qtorch._core.constant import SANDWICH, Constant
from qtorch._core.table import INVOLUTION_SIGNS, TABLE
from qtorch._kernels.gate import Operands, is_quaternion, kernel, triton
from qtorch._ops.fused import FusedOp, Results
from qtorch._ops.samples import Call, variable

# From the four weights of Σ_μ w_μ x^μ to the 4×4 real matrix that acts on x.
_WIDELY_LINEAR = Constant(np.einsum("abc,mb->macb", TABLE, INVOLUTION_SIGNS))


def widely_linear_matrix(weight: Tensor) -> Tensor:
    """The real matrix of x ↦ Σ_μ W_μ x^μ, for ``(4, out, in, 4)``."""
    return _block_form(weight, _WIDELY_LINEAR)[0]


def rotation_matrix(weight: Tensor) -> Tensor:
    """The real matrix of x ↦ Σ w x w*, for ``(out, in, 4)``."""
    return _block_form(weight, SANDWICH)[0]


def _by_torch(weight: Tensor, table: Constant) -> Results:
    outputs, inputs, _ = weight.shape[-3:]
    rotates = weight.ndim == 3
    terms = weight.unsqueeze(-1) * weight.unsqueeze(-2) if rotates else weight.movedim(0, 2)
    blocks = terms.flatten(2) @ table.like(weight).reshape(16, 16)
    return (blocks.view(outputs, inputs, 4, 4).transpose(1, 2).reshape(4 * outputs, 4 * inputs),)


@kernel("block_form", cuda=triton("block_form:expand"))
def _forward(weight: Tensor, table: Constant) -> Operands[tuple[Tensor]]:
    """The real matrix ``(4 out, 4 in)``, by a table from a connection's 16 terms to its block.

    The terms are the entries of a weight ``(4, out, in, 4)``, or the products of two components of
    one ``(out, in, 4)``.
    """
    return Operands(weight.numel() // 4, _has_blocks(weight, table), (weight,))


@kernel("block_form_gradients", cuda=triton("block_form:gradients"))
def _gradients(
    g: Tensor, statistics: Sequence[Tensor], weight: Tensor, table: Constant
) -> Operands[tuple[Tensor]]:
    fit = _has_blocks(weight, table) and g.shape == (4 * weight.shape[-3], 4 * weight.shape[-2])
    return Operands(weight.numel() // 4, fit, (weight, g))


def _has_blocks(weight: Tensor, table: Constant) -> bool:
    fit = weight.ndim > 2 and weight.shape[:-3] in ((), (4,))
    return fit and is_quaternion(weight) and table.array.size == 256


def _trial(weight: Tensor, table: Constant) -> Iterator[Call]:
    yield variable(*weight.shape[:-3], 5, 19, 4, like=weight), table


_block_form = FusedOp(operands=1, plain=_by_torch, forward=_forward, gradients=_gradients)
_block_form.declare_sample(
    "widely linear and rotation weights",
    (variable(4, 3, 6, 4), _WIDELY_LINEAR),
    (variable(3, 6, 4), SANDWICH),
    trial=_trial,
)
