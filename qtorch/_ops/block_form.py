"""The real matrices ``(4 out, 4 in)`` of the widely linear and the rotation layer."""

import numpy as np
from torch import Tensor

from qtorch._core.constant import SANDWICH, Constant
from qtorch._core.table import INVOLUTION_SIGNS, TABLE
from qtorch._kernels import catalog
from qtorch._kernels.trust import Draw, trial
from qtorch._ops.fused import FusedOp, Results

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


_block_form = FusedOp(
    operands=1, plain=_by_torch, forward=catalog.block_form, gradients=catalog.block_form_gradients
)


@trial("widely linear and rotation weights")
def _trial(draw: Draw, weight: Tensor, table: Constant) -> Results:
    return _block_form(draw(weight, *weight.shape[:-3], 5, 19, 4), table)
